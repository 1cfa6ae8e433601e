"""Open a store, whoever wrote it."""

from collections.abc import Mapping
from typing import Any, Literal

from dtrace._data.dataset import Dataset
from dtrace._data.inputs import build_dataset, is_zarr
from dtrace._data.location import Location
from dtrace._data.manifest import find_manifest
from dtrace._data.store import open_store


def open_dataset(
    path: Any,
    *,
    X: str | None = None,
    y: str | None = None,
    sample_weight: str | None = None,
    task: str | None = None,
    row_dimension: str | None = None,
    missing_chunks: Literal["error", "fill"] = "error",
    storage_options: Mapping[str, Any] | None = None,
) -> Dataset:
    """Open a zarr store as a data set, without reading its rows.

    A store from `write_dataset` needs only its path. The other parameters are for a zarr array or
    group, an xarray data set or an AnnData store that something else wrote.

    Parameters
    ----------
    path : str, path-like, zarr.Array or zarr.Group
        A folder, or an fsspec URL such as "s3://bucket/train.zarr".
    X, y, sample_weight, task : str, optional
        The path of an array within the group or, for AnnData, the name of a column of `obs`.
        By default, the members with these very names are used, if there are any.
    row_dimension : str, optional
        The named dimension along which rows lie. By default, the first that X shares with the rest.
    missing_chunks : {"error", "fill"}
        With "fill", an absent chunk is read as the array's fill value. zarr leaves out such chunks
        unless told otherwise, but a chunk that was lost looks just the same.
    storage_options : dict, optional
        Passed to fsspec. They reach the workers, but no message, log or saved model.
    """
    wanted = {"X": X, "y": y, "sample_weight": sample_weight, "task": task}
    for name, member in wanted.items():
        if not isinstance(member, str | None):
            raise TypeError(f"{name} must name an array in the store. Pass other values to fit.")
    if missing_chunks not in ("error", "fill"):
        raise ValueError(f'missing_chunks must be "error" or "fill", not {missing_chunks!r}.')

    location = _locate(path) if is_zarr(path) else Location.of(path, storage_options)
    is_ours = not is_zarr(path) or "dtrace" in path.attrs
    if is_ours and (manifest := find_manifest(location)) is not None:
        if row_dimension or any(member not in (None, name) for name, member in wanted.items()):
            raise ValueError(f"{location} is a dtrace store, which already names its members.")
        return open_store(location, manifest)

    # zarr is slow to import, and dtrace's own stores are read without it.
    from dtrace._data.foreign import foreign_columns, open_node
    from dtrace._data.zarr_arrays import anchored

    root = anchored(path) if is_zarr(path) else open_node(location)
    columns = foreign_columns(root, wanted, row_dimension, missing_chunks == "fill")
    return build_dataset(columns, str(location))


def _locate(node: Any) -> Location:
    from dtrace._data.zarr_arrays import anchored, locate

    return locate(anchored(node))
