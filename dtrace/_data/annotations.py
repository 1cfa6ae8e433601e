"""Columns that describe the rows and are not features, such as donors or dates to hold out by."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dtrace._data.cells.members import is_anndata, listed
from dtrace._data.columns import Column
from dtrace._data.containers.imports import if_imported
from dtrace._data.dataset import Dataset
from dtrace._data.derived import PickedColumn
from dtrace._data.errors import DataError
from dtrace._data.inputs import PREPROCESSING, is_sources, lone_column
from dtrace._data.opening import as_dataset
from dtrace._data.rows import as_vector
from dtrace._data.store.manifest import KEPT_COLUMNS
from dtrace._data.validation import as_labels, is_pandas

_ROLES = {"task": "task", "id": "id", "target": "y"}


def column_values(data: Any, name: str) -> np.ndarray:
    """Return a column of a data frame, an AnnData, a Dataset or a list of stores, with no gaps."""
    if not _has_annotations(data):
        labels = _frame_columns(data, name)
        if labels.count(name) != 1:
            raise ValueError(f"X needs one column named {name!r}, and has {listed(labels)}.")
        _refuse_shuffled(data, name)
        return _checked(data[name], name)
    dataset = as_dataset(data)
    if column := _annotation(dataset, name) or _member(dataset, name):
        check_length(column.shape, name, dataset.n_rows)
        return _checked(_read(column, 0, dataset.n_rows), name)
    if (column := _feature(dataset, name)) is None:
        known = dataset._columns["X"].annotations
        raise ValueError(
            f"{dataset._name} has no column {name!r}: beside its features it has "
            f"{listed(known.names() if known else [])}. To keep one in a store, pass keep_columns "
            "to write_dataset, or --keep-column to the import."
        )
    blocks = (_read(column, part.start, part.start + part.count) for part in dataset._parts)
    return _checked(np.concatenate([*map(as_vector, blocks)]), name)


def without_column(X: Any, name: str) -> Any:
    """Return a data frame less this column. Any other data is returned as it is."""
    if _has_annotations(X):
        return X
    others = [label for label in _frame_columns(X, name) if label != name]
    return X.select(others) if hasattr(type(X), "column_names") else X[others]


def take_columns(
    X: Any, wanted: Sequence[str] | Mapping[str, Any] | None
) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the features and the columns to keep: given, named, or those that a store keeps."""
    if isinstance(wanted, Mapping):
        return X, {str(name): _checked(values, name) for name, values in wanted.items()}
    X = as_dataset(X) if is_sources(X) else X
    if wanted is None:
        wanted = X._attributes.get(KEPT_COLUMNS, []) if isinstance(X, Dataset) else []
    kept = {}
    for name in dict.fromkeys([wanted] if isinstance(wanted, str) else wanted):
        kept[name], X = column_values(X, name), without_column(X, name)
    return X, kept


def check_length(shape: tuple[int, ...], name: str, n_rows: int) -> None:
    if shape != (n_rows,):
        raise DataError(f"Column {name!r} has shape {shape}, not one value for {n_rows:,} rows.")


def as_times(values: np.ndarray, name: str) -> np.ndarray:
    """Return values that sort by time. Text is read as numbers, or else as ISO 8601 dates."""
    if values.dtype.kind not in "OSTU":
        return values
    texts, codes = np.unique(values.astype(str), return_inverse=True)
    for parse in (int, float):
        try:
            numbers = np.array([*map(parse, texts.tolist())], parse)
        except (ValueError, OverflowError):
            continue
        if np.isfinite(numbers).all():
            return numbers[codes]
    times = {}
    # Among numbers, it is the value that is none that should be named.
    for at, text in sorted(enumerate(texts.tolist()), key=lambda each: _is_number(each[1])):
        try:
            times[at] = datetime.datetime.fromisoformat(text)
        except ValueError:
            row = int((codes == at).argmax())
            raise DataError(
                f"Column {name!r} has {text[:60]!r} at row {row}. To be put in order of time, it "
                "must hold either numbers, or dates with the year first, such as 2024-03-31 or "
                "2024-03-31T14:30.",
                row,
            ) from None
    return _as_datetimes([times[at] for at in range(len(texts))], name)[codes]


def _is_number(text: str) -> bool:
    return text.lstrip("+-").replace(".", "", 1).isdigit()


def _has_annotations(data: Any) -> bool:
    return isinstance(data, Dataset) or is_anndata(data) or is_sources(data)


def _frame_columns(X: Any, name: str) -> list[Any]:
    polars = if_imported("polars")
    if polars is not None and isinstance(X, polars.LazyFrame):
        raise TypeError(
            f"A LazyFrame may order its rows anew each time, so its column {name!r} cannot be read "
            "apart from the rest. Pass X.collect()."
        )
    if hasattr(type(X), "column_names"):
        return list(X.column_names)
    if not hasattr(type(X), "columns"):
        raise TypeError(
            f"X is of type {type(X).__name__}, which has no column named {name!r}. Pass the "
            "values themselves, or as X a data frame, an AnnData or a store."
        )
    return list(X.columns)


def _refuse_shuffled(frame: Any, name: str) -> None:
    if not hasattr(type(frame), "to_delayed"):
        return
    from dtrace._data.containers.graphs import may_reorder

    if may_reorder(frame.to_delayed()):
        raise TypeError(
            f"A shuffled Dask frame may order its rows anew each time, so its column {name!r} "
            "cannot be read apart from the rest. Pass X.persist()."
        )


def _annotation(dataset: Dataset, name: str) -> Column | None:
    annotations = dataset._columns["X"].annotations
    return annotations.find(name) if annotations else None


def _member(dataset: Dataset, name: str) -> Column | None:
    """The tasks, ids or targets, by the name of the column that they came from, or their own."""
    sources = dataset._attributes.get(PREPROCESSING, {}) | dataset._attributes.get("recipe", {})
    for key, role in _ROLES.items():
        if role in dataset._all_columns and (name == role or sources.get(key) in (name, [name])):
            return dataset._all_columns[role]
    return None


def _feature(dataset: Dataset, name: str) -> Column | None:
    names = [] if dataset.feature_names is None else list(dataset.feature_names)
    if names.count(name) != 1:
        return None
    return PickedColumn(dataset._columns["X"], np.array([names.index(name)]), None)


def _read(column: Column, start: int, stop: int) -> Any:
    piece = column.piece(start, stop)
    if not piece.inputs:
        return piece.read()
    from dtrace._data.containers.graphs import compute_blocks

    return piece.read(*compute_blocks(list(piece.inputs), piece.is_on_cluster))


def _checked(values: Any, name: str) -> np.ndarray:
    """Return a vector as NumPy's numbers, times or text."""
    role = f"Column {name!r}"
    if not isinstance(values, np.ndarray):
        if is_pandas(values) and getattr(getattr(values, "dtype", None), "tz", None):
            values = values.astype("datetime64[us, UTC]").to_numpy("datetime64[us]")
        column = lone_column(values, role)
        values = _read(column, 0, column.shape[0]) if column.shape else np.asarray(values)
    if not np.ma.is_masked(values):
        values = np.asarray(values)
    if values.ndim != 1 or not len(values):
        raise DataError(f"{role} must have one value for each row, but has shape {values.shape}.")
    if values.dtype.kind == "O" and isinstance(values[0], datetime.date):
        values = _as_datetimes(values.tolist(), name)
    return as_labels(values, role, 0)


def _as_datetimes(times: list[Any], name: str) -> np.ndarray:
    """Times that have a zone become UTC. Whatever is no time becomes NaT."""
    times = [each if isinstance(each, datetime.date) and each == each else None for each in times]
    zoned = {getattr(each, "tzinfo", None) is not None for each in times if each is not None}
    if len(zoned) > 1:
        raise DataError(f"Column {name!r} has times with a time zone, and others without one.")
    if True in zoned:
        times = [each and each.astimezone(datetime.UTC).replace(tzinfo=None) for each in times]
    return np.array(times, "datetime64[us]")
