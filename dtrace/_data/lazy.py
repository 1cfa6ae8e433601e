"""Columns over Dask arrays and data frames, however they are chunked."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from dask.base import compute
from dask.delayed import delayed
from scipy import sparse

from dtrace._data.columns import Column, Piece
from dtrace._data.errors import DataError
from dtrace._data.manifest import digest
from dtrace._data.memory import column_names, frame_type, hash_block, take_rows
from dtrace._data.validation import is_pandas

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


def compute_blocks(tasks: Sequence[Any], is_on_cluster: bool, scheduler: str | None = None) -> Any:
    """Compute tasks. If they rest on persisted blocks, only the client of those can."""
    futures = _futures_of(tasks) if is_on_cluster else []
    return compute(*tasks, scheduler=futures[0].client.get if futures else scheduler)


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
        self._is_persisted = bool(_futures_of(grid.flat[:1]))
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
    is_sparse = hasattr(array._meta, "tocsr")
    row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
    is_huge = max(array.chunks[0]) * row_bytes > _LARGEST_JOINED_BYTES
    if is_huge and array.numblocks[-1] > 1 and array.ndim == 2 and not is_sparse:
        array = array.rechunk({0: max(1, _LARGEST_JOINED_BYTES // 2 // row_bytes)})
    grid = array.to_delayed().reshape(array.numblocks[0], -1)
    heights = _known_sizes(array.chunks[0], grid[:, 0], axis=0)
    row_shape: tuple[int, ...] = ()
    if array.ndim == 2:
        row_shape = (sum(_known_sizes(array.chunks[1], grid[0], axis=1)),)
    column = _LazyColumn(name, grid, heights, row_shape)
    column.dtype, column.is_sparse = array.dtype, is_sparse
    if "zarr" in sys.modules:
        from dtrace._data.zarr_arrays import witnesses_in_graph

        column.witnesses = witnesses_in_graph(array.__dask_graph__(), name)
    return column


def _frame_columns(frames: dict[str, Any]) -> dict[str, Column]:
    """Wrap frames that share partitions, so that one task yields a partition of them all.

    Computed apart, they would read their files once each and, after a shuffle or a merge, could
    give their rows in different orders.
    """
    first, *others = frames.values()
    types = {
        name: frame_type(frame._meta)
        if name == "X" and frame.ndim == 2
        else np.asarray(frame._meta).dtype
        for name, frame in frames.items()
    }
    joined = first.map_partitions(
        _as_tuple, *others, meta=first._meta, enforce_metadata=False, transform_divisions=False
    )
    tasks = joined.to_delayed()
    grid = np.empty((len(tasks), 1), dtype=object)
    for position, task in enumerate(tasks):  # NumPy would take a Delayed for a sequence.
        grid[position, 0] = task
    lengths = [delayed(_lengths)(task) for task in tasks]
    heights = np.array(compute_blocks(lengths, bool(_futures_of(tasks[:1]))))
    columns: dict[str, Column] = {}
    for member, (name, frame) in enumerate(frames.items()):
        column = _LazyColumn(name, grid, heights[:, member].tolist(), frame._meta.shape[1:], member)
        column.dtype = types[name]
        column.names = column_names(frame._meta) if name == "X" else None
        columns[name] = column
    return columns


def _share_partitions(frames: list[Any]) -> bool:
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return len({frame.npartitions for frame in frames}) == 1 and are_co_aligned(
        *(frame.expr for frame in frames)
    )


def _known_sizes(sizes: Sequence[float], blocks: np.ndarray, axis: int) -> list[int]:
    if any(map(math.isnan, sizes)):
        tasks = [block.shape[axis] for block in blocks]
        sizes = compute_blocks(tasks, bool(_futures_of(tasks[:1])))
    return [int(size) for size in sizes]


def _futures_of(tasks: Any) -> list[Any]:
    distributed = sys.modules.get("distributed")
    graphs = {id(task.dask): task for task in tasks}
    return distributed.futures_of(list(graphs.values())) if distributed else []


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
