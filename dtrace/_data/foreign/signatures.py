"""Telling a zarr store or an HDF5 file from other files, without the libraries that read them."""

import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from dtrace._data.errors import StoreError
from dtrace._data.foreign.hdf5_files import is_hdf5_file
from dtrace._data.storage.destination import recover
from dtrace._data.storage.location import Location

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def holds_arrays(path: str, storage_options: Mapping[str, Any]) -> bool:
    """Whether `open_dataset` is what should read the path."""
    if path.rstrip("/").lower().endswith((".zarr", ".zarr.zip")):
        return True
    location = Location.of(path, storage_options)
    if is_hdf5_file(location) or (location.is_local and zipped_root(location.url) is not None):
        return True
    recover(location)
    try:
        return any(map(location.has_file, ZARR_MARKS))
    except StoreError:  # Leave to read one file need not be leave to look for others.
        return False


def zipped_root(path: str) -> str | None:
    """Return the folder inside a zip file where a zarr store begins, or None if it has none."""
    if not Path(path).is_file() or not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        members = map(PurePosixPath, archive.namelist())
        roots = [member.parts[:-1] for member in members if member.name in ZARR_MARKS]
    roots.sort(key=len)
    return "/".join(roots[0]) if roots else None
