"""How well a fitted model predicts some rows: for `evaluate`, the command and the report."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from dtrace._data import Dataset, Rows
from dtrace._data.containers.names import near_matches
from dtrace._data.targets.schema import Schema
from dtrace._estimators.names import column_names, match_labels
from dtrace._importer.names import listed
from dtrace._models import metrics, roc
from dtrace._models.average_precision import Thresholds, mean_over_labels
from dtrace._models.common import mean_of_tasks
from dtrace._models.fit import Fit, TrainingSummary
from dtrace._models.measurements import feature_sums, measure_all, measure_reliability
from dtrace._models.metrics import Sums
from dtrace._models.new_labels import LabelMatch
from dtrace._models.predictor import Predictor, checked_k
from dtrace._models.reliability import Reliability
from dtrace._models.targets import family_of, has_labels

#: Columns of equal length, by name.
Table = dict[str, np.ndarray]


class Batch(NamedTuple):
    """Rows, and the name and values of their ids. A store holds its own, so gives only a name."""

    dataset: Dataset
    id_name: str | None = None
    ids: Any = None


#: Gives the data, whole or in batches, each time that it is called.
Reader = Callable[[], Iterable[Batch]]
_Measures = dict[str, Callable[[LabelMatch | None, Rows], Any]]
# From this share of rows that wrongly get no label, the cut at a half is a poor one.
_MANY_UNLABELLED = 0.2
_DEFAULT_KS = {"classes": (5,), "labels": (1, 3, 5), "numbers": ()}
# Two samples' means differ by about a standard error. The same rows' differ only by rounding.
_SAME_MEAN_IN_ERRORS, _FLOAT32_ROUNDING = 0.01, 1e-6


@dataclass(frozen=True)
class Evaluation:
    """`names` are those of the classes, labels or outputs, and `id_name` that of the rows' ids.

    `baseline` is the same for the model that ignores the features, if it was asked for and known.
    """

    schema: Schema
    names: np.ndarray
    ks: Sequence[int]
    sums: Sums
    are_training_rows: Literal["yes", "perhaps", "no", "unknown"]
    id_name: str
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
        sums = _add_up(model, read, measures | {"features": _features})
        metrics.require_weight(sums["model"])
        if has_labels(schema):
            counters = {
                key: partial(_count, sums[key]["thresholds"], models[key]) for key in models
            }
            counts = _add_up(model, read, counters)
            for key in models:
                sums[key]["precisions"] = sums[key]["thresholds"].average_precisions(counts[key])

        seen = _are_training_rows(fit.training, sums["model"]["rows"], sums["features"])
        found = cls(schema, column_names(model), ks, sums["model"], seen, sums["id_name"][0])
        if found.sums["unknown"] and not found.sums["support"].any():
            unknown = _listed(found.sums["unknown"], found.names)
            raise ValueError(f"no label was seen in training: they include {unknown}")
        if "baseline" in sums:
            return replace(found, baseline=replace(found, sums=sums["baseline"]))
        return found

    @property
    def unknown_labels(self) -> str:
        """A warning about labels that are none of the classes, or nothing."""
        return _about_unknown(self.schema, self.sums, self.names)

    @property
    def cautions(self) -> list[str]:
        found = [self.unknown_labels] if self.unknown_labels else []
        if (share := self.sums.get("unlabelled", 0) / self.sums["weight"]) >= _MANY_UNLABELLED:
            found.append(
                f"{share:.0%} of the rows have labels but get none, since no probability is above "
                "0.5. F1 may be far better at a lower cut: predict with "
                'threshold=model.threshold(metric="f1_micro"), or with --metric f1_micro'
            )
        return found

    def summary(self) -> dict[str, Any]:
        """Each metric, with losses as they are. One that these rows leave undefined is None."""
        sums, of_labels = self.sums, has_labels(self.schema)
        found = _unnegated(
            {name: each(sums) for name, each in metrics.formulas(self.schema).items()}
        )
        at_k = [f"{each}_at_{k}" for each in metrics.RANKINGS for k in self.ks]
        for name in at_k if of_labels else [f"top_{k}_accuracy" for k in self.ks]:
            found[name] = sums[name] / sums["weight"]
        if of_labels:
            lacked = np.zeros(len(sums["unknown"]))  # The model never finds these labels.
            found["f1_macro"] *= len(self.names) / (len(self.names) + len(lacked))
            found["mean_average_precision"] = mean_over_labels(
                np.append(sums["precisions"], lacked)
            )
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
        sums, family = self.sums, family_of(self.schema)
        if not family.bounded:
            rows = sums["entries"].astype(int)
            errors = metrics.root_error_by_column(sums)
            table = {
                "output": self.names,
                "rows": rows,
                "r2": np.where(rows > 1, metrics.r2_by_column(sums), np.nan),
                "root_mean_squared_error": np.where(rows > 0, errors, np.nan),
            }
            if family.deviance:
                with np.errstate(invalid="ignore"):
                    table[family.scoring.removeprefix("neg_")] = sums["deviance"] / sums["measured"]
                explained = metrics.d2_by_column(family, sums)
                table[f"d2_{family.deviance}"] = np.where(rows > 1, explained, np.nan)
            return table
        hits, true, predicted = (sums[n][: len(self.names)] for n in ("hits", "true", "predicted"))
        with np.errstate(invalid="ignore"):
            rates = {
                "recall": hits / true,
                "precision": hits / predicted,
                "f1": 2 * hits / (true + predicted),
            }
        if self.schema.classes is not None:
            return {"class": self.names, "rows": sums["support"], **rates}
        rates["average_precision"] = sums["precisions"]
        if "roc" in sums:
            rates["roc_auc"] = self._areas
        return {"label": self.names, "rows": sums["support"], **rates}

    @cached_property
    def _areas(self) -> np.ndarray:
        return roc.areas(self.sums["roc"])


def find_reliability(model: Any, read: Reader) -> tuple[Reliability, list[str]]:
    """What a classifier learns from these rows, in one pass, and any warnings about them."""
    measures = {"model": partial(measure_reliability, model._predictor), "features": _features}
    sums, fit = _add_up(model, read, measures), model._fit
    own, names = sums["model"], column_names(model)
    if not own["reliability"].rows:
        raise ValueError("there is nothing to learn from: every row has weight zero")
    if (
        fit.predictor.schema.classes is not None
        and own["unknown"].total() == own["reliability"].rows
    ):
        unknown = _listed(own["unknown"], names)
        raise ValueError(f"no label was seen in training: they include {unknown}")
    cautions = [_about_unknown(fit.predictor.schema, own, names)]
    if _are_training_rows(fit.training, own["rows"], sums["features"]) == "yes":
        cautions.append(
            "these are the training rows, which flatter the model: thresholds and prediction sets "
            "from them will miss more than they promise. Use rows that training never saw"
        )
    return own["reliability"], [*filter(None, cautions)]


def _about_unknown(schema: Schema, sums: Sums, names: np.ndarray) -> str:
    if not (unknown := sums["unknown"]):
        return ""
    where = (
        f"in {unknown.total():,} of" if schema.classes is not None else f"{unknown.total():,} in"
    )
    rows = f"{where} {int(sums['rows']):,} rows"
    return f"labels not seen in training, {rows}, count as errors: {_listed(unknown, names)}"


def _listed(unknown: Any, names: np.ndarray) -> str:
    return f"{listed(unknown)}. {near_matches(unknown, names.tolist())}".rstrip()


def _baseline(fit: Fit, *, has_fallback: bool) -> Predictor:
    assert fit.baseline is not None
    fallback = mean_of_tasks(replace(fit, predictor=fit.baseline)) if has_fallback else None
    return replace(fit.baseline, fallback=fallback)


def _chosen_ks(top_k: Any, schema: Schema) -> list[int]:
    if top_k is None:
        return [k for k in _DEFAULT_KS[schema.kind] if k < schema.width]
    if not family_of(schema).bounded:
        raise ValueError("top k needs a classifier: amounts have no likeliest values")
    return sorted({checked_k(k, schema) for k in (top_k if np.ndim(top_k) else [top_k])})


def _add_up(model: Any, read: Reader, measures: Any) -> Sums:
    return reduce(metrics.add, (_measure_batch(model, measures, batch) for batch in read()))


def _measure_batch(model: Any, measures: _Measures, batch: Batch) -> Sums:
    """The rows of the mistakes go by their ids, if they have any, while those are at hand."""
    dataset, id_name, ids = batch
    sums = model._sum_over(dataset, partial(_measure_each, measures, match_labels(model, dataset)))
    for own in sums.values():
        if isinstance(own, dict) and "mistakes" in own:
            rows = own["mistakes"].row
            if ids is not None:
                rows = [ids[row] for row in rows]
            elif dataset._id_column is not None:
                rows = [dataset._ids(row, 1)[0] for row in rows]  # type: ignore[index]
            own["mistakes"] = replace(own["mistakes"], row=np.array([*map(str, rows)], object))
    has_ids = ids is not None or dataset._id_column is not None
    return sums | {"id_name": [id_name or ("id" if has_ids else "row, from 0")]}


def _measure_each(measures: _Measures, match: LabelMatch | None, rows: Rows) -> Sums:
    return {name: measure(match, rows) for name, measure in measures.items()}


def _features(match: LabelMatch | None, rows: Rows) -> Sums:
    return feature_sums(rows)


def _count(
    thresholds: Thresholds, predictor: Predictor, match: LabelMatch | None, rows: Rows
) -> Any:
    return thresholds.count(predictor, match.known(rows) if match else rows)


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
