"""Reading new data for a model as its training data was read."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from dtrace._data.cells.joining import SHARED_GENES
from dtrace._data.cells.members import is_anndata
from dtrace._data.cells.preprocessing import (
    COUNTS,
    Settings,
    count_steps,
    normalized_column,
    rebuilt,
    settings_of,
    spelled,
)
from dtrace._data.columns import Column
from dtrace._data.dataset import Dataset
from dtrace._data.derived import PickedColumn
from dtrace._data.errors import DataError
from dtrace._data.inputs import (
    REMEMBERED_AS,
    is_sources,
    live_dataset,
)
from dtrace._data.opening import as_dataset
from dtrace._data.validation import is_pandas

#: A model whose features are mostly there still predicts well, as when a panel lacks rare genes.
MAX_ABSENT = 0.25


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
    own, cells = settings_of(dataset), dataset._cells
    columns: dict[str, Column] = {}
    if cells is not None:
        if "layer" in trained and "layer" not in own:
            columns["X"] = normalized_column(cells.features(trained["layer"]), own)
        for role, key in [("task", "task"), ("offset", "offset"), *[("y", "target")] * with_target]:
            if key in trained and role not in dataset._columns:
                columns[role] = cells.annotation(trained[key], role)
    if not own.keys() & COUNTS:
        columns["X"] = normalized_column(columns.get("X", dataset._columns["X"]), trained)
    elif (
        any(count_steps(own))
        and any(count_steps(trained))
        and count_steps(own) != count_steps(trained)
    ):
        raise ValueError(
            f"{dataset._name} is read with {spelled(count_steps(own))}, but the model was trained "
            f"with {spelled(count_steps(trained))}."
        )
    return rebuilt(dataset, columns, trained | own)


def _joined_as_trained(trained: Settings, sources: Any) -> Dataset:
    """Of several stores, some may hold counts that were normalised, and others raw ones."""
    members = [each if is_anndata(each) else as_dataset([each]) for each in sources]
    if all(is_anndata(each) or (each._cells and not settings_of(each)) for each in members):
        layer = trained.get("layer")
        return as_dataset([live_dataset(m, layer) if is_anndata(m) else m for m in members])
    # Cells take from their `obs` what the stores beside them have as members.
    roles = {role for each in members if not is_anndata(each) for role in each._columns}
    keys = {"layer", *COUNTS, *(key for role, key in REMEMBERED_AS.items() if role in roles)}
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
        unscaled = {name: value for name, value in trained.items() if name not in COUNTS}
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
    return rebuilt(dataset, {"X": PickedColumn(dataset._columns["X"], positions, names)}, {})


def _some(names: np.ndarray) -> str:
    return ", ".join(repr(str(name)[:60]) for name in names[:3])
