"""The trace norm."""

import numpy as np

from dtrace._linalg import LowRank, Matrix, dense, lanczos_pair, spectral_norm, svd
from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Atoms, Capabilities
from dtrace.penalties._spectral import Spectral
from dtrace.penalties._support import Support

_SPECTRAL = Spectral(curvature=np.inf, slope=1.0)
# An atom that is less steep than the best by this share limits a fit to about that gap.
ORACLE_ACCURACY = 1e-10


class Trace(Penalty):
    """The sum of singular values, `penalty="trace"`. Its atoms are u v' for unit vectors u, v."""

    def oracle(self, direction: np.ndarray) -> Matrix:
        return LowRank(*lanczos_pair(direction, tol=ORACLE_ACCURACY))

    def dual_norm(self, direction: np.ndarray) -> float:
        return spectral_norm(direction)

    def value(self, W: Matrix) -> float:
        return _SPECTRAL.value(W)

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return dense(_SPECTRAL.prox(W, step)[0])

    def _capabilities(self) -> Capabilities:
        return Capabilities(
            dual_bound=spectral_bound,
            value=_SPECTRAL.value,
            prox=_SPECTRAL.prox,
            atoms=Atoms(self.oracle, decompose=lambda W, parts: Support.of_terms(*svd(W))),
            spectral=_SPECTRAL,
            factors=True,
        )


def spectral_bound(G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
    near = None if isinstance(G, np.ndarray) else svd(W)[2]
    return spectral_norm(G, near, level=alpha)
