"""The structure of a penalty that splits W into a low-rank and a sparse summand."""

from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import Matrix, dense, svd
from dtrace.penalties._blocks import Entries
from dtrace.penalties._support import Support


@dataclass(frozen=True)
class Summands:
    low_rank: np.ndarray
    sparse: np.ndarray


@dataclass(frozen=True)
class SummandSplit:
    """Omega(W) is the least trace(L) + `l1_weight` * l1(S) over L + S = W."""

    l1_weight: float

    def split(self, W: Matrix, parts: object) -> Summands:
        if isinstance(parts, Summands):
            return parts
        if not isinstance(parts, Support):
            return Summands(dense(W), np.zeros(W.shape))
        # An atom with one entry is of both kinds, and is cheaper as a sparse one if l1_weight < 1.
        single = (np.count_nonzero(parts.U, axis=0) == 1) & (np.count_nonzero(parts.V, axis=0) == 1)
        sparse = (parts.by_atom(1.0 * single) > 0) & (self.l1_weight < 1)
        return Summands(*(dense(parts.select(np.flatnonzero(of)).W) for of in (~sparse, sparse)))

    def named(self, W: Matrix, parts: object) -> dict[str, np.ndarray]:
        return dict(vars(self.split(W, parts)))

    def decompose(self, W: Matrix, parts: object) -> Support:
        split = self.split(W, parts)
        entries = Entries().decompose(split.sparse, None)
        scaled = replace(
            entries, V=entries.V / self.l1_weight, theta=entries.theta * self.l1_weight
        )
        return Support.of_terms(*svd(split.low_rank)) + scaled
