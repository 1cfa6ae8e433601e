"""A penalty that leaves some rows of W free."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtrace._linalg import Matrix, dense, with_rows
from dtrace.penalties._blocks import Blocks, Pieces
from dtrace.penalties._capabilities import Capabilities, FreeRows


def leaving_free(penalty: Capabilities, rows: np.ndarray) -> Capabilities:
    """The penalty of W with zeros in these rows.

    Its conjugate is infinite unless G is zero there, as the certificate's is. For any other G,
    `dual_bound` and `conjugate` only forecast what making it so would cost.
    """
    if not len(rows):
        return penalty
    value: Any = penalty.value
    prox: Any = penalty.prox

    def dual_bound(G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        if not isinstance(G, np.ndarray):  # Its free rows can only raise a spectral norm.
            return penalty.dual_bound(G, with_rows(W, rows), parts, alpha)
        bound = penalty.dual_bound(with_rows(G, rows), with_rows(W, rows), parts, alpha)
        return bound and bound + float(np.linalg.norm(G[rows], axis=1).max())

    def free_prox(W: np.ndarray, step: float) -> tuple[Matrix, float]:
        shrunk, omega = prox(with_rows(W, rows), step)
        return with_rows(shrunk, rows, W[rows]), omega

    elastic = penalty.elastic
    return replace(
        penalty,
        dual_bound=dual_bound,
        value=value and (lambda W: value(with_rows(W, rows))),
        prox=prox and free_prox,
        blocks=penalty.blocks and _WithFree(penalty.blocks, rows),
        elastic=elastic and replace(elastic, gauge=leaving_free(elastic.gauge, rows)),
        free=FreeRows(rows, penalty),
    )


@dataclass
class _WithFree(Blocks):
    """Blocks within the free `rows` weigh nothing, and are always in use. None may overlap."""

    inner: Blocks
    rows: np.ndarray

    def __post_init__(self) -> None:
        self.overlaps, self.whole_rows = self.inner.overlaps, self.inner.whole_rows

    def scores(self, direction: np.ndarray) -> np.ndarray:
        return self.inner.scores(with_rows(direction, self.rows))

    def zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        pieces = self.inner.zeros(blocks, shape)
        is_free = np.isin(pieces.entries[pieces.starts] // shape[1], self.rows)
        return replace(pieces, weights=pieces.weights * ~is_free)

    def pieces(self, W: Matrix, parts: object) -> Pieces:
        W = dense(W)
        used = self.inner.scores(with_rows(W, self.rows, np.ones(W.shape[1])))
        pieces = self.zeros(np.flatnonzero(used), W.shape)
        return replace(pieces, values=W.ravel()[pieces.entries])
