"""A block's share of a sketch, and the products with X that touch nothing else."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.widening import widened
from dtrace._losses import Loss
from dtrace._losses.divergences import Divergence, Drawn
from dtrace._risks.passes.blocks import Block, SharedColumns
from dtrace._risks.passes.rowwise import product_loops, sparse_arrays

# An entry costs about this many times more on its own than inside a matrix product. Below
# `NARROW` columns, a matrix product runs at the speed of memory and gains nothing.
ENTRY_COST, NARROW = 4, 16


@dataclass(frozen=True)
class Entries:
    """Row `rows[i]` of a block has the `columns` of W from `drawn.starts[i]` to the next start."""

    rows: np.ndarray
    columns: np.ndarray
    drawn: Drawn
    _divergence: list[Divergence] = field(default_factory=list)

    def divergence(self, loss: Loss) -> Divergence:
        if not self._divergence:
            self._divergence.append(loss.divergence(self.drawn))
        return self._divergence[0]

    def places(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Where they are among the block's scores."""
        rows = self.drawn.for_entries(self.rows)
        return rows, self.columns - first_columns(block, rows)

    def as_matrix(self, values: np.ndarray, K: int) -> np.ndarray:
        """A value for each entry, in a matrix with a row for each of the `rows`."""
        matrix = np.zeros((len(self.rows), K), values.dtype)
        matrix[self.drawn.for_entries(np.arange(len(matrix))), self.columns] = values
        return matrix

    def __getitem__(self, rows: np.ndarray) -> "Entries":
        """The entries of some of the rows, for a block that holds just those."""
        starts, scores, chances, weights = self.drawn
        counts = np.diff(starts)[rows]
        new_starts = starts_of(counts)
        which = np.arange(new_starts[-1]) + np.repeat(starts[rows] - new_starts[:-1], counts)
        drawn = Drawn(new_starts, scores[which], chances[which], weights[rows])
        return Entries(np.arange(len(rows)), self.columns[which], drawn)

    @staticmethod
    def join(parts: "list[Entries]") -> "Entries":
        """The entries of all the parts, for a block that holds just their rows."""
        counts = np.concatenate([np.diff(part.drawn.starts) for part in parts])
        _, *others = zip(*(part.drawn for part in parts), strict=True)
        drawn = Drawn(starts_of(counts), *map(np.concatenate, others))
        return Entries(np.arange(len(counts)), np.concatenate([p.columns for p in parts]), drawn)


Parts = Iterable[tuple[Block, Entries]]


class Products:
    """X D and X'R at the entries of one block."""

    def __init__(self, loss: Loss, block: Block, entries: Entries) -> None:
        self._block, self._entries = block, entries
        X, rows, width = block.rows.X, entries.rows, block.columns.width
        crowded = width >= NARROW and ENTRY_COST * len(entries.columns) > X.shape[0] * width
        self._loops = None if crowded else product_loops(loss)
        if scipy.sparse.issparse(X):
            self._X: Any = sparse_arrays(block)
        elif X.dtype.itemsize < 4 and self._loops:
            self._X, rows = widened(X[rows]), np.arange(len(rows))
        else:
            self._X = X
        self._pattern = rows, entries.drawn.starts, entries.columns
        if not self._loops:
            self._block = block.widened()

    def scores(self, D: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """X D + shift. D's columns are contiguous for dense features, and else its rows."""
        scores = shift.take(self._entries.columns)
        if not self._loops:
            scores += self._block.products(D)[self._entries.places(self._block)]
        elif isinstance(self._X, tuple):
            self._loops.sparse_products(self._X, *self._pattern, D, scores)
        else:
            self._loops.dense_products(self._X, *self._pattern, D.T, scores)
        return scores

    def add_gradient(self, G: np.ndarray, slopes: np.ndarray) -> None:
        """G += X'R for the R that holds the `slopes`. G is laid out like D."""
        if not self._loops:
            R = np.zeros((len(self._block.rows), self._block.columns.width), slopes.dtype)
            R[self._entries.places(self._block)] = slopes
            self._block.add_gradient(G, R)
        elif isinstance(self._X, tuple):
            self._loops.sparse_gradient(self._X, *self._pattern, G, slopes)
        else:
            self._loops.dense_gradient(self._X, *self._pattern, G.T, slopes)


def first_columns(block: Block, rows: np.ndarray) -> Any:
    """The column of W that each of these rows' first score belongs to."""
    columns = block.columns
    return columns.index.start if isinstance(columns, SharedColumns) else columns.index[rows, 0]


def starts_of(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])
