"""Columns that are computed from another as its rows are read, so that no copy is needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.columns import Annotations, Column, Piece
from dtrace._data.containers.memory import hash_block
from dtrace._data.errors import DataError
from dtrace._data.rows import stack
from dtrace._data.store.manifest import digest
from dtrace._data.validation import as_features, check_finite, csr_view, float_type, position_of

# Selected rows are read in runs of at most this many values, which bounds what is held in vain,
_LONGEST_RUN = 1 << 21
# and a run ends at a gap of this many, which takes about as long to read as a new request.
_LONGEST_GAP = 1 << 16


@dataclass(frozen=True, eq=False)
class _MappedPiece(Piece):
    source: Piece
    convert: Callable[[Any], Any]

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.source.inputs

    @property
    def is_on_cluster(self) -> bool:
        return self.source.is_on_cluster

    def detached(self) -> Piece:
        return replace(self, source=self.source.detached())

    def read(self, *computed: Any) -> Any:
        return self.convert(self.source.read(*computed))


class _Derived(Column):
    """A column that is like its source in all that a subclass leaves alone."""

    def __init__(self, source: Column) -> None:
        self._source = source
        self.kind, self.shape, self.dtype = source.kind, source.shape, source.dtype
        self.is_sparse, self.names, self.edges = source.is_sparse, source.names, source.edges
        self.witnesses, self.cells = source.witnesses, source.cells
        self.annotations = source.annotations

    def count_values(self, start: int, stop: int) -> int:
        if self.is_sparse:
            return self._source.count_values(start, stop)
        return super().count_values(start, stop)


class NormalizedColumn(_Derived):
    """Counts, with each row scaled to sum to `total` if that is given, then log(1 + x) if asked."""

    def __init__(self, source: Column, total: float | None, log1p: bool) -> None:
        super().__init__(source)
        self.dtype = float_type(source.dtype)
        self._total, self._log1p = total, log1p

    def piece(self, start: int, stop: int) -> Piece:
        convert = partial(_normalize, self._total, self._log1p, self.dtype, start)
        return _MappedPiece(self._source.piece(start, stop), convert)

    def fingerprint(self) -> str:
        return digest([self._source.fingerprint(), self._total, self._log1p])


class PickedColumn(_Derived):
    """Column j is the source's column `positions[j]`, or where that is -1, zeros or else gaps."""

    def __init__(
        self,
        source: Column,
        positions: np.ndarray,
        names: np.ndarray | None,
        has_gaps: bool = False,
    ) -> None:
        super().__init__(source)
        self.shape, self.names = (source.shape[0], len(positions)), names
        self.dtype = float_type(source.dtype)
        self.is_sparse &= not has_gaps
        self._positions, self._has_gaps = positions, has_gaps

    def piece(self, start: int, stop: int) -> Piece:
        convert = partial(_pick, self._positions, self._has_gaps, self.dtype, start)
        return _MappedPiece(self._source.piece(start, stop), convert)

    def fingerprint(self) -> str:
        return digest([self._source.fingerprint(), hash_block(self._positions)])


class SomeTargets(_Derived):
    """These columns of a matrix of targets or offsets, as they are stored."""

    def __init__(self, source: Column, positions: np.ndarray) -> None:
        super().__init__(source)
        self.shape, self.names, self._positions = (source.shape[0], len(positions)), None, positions

    def piece(self, start: int, stop: int) -> Piece:
        return _MappedPiece(self._source.piece(start, stop), partial(_columns_of, self._positions))

    def fingerprint(self) -> str:
        return digest([self._source.fingerprint(), hash_block(self._positions)])


def with_some_targets(columns: dict[str, Column], positions: np.ndarray) -> dict[str, Column]:
    """Return a data set's members, with these columns of y and the offsets that go with them."""
    by_column = (role for role in ("y", "offset") if role in columns)
    roles = [role for role in by_column if columns[role].shape[1:] == columns["y"].shape[1:]]
    return columns | {role: SomeTargets(columns[role], positions) for role in roles}


def _columns_of(positions: np.ndarray, block: Any) -> Any:
    return getattr(block, "iloc", block)[:, positions]


@dataclass(frozen=True, eq=False)
class _SelectedPiece(Piece):
    """Runs of the source's rows, each with those to keep, and the order in which they go."""

    runs: list[tuple[Piece, np.ndarray]]
    order: np.ndarray

    def read(self, *computed: Any) -> Any:
        blocks = [piece.read()[kept] for piece, kept in self.runs]
        is_masked = any(map(np.ma.isMaskedArray, blocks))
        return (np.ma.concatenate(blocks) if is_masked else stack(blocks))[self.order]


class SelectedColumn(_Derived):
    """Row i is the row `rows[i]` of a source that is not Dask's."""

    def __init__(self, source: Column, rows: np.ndarray) -> None:
        super().__init__(source)
        self.shape, self.edges, self.cells = (len(rows), *source.shape[1:]), None, None
        self._rows = rows
        self.annotations = source.annotations and _SelectedAnnotations(source.annotations, rows)
        self._per_row = max(source.count_values(0, source.shape[0]) // source.shape[0], 1)

    def piece(self, start: int, stop: int) -> Piece:
        rows, order = np.unique(self._rows[start:stop], return_inverse=True)
        values = rows * self._per_row
        ends = (np.diff(values) > _LONGEST_GAP) | (np.diff(values // _LONGEST_RUN) > 0)
        runs = [
            (self._source.piece(int(run[0]), int(run[-1]) + 1), run - run[0])
            for run in np.split(rows, np.flatnonzero(ends) + 1)
        ]
        return _SelectedPiece(runs, order)

    def count_values(self, start: int, stop: int) -> int:
        return (stop - start) * self._per_row

    def fingerprint(self) -> str:
        return digest([self._source.fingerprint(), hash_block(self._rows)])


@dataclass(frozen=True, eq=False)
class _SelectedAnnotations:
    source: Annotations
    rows: np.ndarray

    def find(self, name: str) -> Column | None:
        column = self.source.find(name)
        return column and SelectedColumn(column, self.rows)

    def names(self) -> list[str]:
        return self.source.names()


def _normalize(total: float | None, log1p: bool, dtype: np.dtype, start: int, block: Any) -> Any:
    X = as_features(block, dtype, start)
    check_finite(X, "X", start)
    is_sparse = sparse.issparse(X)
    values = X.data if is_sparse else X
    if values.size and values.min() < 0:
        row = start + position_of(X, int((values < 0).argmax()))[0]
        raise DataError(
            f"X is negative at row {row}, so it does not hold counts, and cannot be normalised. "
            "Choose the layer of raw counts.",
            row,
        )
    if total is not None:
        sums = X @ np.ones(X.shape[1]) if is_sparse else X.sum(axis=1, dtype=float)
        scale = (total / np.where(sums > 0, sums, total)).astype(dtype)
        values = values * (np.repeat(scale, np.diff(X.indptr)) if is_sparse else scale[:, None])
    if log1p:
        values = np.log1p(values)
    return csr_view(values, X.indices, X.indptr, X.shape[1]) if is_sparse else values


def _pick(positions: np.ndarray, has_gaps: bool, dtype: np.dtype, start: int, block: Any) -> Any:
    X = as_features(block, dtype, start)
    X = X.toarray() if has_gaps and sparse.issparse(X) else X
    present = np.flatnonzero(positions >= 0)
    if not sparse.issparse(X):
        picked = np.full((len(X), len(positions)), np.nan if has_gaps else 0, dtype)
        picked[:, present] = X[:, positions[present]]
        return picked
    taken = X[:, positions[present]]
    columns = present.astype(taken.indices.dtype)[taken.indices]
    return csr_view(taken.data, columns, taken.indptr, len(positions))
