"""Targets with gaps, as the measured entries alone.

To a risk, each entry is an example and each column a task with one output, so it minimises the mean
loss of an entry. The rows of X are held once, however many entries they have.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data import Rows
from dtrace._data.targets.folds import TRAIN, Folds
from dtrace._data.targets.schema import Examples, Schema
from dtrace._losses import Squared
from dtrace._risks.passes.blocks import BLOCK_ENTRIES, EVERY, Block, OwnColumns, SharedColumns
from dtrace._risks.passes.sweeps import Chunk, Encoding, for_training
from dtrace._risks.statistics.moments import Moments, sum_moments

# A matrix product makes a score this many times as fast as gathering its coefficients does.
DENSE_SPEEDUP, SPARSE_SPEEDUP = 25, 10

_is_sparse = scipy.sparse.issparse


@dataclass(frozen=True)
class Census:
    """What was measured: each column's entries and their weight, and how many were not.

    `row_weight` and `entry_weight` are those of each split's training rows and, last, of all rows.
    """

    entries: np.ndarray
    gaps: int
    column_weights: np.ndarray
    row_weight: np.ndarray
    entry_weight: np.ndarray

    def __add__(self, other: "Census") -> "Census":
        return Census(**{name: own + getattr(other, name) for name, own in vars(self).items()})

    def entries_a_row(self, split: int | None) -> float:
        """The mean loss of a row over that of an entry."""
        which = -1 if split is None else split
        return float(self.entry_weight[which] / self.row_weight[which])


def take_census(schema: Schema, folds: Folds | None, chunks: Iterable[Rows]) -> Census:
    first, *others = (_count(schema, folds, rows) for rows in chunks)
    return sum(others, first)


def _count(schema: Schema, folds: Folds | None, rows: Rows) -> Census:
    y, task = schema.encode(rows)
    weight = np.ones(rows.count) if rows.weight is None else rows.weight
    row, place = _measured(_whole(y), weight)
    trained = np.ones((rows.count, 1), bool)
    if folds is not None:
        trained = np.hstack([folds.roles(rows) == TRAIN, trained])
    column = schema.offsets[task[row]] + place
    return Census(
        np.bincount(column, minlength=schema.n_columns),
        int(np.count_nonzero(weight)) * schema.width - len(row),
        np.bincount(column, weight[row], schema.n_columns),
        weight @ trained,
        weight * np.bincount(row, minlength=rows.count) @ trained,
    )


@dataclass(frozen=True)
class MeasuredColumns(OwnColumns):
    """Entry e is in the row `row[e]` of X, in ascending order, and in the column `index[e]`.

    If it `is_crowded`, scoring all `used` columns of every row is quicker than picking entries out.
    """

    row: np.ndarray
    n_rows: int
    is_crowded: bool

    def scores(self, Z: Any, W: np.ndarray, features: Any = EVERY) -> np.ndarray:
        if not self.is_crowded:
            return super().scores(Z[self.row], W, features)
        return (Z @ W[self._part(features)])[self.row[:, None], self.local]

    def add_product(self, total: np.ndarray, Z: Any, R: Any, features: Any = EVERY) -> None:
        if self.is_crowded:
            total[self._part(features)] += Z.T @ self._spread(R).toarray()
        else:
            super().add_product(total, Z[self.row] if _is_sparse(Z) else Z, R, features)

    def _spread(self, R: np.ndarray) -> Any:
        starts = np.searchsorted(self.row, np.arange(self.n_rows + 1)).astype(self.local.dtype)
        shape = self.n_rows, len(self.used)
        return scipy.sparse.csr_array((R.ravel(), self.local.ravel(), starts), shape)

    def _part(self, features: Any) -> Any:
        return (features, self.used) if isinstance(features, slice) else np.ix_(features, self.used)


@dataclass(frozen=True)
class MeasuredBlock(Block):
    """`rows` has an item for each entry, except that `rows.X` has each row once.

    `row_weight` and `row_roles` are those of the rows of X, whether or not they have entries.
    """

    columns: MeasuredColumns
    row_weight: np.ndarray = field(kw_only=True)
    row_roles: np.ndarray = field(kw_only=True)

    @property
    def overhead(self) -> int:
        return super().overhead + self.row_weight.nbytes + self.row_roles.nbytes

    def row_moments(self, n_features: int, split: int | None) -> Moments:
        """Those of the features alone, with each of the split's training rows counted once."""
        none = np.zeros(len(self.row_weight), np.int32)
        rows = Examples(
            self.rows.X, none[:, None], none, self.row_weight, none, self.row_roles, True
        )
        block = Block(rows, self.features, SharedColumns(slice(0, 1)))
        block = block if split is None else for_training(block, split)
        return sum_moments(Squared(), n_features, np.arange(2), True, [block])

    @property
    def feature_weight(self) -> np.ndarray:
        return np.bincount(self.columns.row, self.rows.weight, self.columns.n_rows)

    @property
    def feature_rows(self) -> np.ndarray:
        return self.columns.row

    def plain(self) -> Iterator[Block]:
        size = _entries_a_block(self.rows.X)
        for start in range(0, len(self.rows), size):
            which = slice(start, start + size)
            yield Block(
                self._select(which), self.features, OwnColumns.of(self.columns.index[which])
            )

    def _select(self, which: slice | np.ndarray) -> Examples:
        entries = replace(self.rows, X=self.columns.row)[which]
        return replace(entries, X=self.rows.X[entries.X])


@dataclass(frozen=True)
class MeasuredEncoding:
    """Encodes the rows as `whole` does, and keeps the measured entries."""

    whole: Encoding

    @property
    def schema(self) -> Schema:
        schema = self.whole.schema
        return Schema(schema.kind, 1, tasks=np.arange(schema.n_columns), family=schema.family)

    def __call__(self, rows: Rows) -> Chunk:
        blocks = [piece for block in self.whole(rows).blocks for piece in _pieces(block)]
        size = sum(block.rows.nbytes + block.overhead for block in blocks)
        return Chunk(blocks, size * (2 if self.whole.projections else 1))


def tap_row_moments(
    blocks: Iterable[Block], n_features: int, split: int | None, total: list[Moments]
) -> Iterator[Block]:
    """Pass the blocks on, and keep the sum of their `row_moments` as the one item of `total`."""
    for block in blocks:
        assert isinstance(block, MeasuredBlock)
        total[:] = [sum(total, block.row_moments(n_features, split))]
        yield block


def _pieces(block: Block) -> Iterator[Block]:
    """The block's measured entries, in runs of rows that are small enough to gather."""
    rows, index, y = block.rows, block.columns.index, _whole(block.rows.y)
    row, place = _measured(y, rows.weight)
    row_weight, offset = rows.weight, block.offset
    if not len(row):  # Sums need a block to start from, so one entry of no weight stands in.
        rows, y = replace(rows, weight=0 * rows.weight, weighted=True), np.zeros_like(y[:1])
        row = place = np.zeros(1, int)
    column = index.start + place if isinstance(index, slice) else index[row, place]
    speedup = SPARSE_SPEEDUP if _is_sparse(rows.X) else DENSE_SPEEDUP
    is_crowded = speedup * len(row) >= len(rows) * len(np.unique(column))
    entries = Examples(
        row,
        y[row, place][:, None].astype(float if y.dtype == float else np.int8),
        column.astype(np.int32),
        rows.weight[row],
        rows.index[row] * y.shape[1] + place,
        rows.roles[row],
        rows.weighted,
        None if offset is None else np.broadcast_to(offset, block.rows.y.shape)[row, place, None],
    )
    size = len(row) if is_crowded else _entries_a_block(rows.X)
    starts = np.unique(np.searchsorted(row, row[::size])).tolist()
    firsts = [0, *row[starts[1:]].tolist(), len(rows)]
    runs = zip(pairwise([*starts, len(row)]), pairwise(firsts), strict=True)
    for (start, stop), (first, end) in runs:
        run, own = entries[start:stop], slice(first, end)
        columns = MeasuredColumns(
            **vars(OwnColumns.of(run.task[:, None])),
            row=(run.X - first).astype(np.int32),
            n_rows=end - first,
            is_crowded=is_crowded,
        )
        yield MeasuredBlock(
            replace(run, X=rows.X[own]),
            block.features,
            columns,
            row_weight=row_weight[own],
            row_roles=rows.roles[own],
        )


def _entries_a_block(X: Any) -> int:
    """As many as have `BLOCK_ENTRIES` values of X between them."""
    return max(BLOCK_ENTRIES * X.shape[0] // max(X.size, X.shape[0]), 16)


def _measured(y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.nonzero(~np.isnan(y) & (weight > 0)[:, None])


def _whole(y: Any) -> np.ndarray:
    return y.toarray() if _is_sparse(y) else y
