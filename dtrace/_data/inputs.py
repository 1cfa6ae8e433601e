"""Make a `Dataset` of whatever a user passes to `fit`, `predict` or `write_dataset`."""

import numbers
import os
import re
from typing import Any

import numpy as np

from dtrace._data.cells.members import Cells, LiveCells, is_anndata
from dtrace._data.columns import Column
from dtrace._data.containers import polars_frames
from dtrace._data.containers.embedded import unnested
from dtrace._data.containers.imports import if_imported
from dtrace._data.containers.memory import memory_column, not_understood
from dtrace._data.containers.names import check_offset_order, column_labels
from dtrace._data.dataset import Dataset
from dtrace._data.errors import DataError, NotNumericError
from dtrace._data.rows import Form
from dtrace._data.splitting import check_chunk_rows
from dtrace._data.validation import is_real

#: SciPy's 32-bit indices reach this far, and no model that wide would fit in memory.
MAX_FEATURES = 2**31 - 1
#: The attribute of a data set that says how it is read. See preprocessing.py.
PREPROCESSING = "preprocessing"
#: Its keys for the columns of `obs` that gave these members.
REMEMBERED_AS = {"y": "target", "task": "task", "offset": "offset"}

_NUMERIC = ("sample_weight", "offset")
_MATRICES = ("X", "y", "offset")
_STORE_NAME = re.compile(r"\.(zarr|zip|h5ad|h5|hdf5)/?$|^\S+://\S+$")
_NAMES_BY_KIND = {"memory": "in memory", "lazy": "from Dask", "stored": "on disk"}


def from_arrays(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    task: Any = None,
    *,
    offset: Any = None,
    chunk_rows: int | None = None,
) -> Dataset:
    """Check the shapes of the arrays and cut them into chunks. Values are checked on loading.

    If X is a Dataset, the other arrays fill in what it lacks. With an AnnData,
    they may be the names of columns of its `obs`.
    """
    check_chunk_rows(chunk_rows)
    X = live_dataset(X) if is_anndata(X) else X
    base = X if isinstance(X, Dataset) else None
    given = {"y": y, "sample_weight": sample_weight, "task": task, "offset": offset}
    given = {name: values for name, values in given.items() if values is not None}
    if base is not None and not given and chunk_rows is None:
        return base
    if base is not None and (twice := [name for name in given if name in base._columns]):
        raise ValueError(f"{twice[0]} was given twice: {base!r} has its own.")
    constants = {role: given.pop(role) for role in _NUMERIC if _is_number(given.get(role))}
    cells = None if base is None else base._cells
    named = {role: name for role, name in given.items() if cells and isinstance(name, str)}
    given = {role: values for role, values in given.items() if role not in named}
    columns = _as_columns({"X": X} | given) if base is None else base._columns | _as_columns(given)
    for role, value in constants.items():
        columns[role] = memory_column(np.broadcast_to(float(value), columns["X"].shape[:1]), role)
    if base is None:
        return build_dataset(columns, _NAMES_BY_KIND[columns["X"].kind], chunk_rows)
    if base._id_column is not None:
        columns["id"] = base._id_column
    attributes = base._attributes
    if cells is not None and named:
        columns |= {role: cells.annotation(name, role) for role, name in named.items()}
        settings = {key: named[role] for role, key in REMEMBERED_AS.items() if role in named}
        attributes = attributes | {PREPROCESSING: attributes.get(PREPROCESSING, {}) | settings}
    return build_dataset(columns, base._name, chunk_rows, attributes, base._form)


def is_sources(X: Any) -> bool:
    """Whether X lists data sets, or the paths or URLs of stores, and not rows or sentences."""
    return isinstance(X, list | tuple) and bool(X) and all(map(_is_source, X))


def _is_source(item: Any) -> bool:
    if isinstance(item, str):
        return bool(_STORE_NAME.search(item)) or os.path.lexists(item)
    return isinstance(item, Dataset | os.PathLike) or is_anndata(item)


def live_dataset(anndata: Any, layer: str | None = None) -> Dataset:
    return cells_dataset(LiveCells(anndata, lone_column), layer)


def cells_dataset(cells: Cells, layer: str | None) -> Dataset:
    """Return a layer of an AnnData, by default X, with the cells' names as its identifiers."""
    columns = {"X": cells.features(layer or "X"), "id": cells.index("obs")}
    settings = {} if layer is None else {"layer": cells.matrix_path(layer)}
    return build_dataset(columns, cells.name, attributes={PREPROCESSING: settings})


def is_zarr(value: Any) -> bool:
    zarr = if_imported("zarr")
    return zarr is not None and isinstance(value, zarr.Array | zarr.Group)


def is_h5py(value: Any) -> bool:
    h5py = if_imported("h5py")
    return h5py is not None and isinstance(value, h5py.Dataset | h5py.Group)


def build_dataset(
    columns: dict[str, Column],
    name: str,
    chunk_rows: int | None = None,
    attributes: dict[str, Any] | None = None,
    form: Form | None = None,
) -> Dataset:
    """Check that columns belong together, and choose their chunks."""
    features = columns["X"]
    _check_features(features)
    n_rows = features.shape[0]
    for role, column in columns.items():
        if role != "X":
            _check_companion(column, role, n_rows)
    if "y" in columns and "offset" in columns:
        check_offset_order(columns["offset"].names, columns["y"].names, "columns of y")
    return Dataset(columns, name, chunk_rows, attributes, form)


def lone_column(values: Any, name: str) -> Column:
    return _as_columns({name: values})[name]


def _as_columns(arrays: dict[str, Any]) -> dict[str, Column]:
    collected = polars_frames.unpacked(arrays)
    if (matrix := unnested(arrays.get("X"))) is not None:
        collected["X"] = matrix
    arrays = arrays | {name: values for name, (values, _) in collected.items()}
    labels = {name: column_labels(each) for name, each in arrays.items() if name in _MATRICES}
    labels |= {name: names for name, (_, names) in collected.items() if names is not None}
    arrays = {name: _unwrapped(values) for name, values in arrays.items()}
    lazy = {name: values for name, values in arrays.items() if _is_dask(values)}
    columns: dict[str, Column] = {}
    if lazy:
        from dtrace._data.containers.lazy import lazy_columns

        columns = lazy_columns(lazy)
    columns = {name: columns.get(name) or _as_column(each, name) for name, each in arrays.items()}
    for name, found in labels.items():
        if found is not None:
            columns[name].names = found
    return columns


def _unwrapped(values: Any) -> Any:
    """Return the array inside an xarray DataArray, or the group behind AnnData's backed matrix."""
    xarray, anndata = if_imported("xarray"), if_imported("anndata.abc")
    if anndata is not None and isinstance(values, anndata.CSRDataset | anndata.CSCDataset):
        return values.group
    return values.data if xarray is not None and isinstance(values, xarray.DataArray) else values


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real)


def _is_dask(values: Any) -> bool:
    return hasattr(type(values), "to_delayed") and hasattr(type(values), "ndim")


def _as_column(values: Any, name: str) -> Column:
    if values is None:
        raise TypeError(f"{name} must be an array, a data frame or a Dataset, not None.")
    if isinstance(values, str | os.PathLike):
        raise TypeError(
            f"{name} must be an array, not text or a path. "
            "To read a store or an .h5ad file, pass dtrace.open_dataset(path) as X. "
            "A model of text takes a list of sentences."
        )
    if isinstance(values, Dataset):
        raise TypeError(f"A Dataset can only be passed as X, not as {name}.")
    if hasattr(type(values), "__dask_graph__"):
        raise TypeError(not_understood(values, name))
    if is_zarr(values) or is_h5py(values):
        from dtrace._data.foreign.encodings import node_column
        from dtrace._data.foreign.nodes import portable

        return node_column(portable(values), name)
    return memory_column(values, name)


def _check_features(column: Column) -> None:
    # scikit-learn's estimator checks, and so its users, look for these words.
    shape = column.shape
    if len(shape) < 2:
        found = "1D array" if shape else "scalar"
        raise DataError(
            f"Expected a 2D array for X, got a {found} of shape {shape}. Reshape your data with "
            "X.reshape(-1, 1) if it has one feature, or X.reshape(1, -1) if it is one row."
        )
    if len(shape) > 2:
        raise DataError(
            f"Expected a 2D array for X, got shape {shape}. "
            "Reshape your data with X.reshape(len(X), -1) to flatten each row."
        )
    if shape[0] == 0:
        raise DataError(
            f"X has no rows: 0 sample(s) (shape={shape}) while a minimum of 1 is required."
        )
    if shape[1] == 0:
        raise DataError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if shape[1] > MAX_FEATURES:
        raise DataError(f"X has {shape[1]:,} features, and the limit is {MAX_FEATURES:,}.")
    _check_type(column, "X", must_be_numbers=True)


def _check_companion(column: Column, name: str, n_rows: int) -> None:
    shape = column.shape
    if name in _MATRICES and (len(shape) not in (1, 2) or 0 in shape[1:]):
        raise DataError(f"{name} must be a vector or a matrix with columns, but has shape {shape}.")
    if name not in _MATRICES and len(shape) != 1:
        raise DataError(f"{name} must be a 1D array of shape ({n_rows},), but has shape {shape}.")
    if shape[0] != n_rows:
        raise DataError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows but {name} has "
            f"{shape[0]}, so their lengths differ from row {min(n_rows, shape[0])} on.",
            min(n_rows, shape[0]),
        )
    _check_type(column, name, must_be_numbers=name in _NUMERIC)


def _check_type(column: Column, name: str, *, must_be_numbers: bool) -> None:
    kind = column.dtype.kind
    if kind == "c":
        raise DataError(f"Complex data not supported, but {name} is {column.dtype}.")
    if is_real(column.dtype):
        return
    if column.dtype == "V2":
        raise NotNumericError(
            f"{name} holds records of two bytes, which is how NumPy loads bfloat16. If they are, "
            f"pass {name}.view(ml_dtypes.bfloat16)."
        )
    if must_be_numbers and kind != "O":
        found = "strings" if kind in "SUT" else f"{column.dtype} values"
        raise NotNumericError(f"{name} holds {found}. Convert it to numbers first.")
    if kind == "V":
        raise DataError(f"Unknown label type: {name} holds records of type {column.dtype}.")
