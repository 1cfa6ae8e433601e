"""A low-rank matrix plus a sparse one."""

import numpy as np

from dtrace._linalg import Matrix, dense, spectral_norm
from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Atoms, Capabilities
from dtrace.penalties._settings import positive_number
from dtrace.penalties._sparse import L1
from dtrace.penalties._summands import SummandSplit
from dtrace.penalties._trace import Trace


class SparsePlusLowRank(Penalty):
    """The least trace(L) + l1_weight * l1(S) over L + S = W.

    A fitted model has the two parts as `low_rank_coef_` and `sparse_coef_`. With an `l1_weight` of
    1 or more the sparse part is never needed, and with 1 / sqrt(W.size) or less the low-rank one.
    """

    def __init__(self, l1_weight: float) -> None:
        self.l1_weight = positive_number("l1_weight", l1_weight)

    def oracle(self, direction: np.ndarray) -> Matrix:
        if np.abs(direction).max() / self.l1_weight > spectral_norm(direction):
            return dense(L1().oracle(direction)) / self.l1_weight
        return Trace().oracle(direction)

    def dual_norm(self, direction: np.ndarray) -> float:
        return max(spectral_norm(direction), float(np.abs(direction).max()) / self.l1_weight)

    def _capabilities(self) -> Capabilities:
        summands = SummandSplit(self.l1_weight)
        return Capabilities(
            dual_bound=lambda G, W, parts, alpha: self.dual_norm(-G),
            atoms=Atoms(self.oracle, decompose=summands.decompose),
            summands=summands,
        )
