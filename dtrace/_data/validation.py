"""Turn raw blocks of rows into the arrays that `Rows` promises, or say which row is bad.

Nothing here writes to its input, and a block already in the right form is not copied.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.containers.imports import if_imported
from dtrace._data.errors import DataError, NotNumericError
from dtrace._data.rows import Form

# Fixed-width text sorts several times faster than objects, but one long label widens every row.
_WIDEST_FIXED_TEXT = 64
_FAMILIES = dict.fromkeys("OUT", "text") | {"S": "bytes", "M": "times", "m": "durations"}


def is_pandas(value: Any) -> bool:
    """Tell a pandas table or column, without importing pandas for those who do not use it."""
    pandas = if_imported("pandas")
    return pandas is not None and isinstance(
        value,
        pandas.DataFrame | pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray,
    )


def is_real(dtype: np.dtype) -> bool:
    """Tell a type of real numbers. NumPy knows nothing of bfloat16 and the others of ml_dtypes."""
    return dtype.kind in "biuf" or (dtype.type.__module__ == "ml_dtypes" and dtype.kind == "V")


def family_of(dtype: np.dtype) -> str:
    """Return a word for what a type holds. Types with different words cannot be mixed."""
    return _FAMILIES.get(dtype.kind, "numbers")


def float_type(dtype: np.dtype) -> np.dtype:
    """Return float32 if it holds every value of this type exactly, and otherwise float64."""
    is_exact = is_real(dtype) and np.can_cast(dtype, np.float32)
    return np.dtype(np.float32 if is_exact else np.float64)


def narrow_type(dtype: np.dtype) -> np.dtype:
    """Return the type of one or two bytes in which features may be kept, or else `float_type`."""
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    native = dtype.newbyteorder("=") if dtype.kind in "iuf" else dtype
    return native if native in (np.float16, np.int8, np.uint8) else float_type(dtype)


def as_features(block: Any, dtype: np.dtype, start: int) -> Any:
    """Return a block as a C-ordered array, or a canonical CSR array, of the given type."""
    if sparse.issparse(block):
        return _as_canonical(block, dtype)
    if is_pandas(block):
        if all(isinstance(each, np.dtype) and each.kind in "biuf" for each in block.dtypes):
            block = block.to_numpy(dtype=dtype)
        else:
            block = _frame_to_floats(block, dtype, start)
    return _to_floats(block, dtype, "X", start)


def check_finite(
    block: Any, name: str, start: int, names: np.ndarray | None = None, *, allows_nan: bool = False
) -> None:
    """Raise DataError at the first NaN or infinity of a block of numbers."""
    values = block.data if sparse.issparse(block) else block
    if values.dtype.kind != "f":
        return
    with np.errstate(over="ignore", invalid="ignore"):
        # A sum allocates nothing, and is nearly always the answer. In float16 it would overflow.
        if values.dtype != np.float16 and np.isfinite(values.sum()):
            return
    is_fine = (~np.isinf(values) if allows_nan else np.isfinite(values)).ravel()
    first = int(is_fine.argmin())
    if is_fine[first]:
        return
    row, column = position_of(block, first)
    what = "NaN (a missing value)" if np.isnan(values.flat[first]) else "infinity"
    place = f"row {start + row}"
    if block.ndim == 2:
        place += f", column {column if names is None else repr(names[column])}"
    message = f"{name} contains {what} at {place}."
    if name == "y" and block.ndim == 2 and np.isnan(values.flat[first]):
        message += ' To fit only the entries that were measured, set missing_targets="ignore".'
    raise DataError(message, start + row)


def position_of(block: Any, entry: int) -> tuple[int, int]:
    """Return the row and column of an entry of a flattened array, or of a CSR array's data."""
    if sparse.issparse(block):
        return int(np.searchsorted(block.indptr, entry, "right")) - 1, int(block.indices[entry])
    return divmod(entry, block.size // len(block))


def as_targets(block: Any, start: int, form: Form) -> Any:
    """Return y as `as_labels` does or, if the reader takes them, with gaps or as a CSR array."""
    if sparse.issparse(block) and form.sparse_targets:
        values = _as_canonical(block, block.dtype)
    else:
        values = block.toarray() if sparse.issparse(block) else _unmasked(block)
        if values.ndim == 2 or form.missing_targets:
            values = gaps_as_nan(values)
        if values.dtype.kind != "f":
            return as_labels(values, "y", start)
    check_finite(values, "y", start, allows_nan=form.missing_targets)
    return values


def gaps_as_nan(values: np.ndarray) -> np.ndarray:
    """Return objects that are numbers, some of them missing, as floats; anything else as it is."""
    if values.dtype.kind != "O":
        return values
    present = [item for item in values.flat if not _is_missing(item)]
    if len(present) == values.size or not _all_are(map(type, present), numbers.Real | np.bool_):
        return values
    floats = [np.nan if _is_missing(item) else item for item in values.flat]
    return np.array(floats, float).reshape(values.shape)


def as_labels(block: Any, name: str, start: int) -> np.ndarray:
    """Return targets or tasks as a dense array of numbers, booleans, times or text."""
    values = block.toarray() if sparse.issparse(block) else _unmasked(block)
    if values.dtype.kind in "OT":
        values = _from_objects(values, name, start)
    if values.dtype.kind == "f":
        check_finite(values, name, start)
    elif values.dtype.kind in "mM" and np.isnat(values).any():
        raise _missing_label(name, start + int(np.argwhere(np.isnat(values))[0, 0]))
    return values


def missing_entries(block: Any) -> np.ndarray:
    """Return whether each entry of a vector is masked, None or NaN."""
    return np.array([_is_missing(item) for item in _unmasked(block).tolist()], bool)


def as_weights(block: Any, start: int) -> np.ndarray:
    """Return sample weights as finite float64 values, none negative."""
    if is_pandas(block):
        block = block.to_numpy(dtype=object, na_value=None) if block.isna().any() else block
    weight = _to_floats(block, np.dtype(np.float64), "sample_weight", start)
    negative = np.flatnonzero(weight < 0)
    if negative.size == 0:
        check_finite(weight, "sample_weight", start)
        return weight
    first = int(negative[0])
    if first:
        check_finite(weight[:first], "sample_weight", start)
    row = start + first
    raise DataError(f"sample_weight is negative ({weight[first]:g}) at row {row}.", row)


def as_offsets(block: Any, start: int) -> np.ndarray:
    """Return offsets as dense, finite floats."""
    values = block.toarray() if sparse.issparse(block) else _unmasked(block)
    offset = _to_floats(values, float_type(values.dtype), "offset", start)
    try:
        check_finite(offset, "offset", start)
    except DataError as error:
        if np.isneginf(offset[(error.row or 0) - start]).any():
            remedy = "If it is the logarithm of an exposure of zero, leave that row out."
            raise DataError(f"{error} {remedy}", error.row) from None
        raise
    return offset


def compact_text(values: np.ndarray) -> np.ndarray:
    """Return an object array of str as fixed-width text, where that is small and loses nothing."""
    texts = values.ravel().tolist()
    # Fixed-width text drops trailing NUL characters.
    if max(map(len, texts), default=0) > _WIDEST_FIXED_TEXT or "\0" in "".join(texts):
        return values
    return values.astype(str)


def csr_view(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Any:
    """Return a CSR array over these arrays; SciPy's constructor would copy small views."""
    if indices.dtype != np.int32 or indptr[-1] > np.iinfo(np.int32).max:
        indices = indices.astype(np.int64, copy=False)
    matrix = sparse.csr_array((len(indptr) - 1, width))
    matrix.data, matrix.indices = data, indices
    matrix.indptr = indptr.astype(indices.dtype, copy=False)
    return matrix


def _as_canonical(block: Any, dtype: np.dtype) -> Any:
    block = block.tocsr()
    data = block.data.astype(dtype, copy=False)
    matrix = csr_view(data, block.indices, block.indptr, block.shape[1])
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _unmasked(block: Any) -> np.ndarray:
    """Return a plain array in which masked entries are missing, not whatever lay beneath."""
    if not np.ma.isMaskedArray(block) or not np.ma.is_masked(block):
        values = np.asarray(block)
        is_foreign = values.dtype.kind == "V" and is_real(values.dtype)
        return values.astype(np.float32) if is_foreign else values
    values = np.asarray(block).astype(object)
    values[np.ma.getmaskarray(block)] = None
    return values


def _to_floats(block: Any, dtype: np.dtype, name: str, start: int) -> np.ndarray:
    values = _unmasked(block)
    if values.dtype.kind == "c":
        raise DataError(f"Complex data not supported, but {name} is complex.", start)
    try:
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(values, dtype=dtype)
    except (TypeError, ValueError, OverflowError):
        return _to_floats_one_by_one(values, dtype, name, start)


def _to_floats_one_by_one(values: np.ndarray, dtype: np.dtype, name: str, start: int) -> np.ndarray:
    result = np.empty(values.shape, dtype)
    for index, value in np.ndenumerate(values):
        try:
            result[index] = np.nan if _is_missing(value) else float(value)
        except (TypeError, ValueError, OverflowError) as error:
            row = start + index[0]
            place = f"row {row}" + "".join(f", column {column}" for column in index[1:])
            raise NotNumericError(f"{name} is not a number at {place}: {error}", row) from None
    return result


def _frame_to_floats(frame: Any, dtype: np.dtype, start: int) -> np.ndarray:
    result = np.empty(frame.shape, dtype)
    for position, (label, column) in enumerate(frame.items()):
        result[:, position] = _to_floats(column, dtype, f"Column {label!r} of X", start)
    return result


def _is_missing(value: Any) -> bool:
    pandas = if_imported("pandas")
    if value is None or (pandas is not None and (value is pandas.NA or value is pandas.NaT)):
        return True
    return isinstance(value, float | np.floating) and bool(np.isnan(value))


def _missing_label(name: str, row: int) -> DataError:
    return DataError(f"{name} has a missing value (None or NaN) at row {row}.", row)


def _all_are(types: Iterable[type], wanted: Any) -> bool:
    return all(issubclass(each, wanted) for each in types)


def _from_objects(values: np.ndarray, name: str, start: int) -> np.ndarray:
    """Give objects the one type that they share. Text stays as objects, as pandas has it."""
    items = values.ravel().tolist()
    types = set(map(type, items))
    if _all_are(types, str):
        return values.astype(object, copy=False)
    width = len(items) // len(values)
    for position, item in enumerate(items):
        if _is_missing(item):
            raise _missing_label(name, start + position // width)
    if _all_are(types, numbers.Real | np.bool_) or _all_are(types, bytes):
        typed = np.array(items).reshape(values.shape)
        is_rounded = _all_are(types, numbers.Integral) and typed.dtype.kind == "f"
        if typed.dtype.kind != "O" and not is_rounded:
            return typed
    first = items[0]
    family = str if isinstance(first, str) else numbers.Real | np.bool_
    position = next((at for at, item in enumerate(items) if not isinstance(item, family)), 0)
    row = start + position // width
    raise DataError(
        f"Unknown label type: {name} must be all text, or all numbers of at most 64 bits, but has "
        f"{items[position]!r:.60} ({type(items[position]).__name__}) at row {row}"
        + (f" after {first!r:.60} ({type(first).__name__})." if position else "."),
        row,
    )
