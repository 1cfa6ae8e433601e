"""Read HDF5 arrays, without taking for zeros what was lost or never written."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dtrace._data.errors import StoreError
from dtrace._data.foreign.grids import Coordinates, region_of, regular_grid, touched
from dtrace._data.foreign.hdf5 import Hdf5Node
from dtrace._data.foreign.hdf5_files import Hdf5File, require_h5py
from dtrace._data.storage.location import Location
from dtrace._data.storage.ranges import RangeReader

_CONSENT = (
    "If it is meant to hold the fill value, read it with "
    'dtrace.open_dataset(..., missing_chunks="fill").'
)


@dataclass(frozen=True)
class _Source:
    """The files behind one region of a virtual dataset."""

    region: list[slice]
    files: tuple[Hdf5File, ...]


@dataclass(frozen=True, repr=False)
class Hdf5Array:
    """An array, with whether parts that were never written may stand for its fill value."""

    array: Hdf5Node
    fills_missing: bool
    sources: tuple[_Source, ...] = ()
    #: Files of bare values that hold the array, if it lies outside its own.
    raw_files: tuple[Hdf5File, ...] = ()

    @classmethod
    def of(cls, node: Hdf5Node, fills_missing: bool, within: Sequence[str] = ()) -> "Hdf5Array":
        """Check what the array needs from other files. `within` are the arrays that need it."""
        if str(node) in within:
            raise StoreError(f"{node} is a virtual dataset that is made of itself.")
        is_virtual, is_external = node.visit(lambda array: (array.is_virtual, bool(array.external)))
        if node.file.remote and (is_virtual or is_external):
            raise StoreError(
                f"{node} is made of other files or datasets, which HDF5 finds only on a local "
                "disk. Download them all, or copy it into a plain dataset."
            )
        if is_virtual:
            sources = _check_sources(node, fills_missing, [*within, str(node)])
            return cls(node, fills_missing, sources)
        if is_external:
            raw_files = node.visit(lambda array: tuple(_raw_files(node, array)))
            return cls(node, fills_missing, raw_files=raw_files)
        return cls(node, fills_missing)

    def __repr__(self) -> str:
        return str(self.array)

    @property
    def witnesses(self) -> tuple[Hdf5File, ...]:
        return self.array.file, *self.raw_files, *self._sources_of(None)

    def read(self, start: int, stop: int, axis: int = 0) -> np.ndarray:
        """Return a range along one axis. StoreError names any part that is missing."""
        node = self.array
        region = region_of(node.shape, start, stop, axis)

        def read(file: Any, reader: RangeReader | None) -> np.ndarray:
            array = file[node.path]
            if self.raw_files and tuple(_raw_files(node, array)) != self.raw_files:
                raise StoreError(f"The files that hold {self} are not those that were opened.")
            if not self.fills_missing:
                _check_written(node, region, array)
            if reader is not None:
                reader.prefetch(_byte_ranges(array, region, reader))
            return (array.asstr("utf-8") if node.dtype.kind == "O" else array)[tuple(region)]

        return node.file.visit(read, self._sources_of(region))

    def _sources_of(self, region: list[slice] | None) -> list[Hdf5File]:
        needed = (s for s in self.sources if region is None or _overlap(s.region, region))
        return list({each.location.url: each for s in needed for each in s.files}.values())


def _check_written(node: Hdf5Node, region: list[slice], array: Any) -> None:
    if array.chunks:
        for corner in _corners(array, region):
            if not _has_chunk(array, corner):
                raise StoreError(
                    f"The chunk at {corner} of {node} is missing: it was never written. {_CONSENT}"
                )
    elif array.size and not (array.is_virtual or array.external or array.id.get_storage_size()):
        raise StoreError(f"The values of {node} are missing: none was written. {_CONSENT}")


def _corners(array: Any, region: list[slice]) -> Iterator[Coordinates]:
    """Yield the first element of each chunk that a region overlaps."""
    for coordinates in touched(region, regular_grid(array.shape, array.chunks)):
        yield tuple(at * size for at, size in zip(coordinates, array.chunks, strict=True))


def _has_chunk(array: Any, corner: Coordinates) -> bool:
    """Start to read it into no room. `get_chunk_info_by_coord` would walk the whole index."""
    try:
        array.id.read_direct_chunk(corner, out=bytearray())
    except ValueError:
        return True
    except (RuntimeError, OSError) as error:
        if "not allocated" not in str(error):
            raise
    return False


def _byte_ranges(array: Any, region: list[slice], reader: RangeReader) -> list[tuple[int, int]]:
    """Return where in the file a region lies, as far as that is known without reading it."""
    ranges: list[tuple[int, int]] = []
    if array.chunks:
        for corner in _corners(array, region):
            if _has_chunk(array, corner):  # HDF5 now has its entry of the index in memory.
                with reader.noting(ranges):
                    array.id.read_direct_chunk(corner)
    elif (offset := array.id.get_offset()) is not None and array.size:
        is_whole_rows = region[1:] == [slice(0, size) for size in array.shape[1:]]
        row = array.id.get_storage_size() // len(array)
        ranges += [(offset + row * region[0].start, offset + row * region[0].stop)] * is_whole_rows
    return ranges


def _raw_files(node: Hdf5Node, array: Any) -> Iterator[Hdf5File]:
    """Yield the files of an array's external storage. HDF5 reads zeros past the end of one."""
    prefix, left = array.id.get_access_plist().get_efile_prefix().decode(), array.nbytes
    for name, offset, size in array.external or ():
        path, needed = Path(prefix, name), min(size, left)
        if needed and not (path.is_file() and path.stat().st_size >= offset + needed):
            raise StoreError(f"{path}, which holds values of {node}, is missing or cut short.")
        if needed:
            yield Hdf5File.at(Location.of(path))
        left -= needed


def _check_sources(node: Hdf5Node, fills_missing: bool, within: list[str]) -> tuple[_Source, ...]:
    """Return the sources of a virtual dataset, if each is whole and they leave no gap."""
    h5s = require_h5py().h5s
    covered, sources = h5s.create_simple(node.shape), []
    covered.select_none()
    for space, file_name, path, source_space in node.visit(lambda array: array.virtual_sources()):
        for start, stride, count, block in _hyperslabs(space, node.shape):
            if h5s.UNLIMITED in (*count, *block):
                if fills_missing:
                    break
                raise StoreError(
                    f"{node} is a virtual dataset that grows with its sources, so a part that is "
                    f"missing cannot be found. {_CONSENT}"
                )
            covered.select_hyperslab(start, count, stride, block, h5s.SELECT_OR)
        else:
            source = _find_source(node, file_name.replace("%%", "%"), path.replace("%%", "%"))
            region = _bounds(source_space, source.shape)
            is_inside = len(region) == source.ndim and all(
                side.stop <= size for side, size in zip(region, source.shape, strict=True)
            )
            held = math.prod(side.stop - side.start for side in region)
            if not is_inside or held < space.get_select_npoints():
                raise StoreError(f"A part of {node} is missing: {source} is too small to hold it.")
            inner = Hdf5Array.of(source, fills_missing, within)
            if not fills_missing:
                source.visit(partial(_check_written, source, region))
            files = source.file, *inner._sources_of(region)
            sources.append(_Source(_bounds(space, node.shape), files))
    if not fills_missing and (gap := math.prod(node.shape) - covered.get_select_npoints()):
        raise StoreError(f"{gap:,} values of {node} are missing: no source holds them. {_CONSENT}")
    return tuple(sources)


def _find_source(node: Hdf5Node, file_name: str, path: str) -> Hdf5Node:
    file = node.file if file_name == "." else node.file.named(file_name, "HDF5_VDS_PREFIX")
    source = None if file is None else Hdf5Node(file, "/", {}).get(path)
    if source is None or source.dtype is None:
        raise StoreError(f"{path} in {file_name}, a source of {node}, is missing.")
    return source


def _hyperslabs(space: Any, shape: Coordinates) -> list[tuple[Coordinates, ...]]:
    """Return a selection as the starts, strides, counts and blocks of regular ones."""
    ones = (1,) * len(shape)
    if space.get_select_type() == require_h5py().h5s.SEL_ALL:
        return [((0,) * len(shape), ones, ones, shape)]
    if space.is_regular_hyperslab():
        return [space.get_regular_hyperslab()]
    blocks = space.get_select_hyper_blocklist()
    return [(tuple(first), ones, ones, tuple(last - first + 1)) for first, last in blocks]


def _bounds(space: Any, shape: Coordinates) -> list[slice]:
    if space.get_select_type() == require_h5py().h5s.SEL_ALL:
        return [slice(0, size) for size in shape]
    return [slice(first, last + 1) for first, last in zip(*space.get_select_bounds(), strict=True)]


def _overlap(one: list[slice], other: list[slice]) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))
