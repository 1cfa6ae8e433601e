"""Columns over Dask arrays and data frames, however they are chunked."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import dask
import numpy as np
from dask.delayed import delayed
from dask.utils import get_default_shuffle_method
from scipy import sparse

from dtrace._data.columns import Column, Piece, Witness
from dtrace._data.containers.graphs import (
    compute_blocks,
    culled,
    delayed_blocks,
    futures_in,
    merged,
    repeatable,
)
from dtrace._data.containers.memory import column_names, frame_type, hash_block, take_rows
from dtrace._data.errors import DataError
from dtrace._data.store.manifest import digest
from dtrace._data.validation import is_pandas
from dtrace._internals import are_co_aligned, meta

# An array cut only along its columns would otherwise be one chunk, however large.
_LARGEST_JOINED_BYTES = 256 << 20


def lazy_columns(collections: dict[str, Any]) -> dict[str, Column]:
    """Wrap Dask collections by argument name. Unknown chunk sizes are computed, once."""
    frames = {name: each for name, each in collections.items() if not hasattr(type(each), "chunks")}
    groups = [{name: frame} for name, frame in frames.items()]
    if len(frames) > 1 and _share_partitions(list(frames.values())):
        groups = [frames]
    columns = {
        name: _array_column(each, name) for name, each in collections.items() if name not in frames
    }
    for group in groups:
        columns |= _frame_columns(group)
    return columns


@dataclass(frozen=True)
class _Span:
    """Rows `start` to `stop` of `width` blocks that lie side by side and have `height` rows."""

    start: int
    stop: int
    height: int
    width: int


@dataclass(frozen=True, eq=False)
class _LazyPiece(Piece):
    name: str
    spans: tuple[_Span, ...]
    tasks: tuple[Any, ...] = field(repr=False)
    is_sparse: bool
    is_persisted: bool
    #: Which member of each block to take, if blocks are tuples of data frames.
    member: int | None

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.tasks

    @property
    def is_on_cluster(self) -> bool:
        return self.is_persisted

    def detached(self) -> Piece:
        return replace(self, tasks=(None,) * len(self.tasks))

    def __getstate__(self) -> dict[str, Any]:
        """Each task refers to the graph of the whole collection, which must not travel."""
        is_detached = any(task is None for task in self.tasks)
        return vars(self) if is_detached else vars(self) | {"tasks": culled(self.tasks)}

    def read(self, *computed: Any) -> Any:
        blocks = iter(computed)
        strips = [
            _join([self._cut(block, span) for block in islice(blocks, span.width)], axis=1)
            for span in self.spans
        ]
        return _join(strips, axis=0)

    def _cut(self, block: Any, span: _Span) -> Any:
        block = _plain(block, self.member)
        if block.shape[0] != span.height:
            raise DataError(
                f"A Dask block of {self.name} has {block.shape[0]} rows, where {span.height} were "
                "expected. Its chunk sizes are wrong, or it differs each time that it is computed."
            )
        if self.is_sparse:
            block = block if sparse.issparse(block) else sparse.csr_array(block)
        elif sparse.issparse(block) and self.name == "X":
            raise DataError(
                "X has sparse blocks, but Dask takes it for dense. "
                "Build it with meta=scipy.sparse.csr_array((0, 0))."
            )
        return take_rows(block, span.start, span.stop)


class _LazyColumn(Column):
    """A grid of delayed blocks, with a row of the grid for each stretch of rows."""

    kind = "lazy"
    edges: np.ndarray

    def __init__(
        self,
        name: str,
        grid: np.ndarray,
        heights: Sequence[int],
        row_shape: tuple[int, ...],
        member: int | None = None,
    ) -> None:
        self._name = name
        self._grid = grid[np.flatnonzero(heights)]
        self._member = member
        self._is_persisted = bool(futures_in(grid.flat[:1]))
        self.edges = np.unique(np.cumsum([0, *heights]))
        self.shape = (int(self.edges[-1]), *row_shape)

    def piece(self, start: int, stop: int) -> Piece:
        first = int(np.searchsorted(self.edges, start, side="right")) - 1
        last = int(np.searchsorted(self.edges, stop))
        tops, bottoms = self.edges[first:last].tolist(), self.edges[first + 1 : last + 1].tolist()
        spans = tuple(
            _Span(max(start, top) - top, min(stop, bottom) - top, bottom - top, self._grid.shape[1])
            for top, bottom in zip(tops, bottoms, strict=True)
        )
        tasks = tuple(self._grid[first:last].flat)
        return _LazyPiece(
            self._name, spans, tasks, self.is_sparse, self._is_persisted, self._member
        )

    def count_values(self, start: int, stop: int) -> int:
        if self.is_sparse:
            return math.ceil((stop - start) * self._values_per_row)
        return super().count_values(start, stop)

    def fingerprint(self) -> str:
        # Dask's own token stays the same when the files behind a collection change.
        tasks = [delayed(_hash)(block, self._member) for block in self._grid.flat]
        return digest(compute_blocks(tasks, self._is_persisted))

    @cached_property
    def _values_per_row(self) -> float:
        middle = len(self._grid) // 2
        tasks = [delayed(_count_stored)(block) for block in self._grid[middle]]
        height = int(self.edges[middle + 1] - self.edges[middle])
        return sum(compute_blocks(tasks, self._is_persisted)) / height


def _array_column(array: Any, name: str) -> Column:
    if array.ndim not in (1, 2):
        raise DataError(
            f"{name} is a Dask array of shape {array.shape}. "
            "Reshape your data so that it has one row, or one value, for each sample."
        )
    is_sparse = hasattr(meta(array), "tocsr")
    row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
    is_huge = max(array.chunks[0]) * row_bytes > _LARGEST_JOINED_BYTES
    if is_huge and array.numblocks[-1] > 1 and array.ndim == 2 and not is_sparse:
        array = array.rechunk({0: max(1, _LARGEST_JOINED_BYTES // 2 // row_bytes)})
    tasks = delayed_blocks(array)
    witnesses = _witnesses(tasks, name)
    grid = _as_grid(tasks, array.numblocks[0])
    heights = _known_sizes(array.chunks[0], grid[:, 0], axis=0)
    row_shape: tuple[int, ...] = ()
    if array.ndim == 2:
        row_shape = (sum(_known_sizes(array.chunks[1], grid[0], axis=1)),)
    column = _LazyColumn(name, grid, heights, row_shape)
    column.dtype, column.is_sparse = array.dtype, is_sparse
    column.witnesses = witnesses
    return column


def _frame_columns(frames: dict[str, Any]) -> dict[str, Column]:
    """Wrap frames that share partitions, so that one task yields a partition of them all.

    Computed apart, they would read their files once each and, after a shuffle or a merge, could
    give their rows in different orders.
    """
    first, *others = frames.values()
    types = {
        name: frame_type(meta(frame))
        if name == "X" and frame.ndim == 2
        else np.asarray(meta(frame)).dtype
        for name, frame in frames.items()
    }
    joined = first.map_partitions(
        _as_tuple, *others, meta=meta(first), enforce_metadata=False, transform_divisions=False
    )
    # Without a client Dask shuffles through one machine's disk, in an order that does not repeat.
    method = get_default_shuffle_method().replace("disk", "tasks")
    with dask.config.set({"dataframe.shuffle.method": method}):
        tasks = joined.to_delayed()
    witnesses = _witnesses(tasks, next(iter(frames)))
    grid = _as_grid(tasks, len(tasks))
    lengths = [delayed(_lengths)(task) for task in grid.flat]
    heights = np.array(compute_blocks(lengths, bool(futures_in(grid.flat[:1]))))
    columns: dict[str, Column] = {}
    for member, (name, frame) in enumerate(frames.items()):
        column = _LazyColumn(name, grid, heights[:, member].tolist(), meta(frame).shape[1:], member)
        column.dtype, column.witnesses = types[name], witnesses
        column.names = column_names(meta(frame)) if name == "X" else None
        columns[name] = column
    return columns


def _share_partitions(frames: list[Any]) -> bool:
    return len({frame.npartitions for frame in frames}) == 1 and are_co_aligned(frames)


def _as_grid(tasks: Sequence[Any], rows: int) -> np.ndarray:
    grid = np.empty(len(tasks), dtype=object)
    for position, task in enumerate(repeatable(tasks)):  # NumPy takes a Delayed for a sequence.
        grid[position] = task
    return grid.reshape(rows, -1)


def _witnesses(tasks: Sequence[Any], name: str) -> tuple[Witness, ...]:
    if "zarr" not in sys.modules:
        return ()
    from dtrace._data.foreign.zarr_arrays import witnesses_in_graph

    return witnesses_in_graph(merged(tasks), name)


def _known_sizes(sizes: Sequence[float], blocks: np.ndarray, axis: int) -> list[int]:
    if any(map(math.isnan, sizes)):
        tasks = [block.shape[axis] for block in blocks]
        sizes = compute_blocks(tasks, bool(futures_in(tasks[:1])))
    return [int(size) for size in sizes]


def _plain(block: Any, member: int | None) -> Any:
    block = block if member is None else block[member]
    return block.tocsr() if hasattr(type(block), "tocsr") and block.ndim == 2 else block


def _join(blocks: list[Any], axis: int) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if sparse.issparse(blocks[0]):
        return (sparse.hstack if axis else sparse.vstack)(blocks, format="csr")
    if is_pandas(blocks[0]) and blocks[0].ndim == 2:
        return sys.modules["pandas"].concat(blocks)
    is_masked = any(map(np.ma.isMaskedArray, blocks))
    return (np.ma.concatenate if is_masked else np.concatenate)(blocks, axis=axis)


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _lengths(partitions: tuple[Any, ...]) -> list[int]:
    return [len(partition) for partition in partitions]


def _hash(block: Any, member: int | None) -> str:
    return hash_block(_plain(block, member))


def _count_stored(block: Any) -> int:
    return int(block.nnz if hasattr(block, "nnz") else np.count_nonzero(block))
