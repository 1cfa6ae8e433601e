"""Scoring many models on their held-out rows, in one pass."""

import re
from collections.abc import Callable, Iterable
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import get_scorer

from dtrace._data import Rows
from dtrace._data.folds import TEST, Folds
from dtrace._engine import Engine
from dtrace._models import metrics
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor

DEFAULTS = {
    "classes": "neg_log_loss",
    "labels": "neg_log_loss",
    "numbers": "neg_mean_squared_error",
}
_RESPONSES = ("predict", "predict_proba", "decision_function")


class Scoring:
    """The metrics in `metrics` are summed where the rows are. Any other scorer needs its test rows
    in the driver's memory, and a fitted estimator, which `as_model` makes.
    """

    def __init__(self, scoring: Any, kind: str, as_model: Callable[[Fit], Any]) -> None:
        self.name = DEFAULTS[kind] if scoring is None else scoring
        if not isinstance(self.name, str) and not callable(self.name):
            raise ValueError(f"scoring must be a name or a scorer, not {scoring!r}")
        self._formula = metrics.METRICS[kind].get(self.name) if isinstance(self.name, str) else None
        self._scorer = None if self._formula else get_scorer(self.name)
        self._as_model = as_model

    def describe(self) -> str:
        """Text that tells scorers apart, and is the same in any process."""
        if isinstance(self.name, str):
            return self.name
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(self.name))

    def __call__(
        self, engine: Engine, folds: Folds | None, fits: dict[int, list[Fit]]
    ) -> dict[int, list[float]]:
        """The score of each split's fits on its test rows; without folds, on all rows."""
        if self._formula is None:
            chunks = list(engine.map_rows(partial(_held_out, folds, list(fits)), name="test-rows"))
            return {s: self._ask(fits[s], _join(chunk[s] for chunk in chunks)) for s in fits}

        predictors = {split: [fit.predictor for fit in each] for split, each in fits.items()}
        totals: dict[int, list[metrics.Sums]] = {s: [{}] * len(each) for s, each in fits.items()}
        for sums in engine.map_rows(partial(_measure, folds, predictors), name="score"):
            totals = {s: list(map(metrics.add, totals[s], sums[s])) for s in totals}
        if not all(each[0].get("weight", 0) > 0 for each in totals.values()):
            raise ValueError("a split has no test rows with a positive weight")
        return {split: list(map(self._formula, each)) for split, each in totals.items()}

    def _ask(self, fits: list[Fit], rows: Rows) -> list[float]:
        assert self._scorer is not None
        weights = {} if rows.weight is None else {"sample_weight": rows.weight}
        models = (_for_tasks(self._as_model(fit), rows.task) for fit in fits)
        return [float(self._scorer(model, rows.X, rows.y, **weights)) for model in models]


def _held_out(folds: Folds | None, splits: Iterable[int], rows: Rows) -> dict[int, Rows]:
    weighty = np.ones(rows.count, bool) if rows.weight is None else rows.weight > 0
    roles = np.full((rows.count, 1), TEST) if folds is None else folds.roles(rows)
    return {
        split: rows.select(np.flatnonzero((roles[:, split] == TEST) & weighty)) for split in splits
    }


def _measure(
    folds: Folds | None, predictors: dict[int, list[Predictor]], rows: Rows
) -> dict[int, list[metrics.Sums]]:
    tests = _held_out(folds, predictors, rows)
    return {s: [metrics.measure(each, tests[s]) for each in predictors[s]] for s in predictors}


def _join(pieces: Iterable[Rows]) -> Rows:
    columns = zip(*((rows.X, rows.y, rows.weight, rows.task) for rows in pieces), strict=True)
    X, y, weight, task = (None if parts[0] is None else _stack(parts) for parts in columns)
    assert y is not None
    return Rows(0, len(y), X, y, weight, task)


def _stack(parts: Any) -> Any:
    return scipy.sparse.vstack(parts) if scipy.sparse.issparse(parts[0]) else np.concatenate(parts)


def _for_tasks(model: Any, task: np.ndarray | None) -> Any:
    """Scorers know nothing of tasks, so this throwaway model is told them in advance."""
    for name in _RESPONSES:
        if task is not None and hasattr(model, name):
            method = getattr(model, name)
            setattr(model, name, update_wrapper(partial(method, task=task), method))
    return model
