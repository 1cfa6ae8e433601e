"""How well a fitted model predicts some rows: for `evaluate`, the command and the report."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Literal

import numpy as np

from dtrace._data import Dataset, Rows
from dtrace._data.names import near_matches
from dtrace._data.schema import Schema
from dtrace._estimators.names import column_names
from dtrace._importer.names import listed
from dtrace._models import metrics, roc
from dtrace._models.average_precision import mean_over_labels
from dtrace._models.common import mean_of_tasks
from dtrace._models.fit import Fit, TrainingSummary
from dtrace._models.measurements import feature_sums, measure_all
from dtrace._models.metrics import Sums
from dtrace._models.predictor import Predictor, checked_k

#: Columns of equal length, by name.
Table = dict[str, np.ndarray]
#: Gives the data, whole or in batches, each time that it is called.
Reader = Callable[[], Iterable[Dataset]]
_Measures = dict[str, Callable[[Rows], Any]]
_DEFAULT_KS = {"classes": (5,), "labels": (1, 3, 5), "numbers": ()}
# Two samples' means differ by about a standard error. The same rows' differ only by rounding.
_SAME_MEAN_IN_ERRORS, _FLOAT32_ROUNDING = 0.01, 1e-6


@dataclass(frozen=True)
class Evaluation:
    """`names` are those of the classes, labels or outputs.

    `baseline` is the same for the model that ignores the features, if it was asked for and known.
    """

    schema: Schema
    names: np.ndarray
    ks: Sequence[int]
    sums: Sums
    are_training_rows: Literal["yes", "perhaps", "no", "unknown"]
    baseline: "Evaluation | None" = None

    @classmethod
    def of(cls, model: Any, read: Reader, top_k: Any = None, *, baseline: bool = False) -> Any:
        """Measure in one pass, or in two for labels, whose average precision needs a second."""
        fit = model._edited_fit
        schema, ks = fit.predictor.schema, _chosen_ks(top_k, fit.predictor.schema)
        models = {"model": model._predictor}
        if baseline and fit.training is not None:
            models["baseline"] = _baseline(fit, has_fallback=models["model"].fallback is not None)
        measures: _Measures = {key: partial(measure_all, each, ks) for key, each in models.items()}
        sums = _add_up(model, read, measures | {"features": feature_sums})
        metrics.require_weight(sums["model"])
        if schema.kind == "labels":
            counters = {key: partial(sums[key]["thresholds"].count, models[key]) for key in models}
            for key, counts in _add_up(model, read, counters).items():
                sums[key]["precisions"] = sums[key]["thresholds"].average_precisions(counts)

        seen = _are_training_rows(fit.training, sums["model"]["rows"], sums["features"])
        found = cls(schema, column_names(model), ks, sums["model"], seen)
        if "unknown" in found.sums and not found.sums["support"].any():
            raise ValueError(f"no label was seen in training: they include {found._unknown}")
        if "baseline" in sums:
            return replace(found, baseline=replace(found, sums=sums["baseline"]))
        return found

    @property
    def unknown_labels(self) -> str:
        """A warning about labels that are none of the classes, or nothing."""
        if not self.sums.get("unknown"):
            return ""
        rows = f"{self.sums['unknown'].total():,} of {int(self.sums['rows']):,} rows"
        return f"labels not seen in training, in {rows}, count as errors: {self._unknown}"

    def summary(self) -> dict[str, Any]:
        """Each metric, with losses as they are. One that these rows leave undefined is None."""
        sums, kind = self.sums, self.schema.kind
        found = _unnegated({name: each(sums) for name, each in metrics.METRICS[kind].items()})
        for k in self.ks:
            name = f"top_{k}_accuracy" if kind == "classes" else f"precision_at_{k}"
            found[name] = sums[name] / sums["weight"]
        if kind == "labels":
            found["mean_average_precision"] = mean_over_labels(sums["precisions"])
            found["hamming_loss"] = sums["wrong"] / sums["labels"]
        if "roc" in sums:
            found["roc_auc"] = mean_over_labels(self._areas)
        if self.unknown_labels:
            found["log_loss"] = np.nan
        values = {name: None if np.isnan(value) else float(value) for name, value in found.items()}
        return {"rows": int(sums["rows"]), **values}

    def tables(self) -> dict[str, Table]:
        columns = self.by_column()
        tables = {f"per_{next(iter(columns))}": columns}
        return tables if self.schema.tasks is None else tables | {"per_task": self.by_task()}

    def by_task(self) -> Table:
        return _unnegated(metrics.task_results(self.schema, self.sums["tasks"]))

    def by_column(self) -> Table:
        """A line for each class, label or output, with NaN for what its rows leave undefined."""
        sums, kind = self.sums, self.schema.kind
        if kind == "numbers":
            rows = sums["entries"].astype(int)
            errors = metrics.root_error_by_column(sums)
            return {
                "output": self.names,
                "rows": rows,
                "r2": np.where(rows > 1, metrics.r2_by_column(sums), np.nan),
                "root_mean_squared_error": np.where(rows > 0, errors, np.nan),
            }
        hits, true, predicted = (sums[n][: len(self.names)] for n in ("hits", "true", "predicted"))
        with np.errstate(invalid="ignore"):
            rates = {
                "recall": hits / true,
                "precision": hits / predicted,
                "f1": 2 * hits / (true + predicted),
            }
        if kind == "classes":
            return {"class": self.names, "rows": sums["support"], **rates}
        rates["average_precision"] = sums["precisions"]
        if "roc" in sums:
            rates["roc_auc"] = self._areas
        return {"label": self.names, "rows": sums["support"], **rates}

    @cached_property
    def _areas(self) -> np.ndarray:
        return roc.areas(self.sums["roc"])

    @property
    def _unknown(self) -> str:
        unknown = self.sums["unknown"]
        return f"{listed(unknown)}. {near_matches(unknown, self.names.tolist())}".rstrip()


def _baseline(fit: Fit, *, has_fallback: bool) -> Predictor:
    assert fit.baseline is not None
    fallback = mean_of_tasks(replace(fit, predictor=fit.baseline)) if has_fallback else None
    return replace(fit.baseline, fallback=fallback)


def _chosen_ks(top_k: Any, schema: Schema) -> list[int]:
    if top_k is None:
        return [k for k in _DEFAULT_KS[schema.kind] if k < schema.width]
    if schema.kind == "numbers":
        raise ValueError("top k needs a classifier: amounts have no likeliest values")
    return sorted({checked_k(k, schema) for k in (top_k if np.ndim(top_k) else [top_k])})


def _add_up(model: Any, read: Reader, measures: Any) -> Sums:
    measure = partial(_measure_each, measures)
    return reduce(metrics.add, (model._sum_over(dataset, measure) for dataset in read()))


def _measure_each(measures: _Measures, rows: Rows) -> Sums:
    return {name: measure(rows) for name, measure in measures.items()}


def _are_training_rows(training: TrainingSummary | None, count: int, features: Sums) -> Any:
    """They are known by their number and their means, so a part of them goes unnoticed."""
    if training is None:
        return "unknown"
    if count != training.rows:
        return "no"
    mean, deviation = training.mean, training.deviation
    allowed = _SAME_MEAN_IN_ERRORS * deviation / np.sqrt(count)
    allowed += _FLOAT32_ROUNDING * (np.abs(mean) + deviation)
    if (np.abs(features["total"] / features["weight"] - mean) <= allowed).all():
        return "yes"
    # Under other weights, the same rows have other means.
    return "perhaps" if training.weighted or features["weight"] != count else "no"


def _unnegated(scores: dict[str, Any]) -> dict[str, Any]:
    return {
        name.removeprefix("neg_"): -value if name.startswith("neg_") else value
        for name, value in scores.items()
    }
