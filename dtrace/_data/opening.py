"""Open a store, an HDF5 file or an AnnData, whoever wrote it."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from dtrace._data.cells.members import is_anndata
from dtrace._data.cells.preprocessing import normalized
from dtrace._data.dataset import Dataset
from dtrace._data.inputs import from_arrays, is_h5py, is_sources, is_zarr, live_dataset
from dtrace._data.joining import concatenated
from dtrace._data.storage.destination import recover
from dtrace._data.storage.location import Location
from dtrace._data.store.manifest import find_manifest
from dtrace._data.store.reader import open_store


def as_dataset(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    task: Any = None,
    *,
    offset: Any = None,
    chunk_rows: int | None = None,
) -> Dataset:
    """`from_arrays`, where X may also be a list of stores."""
    X = open_dataset(X) if is_sources(X) else X
    return from_arrays(X, y, sample_weight, task, offset=offset, chunk_rows=chunk_rows)


def open_dataset(
    path: Any,
    *,
    X: str | None = None,
    y: str | None = None,
    sample_weight: str | None = None,
    task: str | None = None,
    offset: str | None = None,
    layer: str | None = None,
    normalize: float | None = None,
    log1p: bool | None = None,
    row_dimension: str | None = None,
    missing_chunks: Literal["error", "fill"] = "error",
    storage_options: Mapping[str, Any] | None = None,
) -> Dataset:
    """Open a zarr store, an HDF5 file or an AnnData as a data set, without reading its rows.

    A store from `write_dataset` needs only its path. The parameters that name members are for
    data that something else wrote.

    Parameters
    ----------
    path : str, path-like, AnnData, or an array or group of zarr or h5py
        A folder, a .zip, .h5ad or .h5 file, or an fsspec URL such as "s3://bucket/train.zarr".
        A list of them, or of Datasets, is one data set, and nothing is copied. Their features must
        agree, except that of AnnData the genes are kept that all have. Classes may differ, and so
        may the columns of y if they are named.
    X, y, sample_weight, task : str, optional
        The path of an array within the group or, for AnnData, the name of a column of `obs`.
        By default, the members with these very names are used, if there are any.
    offset : str, optional
        Likewise, numbers to add to the scores. A member is used for that only if it is named here.
    layer : str, optional
        For AnnData, the matrix to use in place of X: a key of `layers` or of `obsm`, or "raw".
    normalize : float, optional
        Scale each row to this sum as it is read.
    log1p : bool, optional
        Then take log(1 + x). A model remembers both steps, and repeats them on new data, unless
        that is opened with False for either, to say that it has had them.
    row_dimension : str, optional
        The named dimension along which rows lie. By default, the first that X shares with the rest.
    missing_chunks : {"error", "fill"}
        With "fill", an absent chunk is read as the array's fill value. zarr leaves out such chunks
        unless told otherwise, and HDF5 those never written, but one that was lost looks the same.
    storage_options : dict, optional
        Passed to fsspec. They reach the workers, but no message, log or saved model.
    """
    if layer is not None and X is not None:
        raise ValueError("X and layer both name the features: give one of them.")
    wanted = {"X": X or layer, "y": y, "sample_weight": sample_weight, "task": task}
    wanted |= {} if offset is None else {"offset": offset}
    for name, member in wanted.items():
        if not isinstance(member, str | None):
            raise TypeError(f"{name} must name an array in the store. Pass other values to fit.")
    if missing_chunks not in ("error", "fill"):
        raise ValueError(f'missing_chunks must be "error" or "fill", not {missing_chunks!r}.')

    paths = path if isinstance(path, list | tuple) else [path]
    has_urls = any(map(_is_url, paths))

    def opened(one: Any) -> Dataset:
        if isinstance(one, Dataset):
            if any(wanted.values()):
                raise ValueError(f"{one!r} is open already, so its members cannot be named.")
            return one
        if is_anndata(one):
            return from_arrays(
                live_dataset(one, wanted["X"]), y, sample_weight, task, offset=offset
            )
        options = storage_options if _is_url(one) or not has_urls else None
        return _open(one, wanted, row_dimension, missing_chunks == "fill", options)

    dataset, notes = concatenated([*map(opened, paths)])
    for note in notes:
        warnings.warn(f"open_dataset {note}.", stacklevel=2)
    return normalized(dataset, normalize, log1p)


def _open(
    path: Any,
    wanted: dict[str, str | None],
    row_dimension: str | None,
    fills_missing: bool,
    storage_options: Mapping[str, Any] | None,
) -> Dataset:
    is_node = is_zarr(path) or is_h5py(path)
    location = _locate(path) if is_node else Location.of(path, storage_options)
    recover(location)
    is_ours = not is_node or "dtrace" in path.attrs
    if is_ours and (manifest := find_manifest(location)) is not None:
        if row_dimension or any(member not in (None, name) for name, member in wanted.items()):
            raise ValueError(f"{location} is a dtrace store, which already names its members.")
        dataset = open_store(location, manifest)
        if "offset" in wanted and not dataset._has_offsets:
            raise ValueError(f"{location} was written without offsets.")
        return dataset

    # zarr is slow to import, and dtrace's own stores are read without it.
    from dtrace._data.foreign.finding import foreign_dataset
    from dtrace._data.foreign.nodes import open_node, portable

    root = portable(path) if is_node else open_node(location)
    return foreign_dataset(root, str(location), wanted, row_dimension, fills_missing)


def _is_url(path: Any) -> bool:
    return isinstance(path, str) and "://" in path


def _locate(node: Any) -> Location:
    from dtrace._data.foreign.nodes import locate, portable

    return locate(portable(node))
