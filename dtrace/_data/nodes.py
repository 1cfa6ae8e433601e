"""The arrays and groups of zarr and of HDF5, behind one set of functions."""

from typing import Any

import zarr
from zarr.errors import GroupNotFoundError, NodeNotFoundError
from zarr.storage import ZipStore

from dtrace._data import hdf5, zarr_arrays
from dtrace._data.columns import Witness
from dtrace._data.errors import StoreError, StoreNotFoundError
from dtrace._data.hdf5 import FileWitness, Hdf5Node
from dtrace._data.location import Location
from dtrace._data.signatures import zipped_root


def open_node(location: Location) -> Any:
    """Open an array or group for reading. Never creates one."""
    if hdf5.is_hdf5_file(location):
        return hdf5.open_file(location)
    if not location.is_local and location.url.lower().endswith(".zip"):
        raise StoreError(f"{location} is zipped, so it must be a local file: download it first.")
    with location.guard("open"):
        try:
            if location.is_local and (inside := zipped_root(location.url)) is not None:
                return _open_zarr(ZipStore(location.url, mode="r"), inside or None, None)
            return _open_zarr(location.url, None, location.options or None)
        except (FileNotFoundError, NotADirectoryError, GroupNotFoundError, NodeNotFoundError):
            pass
    raise StoreNotFoundError(
        f"There is no dtrace store, zarr array, zarr group or HDF5 file at {location}."
    )


def portable(node: Any) -> Any:
    """Return a handle, which holds in any process, on an array or group that the user opened."""
    is_zarr = isinstance(node, zarr.Array | zarr.Group)
    return zarr_arrays.anchored(node) if is_zarr else hdf5.reopened(node)


def is_array(node: Any) -> bool:
    return node.dtype is not None if isinstance(node, Hdf5Node) else isinstance(node, zarr.Array)


def is_in_memory(node: Any) -> bool:
    return not isinstance(node, Hdf5Node) and zarr_arrays.is_in_memory(node)


def locate(node: Any) -> Location:
    return node.location if isinstance(node, Hdf5Node) else zarr_arrays.locate(node)


def guarded(array: Any, fills_missing: bool) -> Any:
    """Return something whose `read` raises StoreError for damage, and whose `array` this is."""
    return array if isinstance(array, Hdf5Node) else zarr_arrays.GuardedArray(array, fills_missing)


def witness(array: Any) -> Witness:
    if isinstance(array, Hdf5Node):
        return FileWitness.of(array.file)
    return zarr_arrays.ArrayWitness.of(array)


def _open_zarr(store: Any, path: str | None, options: dict[str, Any] | None) -> Any:
    try:
        return zarr.open_array(store, path=path or "", mode="r", storage_options=options)
    except (FileNotFoundError, ValueError):
        # Consolidated metadata can be stale, and would then describe other arrays.
        return zarr.open_group(
            store, path=path, mode="r", storage_options=options, use_consolidated=False
        )
