"""Open a store, whoever wrote it."""

from collections.abc import Mapping
from typing import Any

from dtrace._data.dataset import Dataset
from dtrace._data.errors import StoreNotFoundError
from dtrace._data.location import Location
from dtrace._data.manifest import find_manifest
from dtrace._data.store import open_store


def open_dataset(path: Any, *, storage_options: Mapping[str, Any] | None = None) -> Dataset:
    """Open a zarr store as a data set, without reading its rows."""
    location = Location.of(path, storage_options)
    manifest = find_manifest(location)
    if manifest is None:
        raise StoreNotFoundError(f"There is no dtrace store at {location}.")
    return open_store(location, manifest)
