"""Where the chunks of a stored array lie."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

Coordinates = tuple[int, ...]
#: For each axis, where each chunk starts, and then a place at or past the end.
Grid = list[Sequence[int]]


def regular_grid(shape: Coordinates, chunk_shape: Coordinates) -> Grid:
    steps = (max(step, 1) for step in chunk_shape)
    return [range(0, size + step, step) for size, step in zip(shape, steps, strict=True)]


def grid_of(array: Any, *, of_files: bool = False) -> Grid | None:
    """Return the grid of an array's chunks or, if it has them and `of_files`, of its shards."""
    try:
        chunk_shape = (of_files and array.shards) or array.chunks
    except NotImplementedError:  # zarr's rectilinear grids have no one shape.
        sizes = array.write_chunk_sizes if of_files else array.read_chunk_sizes
        return [list(itertools.accumulate(each, initial=0)) for each in sizes]
    return regular_grid(array.shape, chunk_shape) if len(chunk_shape) == array.ndim else None


def region_of(shape: Coordinates, start: int, stop: int, axis: int) -> list[slice]:
    """Return a range along one axis, with the whole of the others."""
    region = [slice(0, size) for size in shape]
    region[axis] = slice(start, min(stop, shape[axis]))
    return region


def touched(region: Sequence[slice], grid: Grid) -> Iterator[Coordinates]:
    """Yield the coordinates of the chunks that a region overlaps."""
    ranges = [
        range(bisect_right(edges, side.start) - 1, bisect_left(edges, side.stop))
        if side.stop > side.start
        else ()
        for side, edges in zip(region, grid, strict=True)
    ]
    return itertools.product(*ranges)


def clip(region: Sequence[slice], coordinates: Coordinates, grid: Grid) -> list[slice]:
    """Return the part of a region that lies in one chunk."""
    return [
        slice(max(side.start, edges[at]), min(side.stop, edges[at + 1]))
        for side, at, edges in zip(region, coordinates, grid, strict=True)
    ]
