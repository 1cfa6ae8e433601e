"""Rows cut into cache-sized blocks, each of which multiplies by W at the cost of its own entries.

A block touches only the features that occur in it and the columns of its own tasks, so that time
follows the non-zeros and the rows, however large d and K are.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.targets.schema import Examples
from dtrace._data.widening import widened
from dtrace._linalg import LowRank, Matrix
from dtrace._losses.compiling import load_loops

EVERY = slice(None)
BLOCK_ENTRIES = 2**19
# A task with this many scores in a chunk repays a matrix product of its own.
BUSY_TASK = 1024
# With few columns, reductions along a row are much faster when each column is contiguous.
FEW_COLUMNS = 64
# Sorting an index takes about as long as going through this many entries of a table of features.
SORTING_COST = 10


@dataclass(frozen=True)
class SharedColumns:
    """All rows score the same range of columns."""

    index: slice

    @property
    def width(self) -> int:
        return self.index.stop - self.index.start

    def scores(self, Z: Any, W: np.ndarray, features: Any = EVERY) -> np.ndarray:
        """Z W, where the columns of Z are these `features` among the rows of W."""
        W = W[features, self.index]
        if self.width > FEW_COLUMNS:
            return Z @ W
        # From few features, copying the product into that order would cost as much as making it.
        return np.asfortranarray((W.T @ Z.T).T if len(W) <= FEW_COLUMNS else Z @ W)

    def mix(self, R: np.ndarray, B: np.ndarray) -> np.ndarray:
        """R B."""
        return R @ B[self.index]

    def add_product(self, total: np.ndarray, Z: Any, R: Any, features: Any = EVERY) -> None:
        """total += Z'R."""
        product = Z.T @ R
        total[features, self.index] += product.toarray() if _is_sparse(product) else product

    def add_sums(self, total: np.ndarray, R: Any, weight: np.ndarray) -> None:
        total[self.index] += weight @ R


@dataclass(frozen=True)
class OwnColumns:
    """Row i scores the columns index[i], which are used[local[i]]."""

    index: np.ndarray
    used: np.ndarray
    local: np.ndarray

    @classmethod
    def of(cls, index: np.ndarray) -> "OwnColumns":
        used, local = np.unique(index, return_inverse=True)
        return cls(index.astype(np.int32), used, local.astype(np.int32))

    @property
    def width(self) -> int:
        return self.index.shape[1]

    def scores(self, Z: Any, W: np.ndarray, features: Any = EVERY) -> np.ndarray:
        if not _is_sparse(Z):
            return np.asfortranarray(np.einsum("ip,icp->ic", Z, W.T[self.index]))
        W = W if W.flags.forc else np.asfortranarray(W)
        met = W.ravel("K").take(self._places(Z, W, features))
        by_row = scipy.sparse.csr_array((Z.data, np.arange(Z.nnz), Z.indptr), (Z.shape[0], Z.nnz))
        return by_row @ met

    def mix(self, R: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self._spread(R) @ B[self.used]

    def add_product(self, total: np.ndarray, Z: Any, R: Any, features: Any = EVERY) -> None:
        R = R.toarray() if _is_sparse(R) else R
        if not _is_sparse(Z):
            total.T[self.used] += self._spread(R).T @ Z
            return
        assert total.flags.forc
        terms = Z.data[:, None] * np.repeat(R, np.diff(Z.indptr), axis=0)
        places = self._places(Z, total, features).ravel()
        np.add.at(total.ravel("K"), places, terms.astype(total.dtype, copy=False).ravel())

    def add_sums(self, total: np.ndarray, R: Any, weight: np.ndarray) -> None:
        R = R.toarray() if _is_sparse(R) else R
        total[self.used] += np.bincount(self.local.ravel(), (R * weight[:, None]).ravel())

    def _places(self, Z: Any, W: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Where in W's memory each value of Z has its coefficients. One index is the quickest."""
        down, across = (np.intp(stride // W.itemsize) for stride in W.strides)
        places = np.repeat(self.index.astype(np.intp) * across, np.diff(Z.indptr), axis=0)
        places += (features.astype(np.intp) * down).take(Z.indices)[:, None]
        return places

    def _spread(self, R: np.ndarray) -> Any:
        starts = np.arange(0, R.size + 1, self.width, dtype=self.local.dtype)
        return scipy.sparse.csr_array(
            (R.ravel(), self.local.ravel(), starts), (len(R), len(self.used))
        )


@dataclass(frozen=True)
class Block:
    """`rows.X` holds only the `features` that occur in it."""

    rows: Examples
    features: Any
    columns: SharedColumns | OwnColumns
    scratch: dict[str, Any] = field(default_factory=dict)

    @property
    def overhead(self) -> int:
        """The bytes held besides the rows."""
        own = vars(self.columns).values()
        return sum(part.nbytes for part in (self.features, *own) if isinstance(part, np.ndarray))

    @property
    def feature_weight(self) -> np.ndarray:
        """The weight on each row of `rows.X`."""
        return self.rows.weight

    @property
    def feature_rows(self) -> np.ndarray:
        """Each example's row of `rows.X`."""
        return np.arange(len(self.rows))

    def plain(self) -> Iterator["Block"]:
        """The same examples, in blocks whose `rows.X` has a row for each."""
        yield self

    def widened(self) -> "Block":
        """The block with narrow features as float32 and sparse targets dense, for one sweep."""
        X, y = _widened(self.rows.X), self.rows.y
        if X is self.rows.X and not _is_sparse(y):
            return self
        return replace(self, rows=replace(self.rows, X=X, y=y.toarray() if _is_sparse(y) else y))

    def project(self, A: np.ndarray) -> np.ndarray:
        """X A."""
        return self.rows.X @ A[self.features]

    def products(self, W: Matrix, projected: np.ndarray | None = None) -> np.ndarray:
        """X W, where `projected` is X times W's left factor, if that is already known."""
        if not isinstance(W, LowRank):
            return self.columns.scores(self.rows.X, W, self.features)
        Z = self.project(W.left) if projected is None else projected
        return self.columns.scores(Z, W.right.T)

    def scores(self, W: Matrix, b: np.ndarray) -> np.ndarray:
        """X W + b, and the offsets."""
        scores = self.products(W)
        scores += b[self.columns.index]
        return self.add_offset(scores)

    @property
    def offset(self) -> np.ndarray | None:
        """A column for each score, or one for all."""
        return None if self.rows.offset is None else self.rows.offset[:, : self.columns.width]

    def add_offset(self, scores: np.ndarray) -> np.ndarray:
        """In place."""
        if self.offset is not None:
            scores += self.offset
        return scores

    def add_gradient(self, G: np.ndarray, R: Any) -> None:
        """G += X'R."""
        self.columns.add_product(G, self.rows.X, R, self.features)

    def add_left_gradient(self, total: np.ndarray, R: np.ndarray, B: np.ndarray) -> None:
        """total += X'R B."""
        total[self.features] += self.rows.X.T @ self.columns.mix(R, B)

    def add_right_gradient(self, total: np.ndarray, R: np.ndarray, projected: np.ndarray) -> None:
        """total += R'X A, from the projections X A."""
        self.columns.add_product(total.T, projected, R)

    def examples(self, which: slice | np.ndarray, n_features: int) -> Examples:
        """Some of the rows, with all features again."""
        rows = self._select(which)
        if not _is_sparse(rows.X):
            return rows
        arrays = rows.X.data, self.features[rows.X.indices], rows.X.indptr
        return replace(rows, X=scipy.sparse.csr_array(arrays, (len(rows), n_features)))

    def _select(self, which: slice | np.ndarray) -> Examples:
        return self.rows[which]


def cut(rows: Examples, offsets: np.ndarray) -> list[Block]:
    """Blocks of the rows, given the first column of each task and, last, K."""
    widths = np.diff(offsets)
    if len(widths) == 1:
        return list(_shared(rows, slice(0, int(widths[0]))))

    tasks, counts = np.unique(rows.task, return_counts=True)
    busy = tasks[counts * widths[tasks] >= BUSY_TASK]
    # One group for each busy task, and one for each width among the others.
    group = np.where(np.isin(rows.task, busy), -1 - rows.task, widths[rows.task])
    order = np.lexsort((rows.task, group))  # A task's coefficients then stay in the cache.
    blocks: list[Block] = []
    for members in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        part = rows if np.array_equal(members, np.arange(len(rows))) else rows[members]
        task = part.task[0]
        if group[members[0]] < 0:
            blocks += _shared(part, slice(int(offsets[task]), int(offsets[task + 1])))
        else:
            blocks += _own(part, offsets, int(widths[task]))
    return blocks


def _shared(rows: Examples, index: slice) -> Iterator[Block]:
    columns = SharedColumns(index)
    per_row = columns.width + (0 if _is_sparse(rows.X) else rows.X.shape[1])
    for part in _pieces(rows, np.clip(BLOCK_ENTRIES // per_row, 256, 8192)):
        yield Block(*_compress(part), columns)


def _own(rows: Examples, offsets: np.ndarray, width: int) -> Iterator[Block]:
    entries = max(rows.X.nnz // len(rows), 32) if _is_sparse(rows.X) else rows.X.shape[1]
    for part in _pieces(rows, np.clip(BLOCK_ENTRIES // (width * entries), 16, 16384)):
        yield Block(*_compress(part), OwnColumns.of(offsets[part.task][:, None] + np.arange(width)))


def _pieces(rows: Examples, most: int) -> Iterator[Examples]:
    size = -(-len(rows) // -(-len(rows) // most))
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _widened(X: Any) -> Any:
    """The loop is exact, so it serves wherever a loss has found that loading numba pays."""
    has_loops = X.dtype == np.float16 and "dtrace._losses.loops" in sys.modules
    if not (has_loops and (loops := load_loops("dtrace._risks.passes.loops"))):
        return widened(X)
    values = np.empty(X.size, np.float32)
    loops.widen_float16(X.ravel().view(np.int16), values)
    return values.reshape(X.shape)


def _compress(rows: Examples) -> tuple[Examples, Any]:
    if not _is_sparse(rows.X):
        return rows, EVERY
    indices, width = rows.X.indices, rows.X.shape[1]
    if width > SORTING_COST * len(indices):
        features, local = np.unique(indices, return_inverse=True)
    else:  # Rows that do not fit in the cache come here in every pass.
        is_used = np.zeros(width, bool)
        is_used[indices] = True
        features = np.flatnonzero(is_used).astype(indices.dtype)
        local = (np.cumsum(is_used, dtype=indices.dtype) - 1)[indices]
    arrays = rows.X.data, local.astype(rows.X.indptr.dtype, copy=False), rows.X.indptr
    return replace(rows, X=scipy.sparse.csr_array(arrays, (len(rows), len(features)))), features


_is_sparse = scipy.sparse.issparse
