"""pandas and Arrow columns that hold a whole embedding in each cell, as Parquet files give them."""

from typing import Any

import numpy as np

from dtrace._data.containers.imports import if_imported
from dtrace._data.errors import DataError, NotNumericError
from dtrace._data.validation import is_pandas


def unnested(X: Any) -> tuple[np.ndarray, np.ndarray | None] | None:
    """Return a matrix and its names if X has such a column. A column v becomes v.0, v.1, ..."""
    columns = _columns_if_nested(X)
    if columns is None:
        return None
    blocks, names = [], []
    for name, cells in columns:
        if _is_nested(cells):
            blocks.append(_stacked(name, cells))
            names += [f"{name}.{at}" for at in range(blocks[-1].shape[1])]
        else:
            blocks.append(_numbers(name, cells)[:, None])
            names.append(name)
    is_named = all(isinstance(name, str) for name, _ in columns)
    return np.hstack(blocks), np.array(names, dtype=object) if is_named else None


def _columns_if_nested(X: Any) -> list[tuple[Any, np.ndarray]] | None:
    arrow = if_imported("pyarrow")
    if arrow is not None and isinstance(X, arrow.Table):
        if not X.num_rows or not any(map(arrow.types.is_nested, X.schema.types)):
            return None
        return [(name, each.to_numpy()) for name, each in zip(X.column_names, X, strict=True)]
    if not is_pandas(X) or not hasattr(X, "iloc") or not len(X):
        return None
    frame = X.to_frame() if X.ndim == 1 else X
    objects = (at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "O")
    if not any(_is_nested(frame.iloc[:1, at].to_numpy()) for at in objects):
        return None
    return [(name, column.to_numpy()) for name, column in frame.items()]


def _is_nested(cells: np.ndarray) -> bool:
    return np.ndim(cells[0]) == 1


def _stacked(name: Any, cells: np.ndarray) -> np.ndarray:
    width = len(cells[0])
    for row, cell in enumerate(cells):
        if np.shape(cell) != (width,):
            raise DataError(
                f"Column {name!r} of X has no list of {width} values at row {row}: "
                "its lists must all have one length.",
                row,
            )
    return _numbers(name, np.stack(list(cells)))


def _numbers(name: Any, values: np.ndarray) -> np.ndarray:
    """Python's objects get the type that they share, with NaN for None."""
    if values.dtype.kind == "O":
        values = np.array([np.nan if each is None else each for each in values.flat]).reshape(
            values.shape
        )
    if values.dtype.kind not in "biuf":
        raise NotNumericError(f"Column {name!r} of X does not hold numbers. Drop it or encode it.")
    return values
