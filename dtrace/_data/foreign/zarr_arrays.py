"""Read zarr arrays that others wrote, without taking a missing chunk for zeros."""

import asyncio
import math
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.codecs import ShardingCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from dtrace._data.containers.graphs import instances_in
from dtrace._data.errors import StoreError
from dtrace._data.foreign.grids import (
    Coordinates,
    Grid,
    clip,
    grid_of,
    region_of,
    regular_grid,
    touched,
)
from dtrace._data.retrying import was_retried, with_retries
from dtrace._data.storage.location import Location
from dtrace._data.storage.zarr_stores import RemoteStore
from dtrace._data.store.manifest import digest
from dtrace._internals import find_files
from dtrace._internals import zarr_sync as sync

_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")
_ABSENT_FROM_SHARD = 2**64 - 1
_OMITTED_CHUNKS = (
    "Unless told write_empty_chunks=True, zarr also leaves out chunks that hold only the fill "
    "value, and the two cannot be told apart."
)


@dataclass(frozen=True, repr=False)
class GuardedArray:
    """A zarr array, with whether chunks that are absent may stand for its fill value."""

    array: Any
    fills_missing: bool

    def __repr__(self) -> str:
        return str(locate(self.array))

    @property
    def witnesses(self) -> tuple["ArrayWitness"]:
        return (ArrayWitness.of(self.array),)

    def read(self, start: int, stop: int, axis: int = 0) -> np.ndarray:
        """Return a range along one axis. StoreError names any missing or corrupt chunk."""
        region = region_of(self.array.shape, start, stop, axis)
        with locate(self.array).guard("read"):
            try:
                values = self.array[tuple(region)]
            except MemoryError:
                raise
            except Exception as error:
                if not was_retried(error):
                    self._blame_a_chunk(region)
                raise
            # Afterwards, so that a chunk deleted just before it was read is not overlooked.
            if not self.fills_missing and (absent := sync(self._find_absent(region))):
                raise StoreError(
                    f"Chunk {absent} of {self} is missing. {_OMITTED_CHUNKS} If the store is "
                    'whole, read it with dtrace.open_dataset(..., missing_chunks="fill").'
                )
        return values

    def _key(self, coordinates: Coordinates) -> str:
        return self.array.metadata.encode_chunk_key(coordinates)

    def _blame_a_chunk(self, region: list[slice]) -> None:
        """Raise StoreError for a chunk that can be fetched but not decoded, if there is one."""
        files = _file_grid(self.array)
        for coordinates in touched(region, files):
            own = clip(region, coordinates, files)
            try:
                self.array[tuple(own)]
            except Exception as error:
                if was_retried(error):
                    raise
                sync((self.array.store_path / self._key(coordinates)).get())
                if isinstance(error, OSError) and error.errno is not None:
                    raise
                reason = locate(self.array).scrub(error)
                raise StoreError(
                    f"Chunk {self._key(coordinates)} of {self} is corrupt: {reason}"
                ) from None

    async def _find_absent(self, region: list[slice]) -> str | None:
        files = _file_grid(self.array)
        checks = (self._check_file(each, region, files) for each in touched(region, files))
        return next(filter(None, await asyncio.gather(*checks)), None)

    async def _check_file(
        self, coordinates: Coordinates, region: list[slice], files: Grid
    ) -> str | None:
        key = self._key(coordinates)
        file = self.array.store_path / key
        if not _is_sharded(self.array):
            return None if await file.exists() else key
        corner, grid = _inner_chunks(self.array, coordinates, files)
        index = await self._read_shard_index(file, grid)
        if index is None:
            return key
        chunks = regular_grid(self.array.shape, self.array.chunks)
        for inner in touched(clip(region, coordinates, files), chunks):
            place = tuple(at - first for at, first in zip(inner, corner, strict=True))
            if index[place] == _ABSENT_FROM_SHARD:
                return f"{place} in shard {key}"
        return None

    async def _read_shard_index(self, file: StorePath, grid: Coordinates) -> np.ndarray | None:
        """Return each inner chunk's offset, which is all ones where the shard lacks the chunk."""
        settings = self.array.metadata.codecs[0].to_dict()["configuration"]
        size = 16 * math.prod(grid)
        checksums = sum(codec["name"] == "crc32c" for codec in settings["index_codecs"])
        is_last = settings["index_location"] == "end"
        request = SuffixByteRequest(size + 4 * checksums) if is_last else RangeByteRequest(0, size)
        content = await file.get(byte_range=request)
        if content is None:
            return None
        return np.frombuffer(content.to_bytes()[:size], np.uint64)[::2].reshape(grid)


@dataclass(frozen=True, repr=False)
class ArrayWitness:
    """Lists an array's files with their sizes and times, for want of checksums on record."""

    array: Any
    expected: str

    @classmethod
    def of(cls, array: Any) -> "ArrayWitness":
        return cls(array, _summarise(array, _list_files(array)))

    def observe(self) -> str:
        return _summarise(self.array, _list_files(self.array))


def locate(node: Any) -> Location:
    """Return where an array or group is, for messages that leave out its credentials."""
    store = node.store
    if isinstance(store, FsspecStore):
        protocol = store.fs.protocol
        root = f"{protocol if isinstance(protocol, str) else protocol[0]}://{store.path}"
        root = store.path if "://" in store.path else root
        # zarr makes its file system asynchronous, or else wraps it. A Location's must block.
        options = dict(getattr(store.fs, "sync_fs", store.fs).storage_options)
        options.pop("asynchronous", None)
        return Location(f"{root}/{node.path}".rstrip("/"), options)
    if isinstance(store, LocalStore):
        return Location(str(Path(store.root, node.path)))
    if isinstance(store, ZipStore) and store.path:  # One on a file object has no path.
        return Location(str(Path(store.path, node.path)))
    return Location(f"{type(store).__name__}/{node.path}".rstrip("/"))


def anchored(node: Any) -> Any:
    """Open an array or group afresh, in a way that holds in any process and through failures."""
    store = node.store
    if isinstance(store, LocalStore):
        store = LocalStore(Path(store.root).resolve(), read_only=True)
    elif isinstance(store, ZipStore) and store.path and store.read_only:
        store = ZipStore(Path(store.path).resolve(), mode="r")
    elif type(store) is FsspecStore:
        store = RemoteStore.like(store)
    else:
        return node
    # Consolidated metadata can be stale, and would then describe other arrays.
    open_group = partial(zarr.open_group, use_consolidated=False)
    opener: Any = zarr.open_array if isinstance(node, zarr.Array) else open_group
    with locate(node).guard("open"):
        return opener(store, path=node.path, mode="r", zarr_format=node.metadata.zarr_format)


def is_in_memory(node: Any) -> bool:
    return isinstance(node.store, MemoryStore)


def witnesses_in_graph(graph: dict[Any, Any], name: str) -> tuple[ArrayWitness, ...]:
    """Watch the zarr arrays that the tasks of a Dask graph read.

    Dask does the reading, so a worker that cannot see them would compute on zeros.
    """
    witnesses = []
    for array in instances_in(graph, zarr.Array):
        if is_in_memory(array):
            continue
        files = _list_files(array)
        witnesses.append(ArrayWitness(array, _summarise(array, files)))
        if files and (absent := _first_unlisted(array, files)):
            warnings.warn(
                f"Chunk {absent} of {locate(array)} is missing, and Dask will read it into "
                f"{name} as {array.fill_value}. {_OMITTED_CHUNKS}",
                stacklevel=2,
            )
    return tuple(witnesses)


def _file_grid(array: Any) -> Grid:
    return grid_of(array, of_files=True) or []


def _is_sharded(array: Any) -> bool:
    codecs: Any = getattr(array.metadata, "codecs", ())  # Format 2 has neither these nor shards.
    return len(codecs) == 1 and isinstance(codecs[0], ShardingCodec)


def _inner_chunks(array: Any, shard: Coordinates, files: Grid) -> tuple[Coordinates, Coordinates]:
    """Return the coordinates of a shard's first chunk, and how many it has along each axis."""
    sides = list(zip(shard, files, array.chunks, strict=True))
    corner = tuple(edges[at] // size for at, edges, size in sides)
    return corner, tuple(math.ceil((edges[at + 1] - edges[at]) / size) for at, edges, size in sides)


def _first_unlisted(array: Any, files: dict[str, Any]) -> str | None:
    region = [slice(0, size) for size in array.shape]
    keys = map(array.metadata.encode_chunk_key, touched(region, _file_grid(array)))
    return next((key for key in keys if key not in files), None)


def _summarise(array: Any, files: dict[str, Any]) -> str:
    location = locate(array)
    with location.guard("read"):
        documents = [_fetch(array.store_path / key) for key in _METADATA_FILES]
    found = [document.to_bytes().decode() for document in documents if document is not None]
    if not found:
        raise StoreError(f"There is no zarr array at {location}.")
    # Without a listing, only the address tells this array from another of the same shape.
    return digest([found, files or str(location)])


def _fetch(file: StorePath) -> Any:
    return with_retries(lambda: sync(file.get()))


def _list_files(array: Any) -> dict[str, Any]:
    store = array.store
    with locate(array).guard("list"):
        if isinstance(store, LocalStore):
            root = Path(store.root, array.path)
            stats = {path: path.stat() for path in root.rglob("*") if path.is_file()}
            return {
                path.relative_to(root).as_posix(): (stat.st_size, stat.st_mtime_ns)
                for path, stat in stats.items()
            }
        if isinstance(store, ZipStore) and store.path:
            stat = Path(store.path).stat()
            return dict.fromkeys(sync(_list_keys(array)), (stat.st_size, stat.st_mtime_ns))
        if not isinstance(store, FsspecStore):
            return dict.fromkeys(sync(_list_keys(array)), str(locate(array)))
        if "http" in store.fs.protocol:  # Web servers seldom list folders.
            return {}
        folder = f"{store.path}/{array.path}".rstrip("/") + "/"
        store.fs.invalidate_cache()
        return {
            key.removeprefix(folder): [str(info.get(f)) for f in ("size", "ETag", "etag", "mtime")]
            for key, info in with_retries(lambda: find_files(store.fs, folder)).items()
        }


async def _list_keys(array: Any) -> list[str]:
    prefix = f"{array.path}/" if array.path else ""
    return [key.removeprefix(prefix) async for key in array.store.list_prefix(prefix)]
