"""Carrying a fitted model over to new rows, whose classes, labels or tasks may be others."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from dtrace._data import Dataset, as_dataset
from dtrace._data.as_trained import as_trained
from dtrace._data.inputs import is_sources
from dtrace._data.targets.schema import Schema
from dtrace._estimators.names import NOUNS, check_features, column_names, target_names
from dtrace._estimators.raw import encoded
from dtrace._importer.labels import Labels
from dtrace._importer.names import listed
from dtrace._jobs.objective import ABSENT_INTERCEPT
from dtrace._linalg import LowRank
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor


def read_as_trained(
    model: Any, X: Any, y: Any, sample_weight: Any, task: Any, offset: Any
) -> Dataset:
    """The new rows, with the features, tasks and offsets that the model has."""
    fit, names = model._edited_fit, getattr(model, "feature_names_in_", None)
    if y is None and is_sources(X):  # With a y, a text model's list is of sentences.
        X = as_dataset(X)
    X, y, task, offset = encoded(model, X, y, task, offset, with_target=True)
    dataset = as_trained(
        model._preprocessing, X, y, sample_weight, task, offset=offset, with_target=True
    )
    check_features(model, dataset, model.n_features_in_, names)
    for name, had, has in (
        ("task", fit.predictor.schema.tasks is not None, dataset._has_tasks),
        ("offset", fit.has_offsets, dataset._has_offsets),
    ):
        if had != has:
            raise ValueError(
                f"the model was fitted with {name}s, so refit needs them too: pass {name}="
                if had
                else f"the data has {name}s, but the model was fitted without them: fit anew"
            )
    model._warn_of_scale(dataset)
    if names is not None and dataset.feature_names is None:
        dataset = copy.copy(dataset)
        dataset.feature_names = names
    return dataset


class Carrying:
    """`places` has, for each class, label or output of the new rows, that of the model, or -1."""

    def __init__(self, model: Any, schema: Schema, dataset: Dataset) -> None:
        self._old, self._new = model._fit.predictor.schema, schema
        if self._old.kind != schema.kind:
            raise ValueError(
                f"the model was fitted on {self._old.kind}, and y holds {schema.kind}: fit anew"
            )
        self._names = old = column_names(model)
        new = None if schema.soft else schema.classes
        if new is None:
            new = target_names(dataset._attributes, dataset._target_names, schema.width)
            trained = model._target_names
            if new is not None and trained is not None and _places(new, old).max() < 0:
                old = trained  # The user has renamed them since.
            is_numbered = np.array_equal(old, np.arange(len(old)))
            if new is None or is_numbered or len(old) == len(new) == 1:
                old, new = np.arange(len(old)), np.arange(schema.width)
        self.places = _places(new, old)

    @property
    def has_new(self) -> bool:
        """Whether any class, label or output is new."""
        return bool((self.places < 0).any())

    @property
    def caution(self) -> str | None:
        """A warning, if the new model will know less than the old one."""
        old, new = self._old, self._new
        lost = {NOUNS[old.kind]: np.delete(self._names, self.places[self.places >= 0])}
        if old.tasks is not None and new.tasks is not None:
            lost["task"] = old.tasks[_places(old.tasks, new.tasks) < 0]
        for noun, names in lost.items():
            if len(names):
                return (
                    f"the new rows lack the {noun} {listed(_texts(names))}, so the new model does "
                    "too. refit trains on the rows that it is given: pass the old ones as well"
                )
        return None

    def alphas(self, old: np.ndarray) -> np.ndarray:
        """One for each output. A new output gets the median of the others'."""
        return np.where(self.places >= 0, old[self.places], np.median(old))

    def start(self, fit: Fit) -> Fit:
        """The fit with the new columns, of which those that it lacked have zero coefficients."""
        sources = self._sources()
        if np.array_equal(sources, np.arange(self._old.n_columns)):
            return fit
        W, b, is_kept = fit.predictor.W, fit.predictor.b, sources >= 0
        if isinstance(W, LowRank):
            W = LowRank(W.left, W.right[sources] * is_kept[:, None])
        else:
            W = W[:, sources] * is_kept
        # A column that seems to have been absent is started from its base rate.
        blank = 0.0 if fit.predictor.family.quadratic else 2 * ABSENT_INTERCEPT
        predictor = Predictor(self._new, W, np.where(is_kept, b[sources], blank))
        return replace(fit, predictor=predictor, point=None)

    def _sources(self) -> np.ndarray:
        """For each new column of W, the old one of the same task and class, or -1."""
        old, new = self._old, self._new
        tasks, classes = np.divmod(_pairs(new), new.width)
        if new.tasks is not None and old.tasks is not None:
            tasks = _places(new.tasks, old.tasks)[tasks]
        classes, known = self.places[classes], _pairs(old)
        wanted = np.where((tasks >= 0) & (classes >= 0), tasks * old.width + classes, -1)
        found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[found] == wanted, found, -1)


def _pairs(schema: Schema) -> np.ndarray:
    return np.arange(schema.n_columns) if schema.pairs is None else schema.pairs


def _places(names: np.ndarray, among: np.ndarray) -> np.ndarray:
    """They are compared as text, since one import may have stored 3 where another kept '3'."""
    known = {text: at for at, text in enumerate(_texts(among))}
    return np.array([known.get(text, -1) for text in _texts(names)])


def _texts(names: np.ndarray) -> list[str]:
    return list(Labels(names, np.arange(0)).texts())
