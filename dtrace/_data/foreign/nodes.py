"""The arrays and groups of zarr and of HDF5, behind one set of functions."""

from typing import Any

import zarr
from zarr.errors import GroupNotFoundError, NodeNotFoundError, NodeTypeValidationError
from zarr.storage import ZipStore

from dtrace._data.errors import StoreError, StoreNotFoundError
from dtrace._data.foreign import hdf5, zarr_arrays
from dtrace._data.foreign.hdf5 import Hdf5Node
from dtrace._data.foreign.hdf5_arrays import Hdf5Array
from dtrace._data.foreign.hdf5_files import is_hdf5_file
from dtrace._data.foreign.signatures import zipped_root
from dtrace._data.storage.location import Location
from dtrace._data.storage.zarr_stores import RemoteStore


def open_node(location: Location) -> Any:
    """Open an array or group for reading. Never creates one."""
    if is_hdf5_file(location):
        return hdf5.open_file(location)
    if not location.is_local and location.url.lower().endswith(".zip"):
        raise StoreError(f"{location} is zipped, so it must be a local file: download it first.")
    with location.guard("open"):
        try:
            if location.is_local and (inside := zipped_root(location.url)) is not None:
                return _open_zarr(ZipStore(location.url, mode="r"), inside)
            return _open_zarr(location.url if location.is_local else RemoteStore.at(location))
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


def beside(array: Any, path: str) -> Any:
    """Return the zarr array at a path from another's group."""
    path = f"{array.path.rpartition('/')[0]}/{path}"
    with locate(array).guard("open"):
        return zarr.open_array(array.store, path=path, mode="r")


def guarded(array: Any, fills_missing: bool) -> Any:
    """Return something whose `read` raises StoreError for damage, with `array` and `witnesses`."""
    if isinstance(array, Hdf5Node):
        return Hdf5Array.of(array, fills_missing)
    return zarr_arrays.GuardedArray(array, fills_missing)


def _open_zarr(store: Any, path: str = "") -> Any:
    try:
        return zarr.open_array(store, path=path, mode="r")
    except (FileNotFoundError, NodeNotFoundError, NodeTypeValidationError):
        # Consolidated metadata can be stale, and would then describe other arrays.
        return zarr.open_group(store, path=path or None, mode="r", use_consolidated=False)
