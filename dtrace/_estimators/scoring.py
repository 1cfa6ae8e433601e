"""Scoring many models on their held-out rows, together."""

import operator
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import get_scorer

from dtrace._data import Rows
from dtrace._data.targets.folds import TEST, Folds
from dtrace._data.targets.schema import Schema
from dtrace._engine import Engine
from dtrace._models import metrics, reliability
from dtrace._models.average_precision import Thresholds, mean_over_labels
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor
from dtrace._models.reliability import Reliability
from dtrace._models.targets import family_of, has_labels

_MEAN_AVERAGE_PRECISION = "mean_average_precision"
_RESPONSES = ("predict", "predict_proba", "predict_log_proba", "decision_function")
#: For each split, a function of its test rows for each model.
_Measures = dict[int, list[Callable[[Rows], Any]]]


class Score(NamedTuple):
    """A model's score on one split, the sums for `metrics.task_results` if it has tasks, and the
    histograms of its probabilities if it has any.
    """

    value: float
    tasks: metrics.Sums
    reliability: Reliability | None

    @classmethod
    def of(cls, value: float, sums: metrics.Sums) -> "Score":
        return cls(float(value), sums.get("tasks", {}), sums.get("reliability"))


class Scoring:
    """The metrics in `metrics` are summed where the rows are. Any other scorer needs its test rows
    in the driver's memory, and a fitted estimator, which `as_model` makes.
    """

    def __init__(self, scoring: Any, schema: Schema, as_model: Callable[[Fit], Any]) -> None:
        self.name = family_of(schema).scoring if scoring is None else scoring
        self.is_named = isinstance(self.name, str)
        if not self.is_named and not callable(self.name):
            raise ValueError(f"scoring must be a name or a scorer, not {scoring!r}")
        name = self.name if self.is_named else ""
        k, self._ranks_rows = metrics.ranking_k(name), name == _MEAN_AVERAGE_PRECISION
        if (k or self._ranks_rows) and not has_labels(schema):
            raise ValueError(f"scoring={name!r} needs y to be a 0/1 matrix, one column a label")
        if k and k > schema.width:
            raise ValueError(f"scoring={name!r} needs {k} labels, and y has {schema.width}")
        self._ks = [k] if k else []
        self._formula = metrics.formula(schema, name)
        self._scorer = None if self._formula or self._ranks_rows else get_scorer(self.name)
        self._schema, self._as_model = schema, as_model

    @property
    def passes(self) -> int:
        """The passes over the data that one call takes."""
        return 2 if self._ranks_rows else 1

    def for_schema(self, schema: Schema) -> "Scoring":
        """With fewer labels than a ranking needs, it is the loss."""
        is_too_long = any(k > schema.width for k in self._ks)
        return Scoring(None if is_too_long else self.name, schema, self._as_model)

    def describe(self) -> str:
        """Text that tells scorers apart, and is the same in any process."""
        return self.name if self.is_named else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(self.name))

    def rehearse(self, engine: Engine, folds: Folds | None) -> None:
        """Score a blank model on the targets alone, so that what must fail does so before a fit.

        A scorer of the user's own, or one for amounts, may need real predictions, so is not tried.
        """
        K = self._schema.n_columns
        blank = Predictor(self._schema, np.zeros((1, K)), np.zeros(K))
        if folds is None:
            mapper = partial(_measure_blank, blank)
            _require_weight(engine.map_reduce_targets(mapper, metrics.add, name="check"))
        if self._scorer is None or not self.is_named or not family_of(self._schema).bounded:
            return
        splits = range(1 if folds is None else folds.count)
        lister = partial(_list_held_out, folds, splits)
        chunks = engine.map_reduce_targets(lister, operator.add, name="check")
        fit = Fit(blank, 0.0, 0.0, result=None)  # type: ignore[arg-type]
        for split in splits:
            rows = _featureless(Rows.join([chunk[split] for chunk in chunks]))
            with warnings.catch_warnings(action="ignore"):
                score = self._ask(fit, rows, folds, split)
            if np.isnan(score.value) and self._absent(rows):
                raise ValueError(self._explain("is undefined", rows, folds, split))

    def __call__(
        self, engine: Engine, folds: Folds | None, fits: dict[int, list[Fit]]
    ) -> tuple[dict[int, list[Score]], list[float]]:
        """The scores of each split's fits on its test rows, or without folds on all rows.

        With them comes the score of each split's baseline, which ignores the features.
        """
        if self._scorer is None:
            models = {
                s: [fit.predictor for fit in (*each, _baseline(each[0]))]
                for s, each in fits.items()
            }
            scores = self._sum(engine, folds, models)
            return scores, [each.pop().value for each in scores.values()]

        chunks = list(engine.map_rows(partial(held_out_rows, folds, list(fits)), name="test-rows"))
        scores, baselines = {}, []
        for split, each in fits.items():
            rows = Rows.join([chunk[split] for chunk in chunks])
            scores[split] = [self._ask(fit, rows, folds, split) for fit in each]
            baselines.append(np.nan)
            # A scorer may refuse a constant prediction, and the user's own does not expect one.
            if self.is_named:
                with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                    baselines[-1] = self._ask(_baseline(each[0]), rows, folds, split).value
        return scores, baselines

    def _sum(
        self, engine: Engine, folds: Folds | None, models: dict[int, list[Predictor]]
    ) -> dict[int, list[Score]]:
        measure = _measure_with_thresholds if self._ranks_rows else partial(_measure, self._ks)
        measures: _Measures = {s: [partial(measure, each) for each in models[s]] for s in models}
        totals = _add_up(engine, folds, measures, metrics.add)
        for each in totals.values():
            _require_weight(each[0])
        if self._formula is None:
            values = _mean_average_precisions(engine, folds, models, totals)
        else:
            values = {split: list(map(self._formula, each)) for split, each in totals.items()}
        return {
            split: [
                Score.of(value, sums)
                for value, sums in zip(values[split], totals[split], strict=True)
            ]
            for split in models
        }

    def _ask(self, fit: Fit, rows: Rows, folds: Folds | None, split: int) -> Score:
        assert self._scorer is not None
        _require_weight({"weight": rows.count})
        weights = {} if rows.weight is None else {"sample_weight": rows.weight}
        model = _told_of(self._as_model(fit), rows)
        try:
            value = float(self._scorer(model, rows.X, rows.y, **weights))
        except Exception as error:
            message = self._explain("failed", rows, folds, split)
            raise ValueError(f"{message} The scorer said: {error!r}") from error
        return Score.of(value, reliability.measure(fit.predictor, rows))

    def _explain(self, problem: str, rows: Rows, folds: Folds | None, split: int) -> str:
        where = "the validation set" if folds is None else f"split {split + 1} of {folds.count}"
        message = f"scoring={self.describe()!r} {problem} on {where}."
        if absent := self._absent(rows):
            what = "label column" if has_labels(self._schema) else "class"
            others = f" and {len(absent) - 1:,} more" if len(absent) > 1 else ""
            message += (
                f" Its test rows lack the {what} {absent[0]!r}{others}. If the scorer needs all, "
                f"use fewer folds, leave out the rarest, or score by 'neg_log_loss'."
            )
        return message

    def _absent(self, rows: Rows) -> list[Any]:
        """The classes, or the numbers of the labels, that none of the rows has."""
        assert rows.y is not None
        if self._schema.classes is not None and rows.y.size == rows.count:
            return self._schema.classes[~np.isin(self._schema.classes, rows.y)].tolist()
        is_labels = has_labels(self._schema)
        return np.flatnonzero(~rows.y.any(axis=0)).tolist() if is_labels else []


def _add_up(
    engine: Engine, folds: Folds | None, measures: _Measures, add: Callable[[Any, Any], Any]
) -> dict[int, list[Any]]:
    """Each measure's sum over its split's test rows, from one pass."""
    chunks: Iterator[Any] = engine.map_rows(partial(_apply, folds, measures), name="score")
    totals = next(chunks)
    for more in chunks:
        totals = {split: list(map(add, totals[split], more[split])) for split in totals}
    return totals


def _apply(folds: Folds | None, measures: _Measures, rows: Rows) -> dict[int, list[Any]]:
    tests = held_out_rows(folds, measures, rows)
    return {split: [measure(tests[split]) for measure in measures[split]] for split in measures}


def _measure(ks: list[int], predictor: Predictor, rows: Rows) -> metrics.Sums:
    return reliability.measure(predictor, rows, ks)


def _measure_with_thresholds(predictor: Predictor, rows: Rows) -> metrics.Sums:
    sums = reliability.measure(predictor, rows)
    return sums and sums | {"thresholds": Thresholds.of(predictor, rows)}


def _mean_average_precisions(
    engine: Engine, folds: Folds | None, models: dict[int, list[Predictor]], totals: dict[int, Any]
) -> dict[int, list[float]]:
    thresholds = {split: [sums["thresholds"] for sums in totals[split]] for split in models}
    counters: _Measures = {
        s: [partial(t.count, model) for t, model in zip(thresholds[s], models[s], strict=True)]
        for s in models
    }
    counts = _add_up(engine, folds, counters, operator.add)
    return {
        s: list(map(mean_over_labels, map(Thresholds.average_precisions, thresholds[s], counts[s])))
        for s in models
    }


def _baseline(fit: Fit) -> Fit:
    assert fit.baseline is not None
    return replace(fit, predictor=fit.baseline)


def _measure_blank(blank: Predictor, chunks: Iterable[Rows]) -> metrics.Sums:
    total: metrics.Sums = {}
    for rows in chunks:
        total = metrics.add(total, metrics.measure(blank, _featureless(_tested(None, 0, rows))))
    return total


def _featureless(rows: Rows) -> Rows:
    return replace(rows, X=np.zeros((rows.count, 1)))


def _require_weight(sums: metrics.Sums) -> None:
    if not sums.get("weight", 0) > 0:
        raise ValueError("a split has no test rows with a positive weight")


def held_out_rows(folds: Folds | None, splits: Iterable[int], rows: Rows) -> dict[int, Rows]:
    roles = None if folds is None else folds.roles(rows)
    return {split: _tested(roles, split, rows) for split in splits}


def _tested(roles: np.ndarray | None, split: int, rows: Rows) -> Rows:
    tested = metrics.weights(rows) > 0
    if roles is not None:
        tested &= roles[:, split] == TEST
    return rows if tested.all() else rows.select(np.flatnonzero(tested))


def _list_held_out(
    folds: Folds | None, splits: Iterable[int], chunks: Iterable[Rows]
) -> list[dict[int, Rows]]:
    return [held_out_rows(folds, splits, rows) for rows in chunks]


def _told_of(model: Any, rows: Rows) -> Any:
    """Scorers know nothing of tasks or offsets, so this throwaway model is told them in advance."""
    known = {"task": rows.task, "offset": rows.offset}
    for name in _RESPONSES:
        if hasattr(model, name):
            method = getattr(model, name)
            setattr(model, name, update_wrapper(partial(method, **known), method))
    return model
