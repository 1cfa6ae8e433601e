"""polars' lazy frames, and its columns of embeddings, as NumPy arrays."""

import sys
import tempfile
from typing import Any

import numpy as np

from dtrace._data.containers.imports import if_imported
from dtrace._data.errors import DataError, NotNumericError

Named = tuple[Any, np.ndarray | None]


def unpacked(arrays: dict[str, Any]) -> dict[str, Named]:
    """Return the values and feature names of those arguments that NumPy cannot take as they are.

    A lazy X is streamed once into a temporary file, which is mapped. All the lazy frames run as
    one query, so that they share a join or a grouping, whose order of rows may vary.
    """
    polars = if_imported("polars")
    if polars is None:
        return {}
    found: dict[str, Named] = {}
    queries = {name: each for name, each in arrays.items() if isinstance(each, polars.LazyFrame)}
    X: Any = arrays.get("X")
    if "X" in queries:
        if not hasattr(X, "sink_batches"):
            raise TypeError("A LazyFrame needs polars 1.35 or later. Upgrade, or pass X.collect().")
        spool = _Spool(X.collect_schema())
        queries["X"] = X.sink_batches(spool.append, lazy=True)
    elif isinstance(X, polars.DataFrame | polars.Series):
        frame = polars.DataFrame(X)
        if any(dtype.is_nested() for dtype in frame.dtypes):
            found["X"] = _as_matrix(frame, _common_type(frame.schema), 0)
    frames = polars.collect_all(queries.values(), engine="streaming") if queries else []
    for name, frame in zip(queries, frames, strict=True):
        if name == "X":
            found[name] = spool.finish()
        else:
            found[name] = (frame.to_series() if frame.width == 1 else frame), None
    return found


class _Spool:
    def __init__(self, schema: Any) -> None:
        self._dtype = _common_type(schema)
        self._file = tempfile.TemporaryFile(prefix="dtrace-")  # noqa: SIM115
        self._names: np.ndarray | None = None
        self._n_rows = 0
        self._error: Exception | None = None

    def append(self, frame: Any) -> bool:
        """Return True to stop the query. polars would bury an error inside one of its own."""
        try:
            if frame.height:
                self._write(frame)
        except (DataError, OSError) as error:
            self._error = error
        return self._error is not None

    def finish(self) -> Named:
        with self._file:
            if self._error is not None:
                raise self._error
            if self._names is None:
                return np.empty((0, 1)), None
            self._file.flush()
            shape = (self._n_rows, len(self._names))
            return np.memmap(self._file, self._dtype, "r", shape=shape), self._names

    def _write(self, frame: Any) -> None:
        values, names = _as_matrix(frame, self._dtype, self._n_rows)
        if self._names is not None and list(names) != list(self._names):
            raise DataError(f"The lists in X change length at row {self._n_rows}.", self._n_rows)
        self._file.write(values.data)
        self._names, self._n_rows = names, self._n_rows + len(values)


def _common_type(schema: Any) -> np.dtype:
    polars = sys.modules["polars"]
    exact = (polars.Boolean, polars.Int8, polars.UInt8, polars.Int16, polars.UInt16, polars.Float32)
    is_single = True
    for name, dtype in schema.items():
        inner = getattr(dtype, "inner", dtype)
        if not (inner.is_numeric() or inner == polars.Boolean):
            raise NotNumericError(
                f"Column {name!r} of X holds {dtype} values, not numbers. Drop it or encode it."
            )
        is_single &= inner in exact or str(inner) == "Float16"
    return np.dtype(np.float32 if is_single else np.float64)


def _as_matrix(frame: Any, dtype: np.dtype, start: int) -> tuple[np.ndarray, np.ndarray]:
    """A column v of lists becomes v.0, v.1 and so on. A null becomes NaN."""
    polars = sys.modules["polars"]
    number = polars.Float32 if dtype == np.float32 else polars.Float64
    blocks, names = [], []
    for column in frame:
        if not column.dtype.is_nested():
            blocks.append(column.cast(number).to_numpy()[:, None])
            names.append(column.name)
            continue
        lists = column.cast(polars.List(number))
        lengths = lists.list.len().fill_null(0).to_numpy()
        if len(odd := np.flatnonzero((lengths != lengths[0]) | (lengths == 0))):
            row = start + int(odd[0])
            raise DataError(
                f"Column {column.name!r} of X has {lengths[odd[0]]} values at row {row}: "
                "its lists must all have one length.",
                row,
            )
        blocks.append(lists.list.to_array(int(lengths[0])).to_numpy())
        names += [f"{column.name}.{at}" for at in range(lengths[0])]
    return np.ascontiguousarray(np.hstack(blocks), dtype), np.array(names, dtype=object)
