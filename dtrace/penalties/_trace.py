"""The trace norm."""

import numpy as np

from dtrace._linalg import LowRank, Matrix, dense, lanczos_pair, spectral_norm, svd
from dtrace.penalties._base import Penalty


class Trace(Penalty):
    """The sum of singular values, `penalty="trace"`. Its atoms are u v' for unit vectors u, v."""

    def oracle(self, direction: np.ndarray) -> Matrix:
        return LowRank(*lanczos_pair(direction, tol=1e-10))

    def dual_norm(self, direction: np.ndarray) -> float:
        return spectral_norm(direction)

    def value(self, W: Matrix) -> float:
        return float(svd(W)[1].sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return dense(self._shrink(W, step)[0])

    def _dual_bound(self, G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        near = None if isinstance(G, np.ndarray) else svd(W)[2]
        return spectral_norm(G, near, level=alpha)

    def _shrink(self, W: np.ndarray, step: float) -> tuple[Matrix, float]:
        U, values, V = svd(W)
        kept = values > step
        values = values[kept] - step
        return LowRank(U[:, kept] * values, V[:, kept]), float(values.sum())
