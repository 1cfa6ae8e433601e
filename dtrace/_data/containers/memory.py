"""Columns over what is already in memory: NumPy, SciPy and pandas objects, and lists."""

import hashlib
import json
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.columns import Column, Piece
from dtrace._data.containers.imports import if_imported
from dtrace._data.errors import DataError, NotNumericError
from dtrace._data.validation import as_labels, csr_view, gaps_as_nan, is_pandas

_HASHED_AT_ONCE = 1 << 20  # Values. Bounds the copy made of an array that is not C-ordered.


@dataclass(frozen=True, eq=False, repr=False)
class MemoryPiece(Piece):
    """A view of some rows. Pickling a view copies those rows alone."""

    block: Any

    def read(self, *computed: Any) -> Any:
        return self.block


class MemoryColumn(Column):
    """An array, CSR array or data frame, which is cut into views and never changed."""

    kind = "memory"

    def __init__(self, values: Any, dtype: np.dtype, names: np.ndarray | None = None) -> None:
        self._values = values
        self.shape = tuple(values.shape)
        self.dtype = dtype
        self.is_sparse = sparse.issparse(values)
        self.names = names

    def piece(self, start: int, stop: int) -> Piece:
        return MemoryPiece(take_rows(self._values, start, stop))

    def count_values(self, start: int, stop: int) -> int:
        if self.is_sparse:
            return int(self._values.indptr[stop] - self._values.indptr[start])
        return super().count_values(start, stop)

    def fingerprint(self) -> str:
        step = max(
            1, _HASHED_AT_ONCE * self.shape[0] // max(1, self.count_values(0, self.shape[0]))
        )
        digest = hashlib.sha256()
        for start in range(0, self.shape[0], step):
            block = take_rows(self._values, start, min(start + step, self.shape[0]))
            digest.update(hash_block(block).encode())
        return digest.hexdigest()


def memory_column(values: Any, name: str) -> MemoryColumn:
    """Wrap anything array-like that was given as the argument `name`."""
    names = column_names(values) if name == "X" else None
    if is_pandas(values) and values.ndim == 2:
        if _is_sparse_frame(values):
            values = values.sparse.to_coo()
        elif name == "X":
            return MemoryColumn(values, frame_type(values), names)
    values = _from_other_libraries(values, name)
    if sparse.issparse(values):
        values = _as_csr(values, name)
    elif not np.ma.isMaskedArray(values):
        values = _as_array(values, name)
        if name == "y" and values.ndim == 2:
            values = gaps_as_nan(values)
        if (
            name in ("y", "task", "id")
            and values.dtype.kind in "OT"
            and values.ndim
            and values.size
        ):
            # As a whole, so that every chunk agrees on what type the objects have.
            values = as_labels(values, name, 0)
    return MemoryColumn(values, values.dtype, names)


def take_rows(values: Any, start: int, stop: int) -> Any:
    """Return a view of consecutive rows."""
    if sparse.issparse(values):
        values = values.tocsr()
        first, last = values.indptr[start], values.indptr[stop]
        indptr = values.indptr[start : stop + 1] - first
        return csr_view(
            values.data[first:last], values.indices[first:last], indptr, values.shape[1]
        )
    return values.iloc[start:stop] if hasattr(values, "iloc") else values[start:stop]


def hash_block(block: Any) -> str:
    """Return a digest of a block's values that does not depend on the process."""
    if sparse.issparse(block):
        block = block.tocsr()
        arrays = [block.data, block.indices.astype(np.int64), block.indptr.astype(np.int64)]
    else:
        arrays = [np.asarray(block)]
    digest = hashlib.sha256(repr(block.shape).encode())
    for array in arrays:
        if array.dtype.kind in "OTU":
            digest.update(json.dumps(array.tolist(), default=repr).encode())
        else:
            digest.update(array.dtype.str.encode())
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def column_names(table: Any) -> np.ndarray | None:
    """Return a table's column names if they are text, by scikit-learn's rule."""
    is_arrow = hasattr(type(table), "column_names")
    if not is_arrow and not hasattr(type(table), "columns"):
        return None
    names = list(table.column_names if is_arrow else table.columns)
    is_text = [isinstance(name, str) for name in names]
    if not any(is_text):
        return None
    if not all(is_text):
        raise TypeError(
            "Feature names are only supported if all input features have string names, but X has "
            f"the column {names[is_text.index(False)]!r}. Use X.columns = X.columns.astype(str)."
        )
    return np.array([str(name) for name in names], dtype=object)


def frame_type(frame: Any) -> np.dtype:
    """Return the type that holds all of a data frame's columns, refusing text and times."""
    types = set()
    for label, dtype in zip(frame.columns, frame.dtypes, strict=True):
        plain = dtype.categories.dtype if dtype.name == "category" else dtype
        plain = getattr(plain, "subtype", plain)
        is_object = isinstance(plain, np.dtype) and plain.kind == "O" and dtype.name != "category"
        if plain.kind in "biufc":
            types.add(np.dtype(getattr(plain, "numpy_dtype", plain)))
        elif is_object or "decimal" in plain.name:
            types.add(np.dtype(np.float64))
        else:
            raise NotNumericError(
                f"Column {label!r} of X holds {dtype.name} values, not numbers. "
                "Drop it or encode it, with pandas.get_dummies for example."
            )
    return np.result_type(np.bool_, *types)


def check_csr(indices: np.ndarray, indptr: np.ndarray, width: int, name: str) -> None:
    """Refuse index arrays on which SciPy's products would read out of bounds."""
    if indptr[0] != 0 or indptr[-1] > len(indices) or (np.diff(indptr) < 0).any():
        raise DataError(f"{name} is not a valid sparse matrix: its row offsets are out of order.")
    used = indices[: indptr[-1]]
    if used.size and not 0 <= used.min() <= used.max() < width:
        raise DataError(
            f"{name} is not a valid sparse matrix: a column is outside 0 to {width - 1}."
        )


def _is_sparse_frame(frame: Any) -> bool:
    return frame.shape[1] > 0 and all(
        dtype.name.startswith("Sparse") and dtype.fill_value == 0 for dtype in frame.dtypes
    )


def _from_other_libraries(values: Any, name: str) -> Any:
    """Convert the arrays of pydata's sparse and of PyTorch, which `numpy.asarray` may refuse."""
    pydata, torch = if_imported("sparse"), if_imported("torch")
    if pydata and hasattr(pydata, "SparseArray") and isinstance(values, pydata.SparseArray):
        if values.ndim == 1:
            return values.todense()
        if values.ndim != 2 or values.fill_value != 0:
            raise DataError(
                f"{name} must be a sparse matrix whose absent entries are 0, but has shape "
                f"{values.shape} and the fill value {values.fill_value}."
            )
        return values.asformat("coo").tocsr()
    if torch is not None and isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return values.float() if values.dtype == torch.bfloat16 else values
    return values


def _as_csr(matrix: Any, name: str) -> Any:
    if matrix.ndim != 2:
        return matrix.toarray() if matrix.ndim == 1 else matrix
    matrix = matrix.tocsr()
    check_csr(matrix.indices, matrix.indptr, matrix.shape[1], name)
    return matrix


def _as_array(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"{name} is not a rectangular array: {error}") from None
    except (TypeError, RuntimeError, NotImplementedError) as error:
        raise TypeError(f"{not_understood(values, name)} Converting it gave: {error}") from None
    if array.dtype.kind == "O" and not array.ndim and not isinstance(array.item(), numbers.Number):
        raise TypeError(not_understood(values, name))
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        # NumPy would turn the 1 or the NaN in a list of text into "1" or "nan".
        objects = np.array(values, dtype=object)
        if not all(isinstance(item, str | bytes) for item in objects.flat):
            return objects
    return array


def not_understood(values: Any, name: str) -> str:
    kind = type(values)
    package = kind.__module__.partition(".")[0]
    if isinstance(values, Mapping):
        remedy = "Pass one of its arrays, or a pandas.DataFrame of them all"
    elif isinstance(values, Iterator):
        remedy = "Training reads the rows many times, so pass a list, or save them to a file"
    elif (package, kind.__name__) == ("anndata", "Raw"):
        remedy = 'Pass dtrace.open_dataset(adata, layer="raw")'
    elif package == "pyarrow":
        remedy = "Pass a pyarrow.Table, or dask.dataframe.read_parquet(path) for large files"
    else:
        remedy = (
            "Pass a NumPy array, a SciPy sparse matrix, a pandas or polars frame, a Dask "
            "collection, a zarr or h5py array, an AnnData, or dtrace.open_dataset(path)"
        )
    shown = kind.__name__ if package == "builtins" else f"{package}.{kind.__name__}"
    return f"{name} is of type {shown}, which dtrace cannot read as an array. {remedy}."
