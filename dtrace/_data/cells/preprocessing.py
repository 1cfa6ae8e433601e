"""How a data set was read for training, and reading new data for that model in the same way.

The settings are JSON: `layer` is a matrix of an AnnData, `target`, `task` and `offset` are columns
of its `obs`, and `normalize` and `log1p` say what is done to counts. `missing` and `kept_labels`
are the command's --missing and --keep-label. With `shared_genes`, the data was joined from files
with other genes, and a cell's total is over those that were kept. A data set keeps the settings
that were given for it among its attributes, so a store that is written from it keeps them too.
"""

import math
import numbers
import warnings
from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.cells.feature_types import other_than_genes
from dtrace._data.cells.joining import SHARED_GENES
from dtrace._data.cells.members import is_anndata
from dtrace._data.columns import Column
from dtrace._data.dataset import Dataset
from dtrace._data.derived import NormalizedColumn, PickedColumn
from dtrace._data.errors import DataError
from dtrace._data.inputs import (
    PREPROCESSING,
    REMEMBERED_AS,
    as_dataset,
    build_dataset,
    is_sources,
    live_dataset,
)
from dtrace._data.validation import as_features, is_pandas

Settings = dict[str, Any]

#: A model whose features are mostly there still predicts well, as when a panel lacks rare genes.
MAX_ABSENT = 0.25
_COUNTS = ("normalize", "log1p")
# Enough to tell counts from values that were normalised before.
_ROWS_TO_INSPECT = 16


def remembered(dataset: Dataset) -> Settings | None:
    """Return what a model that is trained on this data must do to other data, if anything."""
    return {name: value for name, value in _settings(dataset).items() if value} or None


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
    if any(done := _counts(_settings(dataset))):
        if any(wanted.values()) and done != _counts(wanted):
            raise ValueError(f"{dataset._name} was written with {_spelled(done)} already.")
        return dataset
    return _rebuilt(dataset, {"X": _normalized(dataset._columns["X"], wanted)}, wanted)


def as_trained(
    trained: Settings | None,
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    task: Any = None,
    *,
    offset: Any = None,
    with_target: bool = False,
) -> Dataset:
    """Return `as_dataset` of the arrays, with the settings of training for those not given."""
    if not trained:
        return as_dataset(X, y, sample_weight, task, offset=offset)
    if is_sources(X):
        X = _joined_as_trained(trained, X)
    if is_anndata(X):
        X = live_dataset(X, trained.get("layer"))
    dataset = as_dataset(X, y, sample_weight, task, offset=offset)
    own, cells = _settings(dataset), dataset._cells
    columns: dict[str, Column] = {}
    if cells is not None:
        if "layer" in trained and "layer" not in own:
            columns["X"] = _normalized(cells.features(trained["layer"]), own)
        for role, key in [("task", "task"), ("offset", "offset"), *[("y", "target")] * with_target]:
            if key in trained and role not in dataset._columns:
                columns[role] = cells.annotation(trained[key], role)
    if not own.keys() & _COUNTS:
        columns["X"] = _normalized(columns.get("X", dataset._columns["X"]), trained)
    elif any(_counts(own)) and any(_counts(trained)) and _counts(own) != _counts(trained):
        raise ValueError(
            f"{dataset._name} is read with {_spelled(_counts(own))}, but the model was trained "
            f"with {_spelled(_counts(trained))}."
        )
    return _rebuilt(dataset, columns, trained | own)


def _joined_as_trained(trained: Settings, sources: Any) -> Dataset:
    """Of several stores, some may hold counts that were normalised, and others raw ones."""
    members = [each if is_anndata(each) else as_dataset([each]) for each in sources]
    if all(is_anndata(each) or (each._cells and not _settings(each)) for each in members):
        layer = trained.get("layer")
        return as_dataset([live_dataset(m, layer) if is_anndata(m) else m for m in members])
    # Cells take from their `obs` what the stores beside them have as members.
    roles = {role for each in members if not is_anndata(each) for role in each._columns}
    keys = {"layer", *_COUNTS, *(key for role, key in REMEMBERED_AS.items() if role in roles)}
    settings = {key: value for key, value in trained.items() if key in keys}
    return as_dataset([as_trained(settings, each, with_target=True) for each in members])


def aligned(
    trained: Settings | None, X: Any, names: np.ndarray | None, max_absent: float = MAX_ABSENT
) -> Dataset:
    """Return X, read as in training, with exactly the features `names`: absent ones are zero."""
    if names is None:
        raise ValueError("The model was fitted without feature names, so none can be matched.")
    if not 0 <= max_absent <= 1:
        raise ValueError(f"max_absent must be a share from 0 to 1, not {max_absent!r}.")
    if is_pandas(X) and X.ndim == 2 and not trained and X.columns.isin(names).any():
        X = X.loc[:, X.columns.isin(names)]  # The others need not even be numbers.
    if trained and trained.get(SHARED_GENES):
        unscaled = {name: value for name, value in trained.items() if name not in _COUNTS}
        return as_trained(trained, _picked(as_trained(unscaled, X), names, max_absent))
    return _picked(as_trained(trained, X), names, max_absent)


def _picked(dataset: Dataset, names: np.ndarray, max_absent: float) -> Dataset:
    given = dataset.feature_names
    if given is None:
        raise ValueError("X has no feature names, so they cannot be matched to the model's.")
    if list(given) == list(names):
        return dataset
    where = {name: at for at, name in enumerate(given)}
    for owner, counts in (("X", Counter(given)), ("The model", Counter(names))):
        if twice := [name for name in names if counts[name] > 1 and name in where]:
            raise DataError(f"{owner} has several features named {twice[0]!r}: make them unique.")
    positions = np.array([where.get(name, -1) for name in names], np.int32)
    if len(absent := names[positions < 0]):
        report = (
            f"{len(absent):,} of the model's {len(names):,} features "
            f"({len(absent) / len(names):.1%}) are absent from X, such as {_some(absent)}"
        )
        if len(absent) > max_absent * len(names) or len(absent) == len(names):
            raise DataError(
                f"{report}, while X has names such as {_some(given)}. If both name their features "
                f"alike, raise the share that may be absent: max_absent is {max_absent:g} "
                "(--max-absent in a command)."
            )
        warnings.warn(f"{report}. They are taken as zero.", stacklevel=4)
    return _rebuilt(dataset, {"X": PickedColumn(dataset._columns["X"], positions, names)}, {})


def identified(dataset: Dataset, name: str) -> Dataset:
    """Return cells that go by a column of `obs`, and not by their names."""
    cells = dataset._cells
    assert cells is not None
    return _rebuilt(dataset, {"id": cells.annotation(name, "id")}, {})


def with_settings(dataset: Dataset, **settings: Any) -> Dataset:
    """Return the same rows, with more for a model to remember."""
    return _rebuilt(dataset, {}, settings)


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


def _settings(dataset: Dataset) -> Settings:
    return dataset._attributes.get(PREPROCESSING, {})


def _counts(settings: Settings) -> tuple[Any, ...]:
    return tuple(settings.get(name, False) for name in _COUNTS)


def _spelled(counts: tuple[Any, ...]) -> str:
    return ", ".join(f"{name}={value}" for name, value in zip(_COUNTS, counts, strict=True))


def _some(names: np.ndarray) -> str:
    return ", ".join(repr(str(name)[:60]) for name in names[:3])


def _normalized(features: Column, settings: Settings) -> Column:
    total, log1p = _counts(settings)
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


def _rebuilt(dataset: Dataset, columns: dict[str, Column], settings: Settings) -> Dataset:
    attributes = dataset._attributes | {PREPROCESSING: _settings(dataset) | settings}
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
