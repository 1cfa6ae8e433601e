"""How a data set was read for training: its layer, its columns, and what was done to counts.

The settings are JSON: `layer` is a matrix of an AnnData, `target`, `task` and `offset` are columns
of its `obs`, and `normalize` and `log1p` say what is done to counts. `missing` and `kept_labels`
are the command's --missing and --keep-label. With `shared_genes`, the data was joined from files
with other genes, and a cell's total is over those that were kept. A data set keeps the settings
that were given for it among its attributes, so a store that is written from it keeps them too.
"""

import math
import numbers
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.cells.feature_types import other_than_genes
from dtrace._data.columns import Column
from dtrace._data.dataset import Dataset
from dtrace._data.derived import NormalizedColumn
from dtrace._data.inputs import (
    PREPROCESSING,
    build_dataset,
)
from dtrace._data.validation import as_features

Settings = dict[str, Any]

COUNTS = ("normalize", "log1p")
# Enough to tell counts from values that were normalised before.
_ROWS_TO_INSPECT = 16


def remembered(dataset: Dataset) -> Settings | None:
    """Return what a model that is trained on this data must do to other data, if anything."""
    return {name: value for name, value in settings_of(dataset).items() if value} or None


def normalized(dataset: Dataset, normalize: float | None, log1p: bool | None) -> Dataset:
    """Scale each row to the sum `normalize`, then take log(1 + x). False leaves a step out."""
    is_total = isinstance(normalize, numbers.Real) and not isinstance(normalize, bool)
    if not (normalize is None or normalize is False or (is_total and 0 < normalize < math.inf)):
        raise ValueError(f"normalize must be the sum for each row, such as 1e4, not {normalize!r}.")
    if log1p not in (None, True, False):
        raise ValueError(f"log1p must be True or False, not {log1p!r}.")
    if normalize is None and log1p is None:
        return dataset
    wanted = {"normalize": float(normalize) if normalize else False, "log1p": bool(log1p)}
    if any(done := count_steps(settings_of(dataset))):
        if any(wanted.values()) and done != count_steps(wanted):
            raise ValueError(f"{dataset._name} was written with {spelled(done)} already.")
        return dataset
    return rebuilt(dataset, {"X": normalized_column(dataset._columns["X"], wanted)}, wanted)


def identified(dataset: Dataset, name: str) -> Dataset:
    """Return cells that go by a column of `obs`, and not by their names."""
    cells = dataset._cells
    assert cells is not None
    return rebuilt(dataset, {"id": cells.annotation(name, "id")}, {})


def with_settings(dataset: Dataset, **settings: Any) -> Dataset:
    """Return the same rows, with more for a model to remember."""
    return rebuilt(dataset, {}, settings)


def with_cell_names(dataset: Dataset, output: np.ndarray, columns: Any = None) -> Any:
    """Return predictions as a pandas object indexed by the cells' names, if the rows are cells."""
    cells = dataset._cells
    if cells is None or not cells.names_predictions or output.ndim > 2:
        return output
    import pandas

    index = pandas.Index(dataset._ids(0, dataset.n_rows))
    if output.ndim == 1:
        return pandas.Series(output, index)
    fits = columns is not None and len(columns) == output.shape[1]
    return pandas.DataFrame(output, index, columns if fits else None)


def settings_of(dataset: Dataset) -> Settings:
    return dataset._attributes.get(PREPROCESSING, {})


def count_steps(settings: Settings) -> tuple[Any, ...]:
    return tuple(settings.get(name, False) for name in COUNTS)


def spelled(counts: tuple[Any, ...]) -> str:
    return ", ".join(f"{name}={value}" for name, value in zip(COUNTS, counts, strict=True))


def normalized_column(features: Column, settings: Settings) -> Column:
    total, log1p = count_steps(settings)
    if not total and not log1p:
        return features
    if total and features.cells and (others := other_than_genes(features.cells, features.names)):
        warnings.warn(
            "Features that are not genes count towards each cell's total: "
            f"{', '.join(f'{count:,} of {kind!r}' for kind, count in others.items())}. To leave "
            'them out, use adata[:, adata.var["feature_types"] == "Gene Expression"].',
            stacklevel=2,
        )
    if features.kind != "lazy":
        first = features.piece(0, min(_ROWS_TO_INSPECT, features.shape[0])).read()
        first = as_features(first, np.dtype(float), 0)
        if ((first.data if sparse.issparse(first) else first) % 1 > 0).any():
            warnings.warn(
                "X is to be normalised as counts, but has fractions. If it was normalised before, "
                "choose the layer of raw counts, or say so: normalize=False in open_dataset, or "
                "--no-normalize when a command applies a model.",
                stacklevel=2,
            )
    return NormalizedColumn(features, total or None, log1p)


def rebuilt(dataset: Dataset, columns: dict[str, Column], settings: Settings) -> Dataset:
    attributes = dataset._attributes | {PREPROCESSING: settings_of(dataset) | settings}
    rebuilt = build_dataset(
        dataset._all_columns | columns,
        dataset._name,
        dataset._chunk_rows,
        attributes,
        dataset._form,
    )
    if rebuilt.feature_names is None:
        rebuilt.feature_names = dataset.feature_names
    return rebuilt
