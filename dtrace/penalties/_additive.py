"""A low-rank matrix plus a sparse one."""

from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import Matrix, dense, spectral_norm, svd
from dtrace.penalties._base import Penalty
from dtrace.penalties._settings import positive_number
from dtrace.penalties._sparse import L1
from dtrace.penalties._support import Support
from dtrace.penalties._trace import Trace


@dataclass(frozen=True)
class Summands:
    low_rank: np.ndarray
    sparse: np.ndarray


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

    def _split(self, W: Matrix, parts: object) -> Summands:
        if isinstance(parts, Summands):
            return parts
        if not isinstance(parts, Support):
            return Summands(dense(W), np.zeros(W.shape))
        # An atom with one entry is of both kinds, and is cheaper as a sparse one if l1_weight < 1.
        single = (np.count_nonzero(parts.U, axis=0) == 1) & (np.count_nonzero(parts.V, axis=0) == 1)
        sparse = (parts.by_atom(1.0 * single) > 0) & (self.l1_weight < 1)
        return Summands(*(dense(parts.select(np.flatnonzero(of)).W) for of in (~sparse, sparse)))

    def _summands(self, W: Matrix, parts: object) -> dict[str, np.ndarray]:
        return dict(vars(self._split(W, parts)))

    def _decompose(self, W: Matrix, parts: object) -> Support:
        split = self._split(W, parts)
        entries = L1()._decompose(split.sparse, None)
        scaled = replace(
            entries, V=entries.V / self.l1_weight, theta=entries.theta * self.l1_weight
        )
        return Support.of_terms(*svd(split.low_rank)) + scaled
