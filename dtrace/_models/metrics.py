"""The usual metrics from sums over rows, so that they can be taken chunk by chunk.

Names and values are scikit-learn's: greater is always better. A NaN in a matrix of targets is an
entry that was not measured, and counts for nothing; nor does a row that has no other.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import softmax

from dtrace._data import Rows
from dtrace._data.targets.schema import Schema
from dtrace._losses import Family
from dtrace._losses.base import ratio
from dtrace._models.predictor import Predictor, top_columns
from dtrace._models.targets import check, family_of, has_labels

#: Weighted sums by name. Those of different chunks add up. For a model with tasks, "tasks" holds
#: the sums that are kept for each task, with the task as their first axis.
Sums = dict[str, Any]
Formula = Callable[[Sums], Any]
#: The metrics of each row's k likeliest labels, named as in "recall_at_5".
RANKINGS = ("precision", "recall", "ndcg")


def measure(predictor: Predictor, rows: Rows, ks: Sequence[int] = ()) -> Sums:
    """The sums for `formulas` and, for labels, for how well each k in `ks` ranks them."""
    total: Sums = {}
    for piece in predictor.pieces(rows):
        total = add(total, measure_scores(predictor.schema, piece, predictor.scores(piece), ks))
    return total


def measure_scores(
    schema: Schema, rows: Rows, scores: np.ndarray, ks: Sequence[int] = (), new: Any = 0
) -> Sums:
    """`measure`, for rows whose scores are known. Each has `new` labels that the model lacks."""
    weight = weights(rows)
    # A row of zero weight may hold anything, and zero times an overflow would be NaN.
    weighed = weight[:, None] > 0
    scores = scores if weighed.all() else np.where(weighed, scores, 0)
    family = family_of(schema)
    if schema.classes is not None:
        by_row, by_column = _compare_classes(class_codes(schema, rows), scores, weight)
        if (Y := distributions(schema, rows)) is not None:
            logs = np.maximum(family.log_means(scores), np.log(np.finfo(float).eps))
            by_row["loss"] = -np.einsum("ij,ij->i", Y, logs)
    else:
        y, measured = measured_targets(schema, rows)
        weight = weight * measured.any(axis=1)
        if family.bounded:
            by_row, by_column = _compare_labels(y, measured, scores, weight, ks, new)
        else:
            by_row, by_column = _compare_amounts(family, y * weighed, measured, scores), {}
    whole = _sum_groups(by_row, weight, np.zeros(rows.count, np.intp), 1)
    sums = {name: values[0] for name, values in whole.items()} | by_column
    if schema.tasks is not None:
        # The rows of unseen tasks, which a fallback scored, make one more group, and have no line.
        count = len(schema.tasks)
        codes = schema.task_codes(rows, ignored=np.ones(rows.count, bool))
        group = np.where(schema.tasks[codes] == rows.task, codes, count)
        by_task = _sum_groups(by_row, weight, group, count + 1)
        sums["tasks"] = {name: values[:count] for name, values in by_task.items()}
    return sums


def add(a: Sums, b: Sums) -> Sums:
    if not a or not b:
        return a or b
    total = {
        name: add(own, b[name]) if type(own) is dict else own + b[name] for name, own in a.items()
    }
    if "spread" in a:
        # Each spread is about its own mean, which keeps its digits under a large offset.
        first, second = a["measured"], b["measured"]
        gap = ratio(a["total"], first) - ratio(b["total"], second)
        total["spread"] += gap**2 * ratio(first * second, first + second)
    return total


def require_weight(sums: Sums) -> None:
    if not sums["weight"] > 0:
        raise ValueError("there is nothing to score: every row has weight zero, or no target")


def formulas(schema: Schema) -> dict[str, Formula]:
    """The metrics that such a model always has, as functions of the sums."""
    family = family_of(schema)
    if not family.deviance:
        return _METRICS[schema.kind]
    return {
        family.scoring: lambda s: -s["deviance"].sum(-1) / s["measured"].sum(-1),
        f"d2_{family.deviance}": lambda s: _mean_explained(s, d2_by_column(family, s)),
    } | _METRICS[schema.kind]


def formula(schema: Schema, name: str) -> Formula | None:
    """The function of the sums that gives this metric, if there is one."""
    if has_labels(schema) and ranking_k(name):
        return lambda sums: sums[name] / sums["weight"]
    return formulas(schema).get(name)


def ranking_k(name: str) -> int | None:
    """The k of a name such as "precision_at_5"."""
    found = re.fullmatch(rf"(?:{'|'.join(RANKINGS)})_at_([1-9][0-9]*)", name)
    return int(found[1]) if found else None


def task_results(schema: Schema, sums: Sums) -> dict[str, np.ndarray]:
    """A table of each task's rows and metrics, from the sums under "tasks". NaN without rows."""
    assert schema.tasks is not None
    usual = _OF_CLASSIFIERS_TASKS if family_of(schema).bounded else formulas(schema)
    names = [*usual, *filter(ranking_k, sums)]
    with np.errstate(divide="ignore", invalid="ignore"):
        found = {name: each(sums) for name in names if (each := formula(schema, name))}
    scores = {name: np.where(sums["weight"] > 0, each, np.nan) for name, each in found.items()}
    for name in filter(is_share_explained, scores):
        scores[name][sums["entries"].max(axis=1) < 2] = np.nan
    return {"task": schema.tasks, "rows": sums["rows"], **scores}


def weights(rows: Rows) -> np.ndarray:
    return np.ones(rows.count) if rows.weight is None else rows.weight


def one_label_a_row(rows: Rows) -> np.ndarray:
    assert rows.y is not None
    if rows.y.size != rows.count:
        raise ValueError(f"y has {rows.y.shape[1]} columns, but the model has one class a row")
    return rows.y.ravel()


def distributions(schema: Schema, rows: Rows) -> np.ndarray | None:
    """y, if it holds soft labels. A model that learnt from those is judged by plain ones too."""
    if not schema.soft or rows.y.shape[1:] in ((), (1,)):
        return None
    return family_of(schema).compact(measured_targets(schema, rows)[0])


def class_codes(schema: Schema, rows: Rows) -> np.ndarray:
    """Each row's column. A label that training never saw is a class of its own, after the rest."""
    if (Y := distributions(schema, rows)) is not None:
        return Y.argmax(axis=1)
    classes, labels = schema.classes, one_label_a_row(rows)
    assert classes is not None
    if isinstance(classes[0], str) != isinstance(labels[0], str):
        raise ValueError(
            f"y holds labels such as {labels[:1].tolist()[0]!r}, but the model's classes are such "
            f"as {classes[:1].tolist()[0]!r}"
        )
    order = np.argsort(classes)  # Classes that were renamed may be in any order.
    y = order[np.minimum(np.searchsorted(classes, labels, sorter=order), schema.width - 1)]
    y[classes[y] != labels] = schema.width
    return y


def measured_targets(schema: Schema, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """y as a dense matrix, boolean for labels, with zero where it was not measured; and a mask."""
    y = rows.y.toarray() if scipy.sparse.issparse(rows.y) else rows.y.reshape(rows.count, -1)
    if y.dtype.kind not in "biuf" and isinstance(y.flat[0], str):
        raise ValueError("the target holds labels, and the model needs numbers")
    if y.shape[1] != schema.width:
        raise ValueError(
            f"y has {y.shape[1]} columns, but the model was fitted with {schema.width}"
        )
    check(family_of(schema), rows)
    y = y.astype(float)
    measured = ~np.isnan(y)
    y[~measured] = 0
    return y > 0 if has_labels(schema) else y, measured


def f1_by_column(sums: Sums) -> np.ndarray:
    return ratio(2 * sums["hits"], sums["true"] + sums["predicted"])


def r2_by_column(sums: Sums) -> np.ndarray:
    explained = 1 - ratio(sums["squares"], sums["spread"])
    return np.where(sums["spread"] > 0, explained, sums["squares"] == 0)


def d2_by_column(family: Family, sums: Sums) -> np.ndarray:
    """The share of the deviance that is explained, beside predicting these rows' own mean."""
    # The deviance about any constant is that about the mean, plus that of the mean itself.
    mean = ratio(sums["total"], sums["measured"])
    null = sums["deviance_at_0"] - sums["measured"] * family.deviances(np.zeros_like(mean), mean)
    varies = (sums["spread"] > 0) & (null > 0)
    return np.where(varies, 1 - ratio(sums["deviance"], null), sums["deviance"] == 0)


def is_share_explained(name: str) -> bool:
    return name == "r2" or name.startswith("d2_")


def root_error_by_column(sums: Sums) -> np.ndarray:
    return np.sqrt(ratio(sums["squares"], sums["measured"]))


def _compare_classes(y: np.ndarray, scores: np.ndarray, weight: np.ndarray) -> tuple[Sums, Sums]:
    guess, K = scores.argmax(axis=1), scores.shape[1]
    chance = softmax(scores, axis=1)[np.arange(len(y)), np.minimum(y, K - 1)] * (y < K)
    by_row = {"right": guess == y, "loss": -np.log(np.maximum(chance, np.finfo(float).eps))}
    return by_row, {
        "hits": np.bincount(y, weight * (guess == y), K + 1),
        "true": np.bincount(y, weight, K + 1),
        "predicted": np.bincount(guess, weight, K + 1),
    }


def _compare_labels(
    y: np.ndarray,
    measured: np.ndarray,
    scores: np.ndarray,
    weight: np.ndarray,
    ks: Sequence[int],
    new: Any,
) -> tuple[Sums, Sums]:
    # A label that was not measured is ranked last, and is rightly left out at no loss.
    scores = scores if measured.all() else np.where(measured, scores, -np.inf)
    guess, count = scores > 0, np.count_nonzero(measured, axis=1)
    wrong, true = np.count_nonzero(guess != y, axis=1) + new, np.count_nonzero(y, axis=1) + new
    by_row = {
        "right": wrong == 0,
        "wrong": wrong,
        "labels": count + new,
        "unlabelled": (true > 0) & ~guess.any(axis=1),
        "loss": np.logaddexp(0, np.where(y, -scores, scores)).sum(axis=1),
    }
    if ks:
        hits = np.take_along_axis(y, top_columns(scores, max(ks)), axis=1)
        for k in ks:
            by_row |= _rank_labels(hits[:, :k], true, count)
    by_column = {"hits": weight @ (guess & y), "true": weight @ y, "predicted": weight @ guess}
    # As with classes, one more column stands for all that the model lacks.
    lacked = {"hits": 0, "true": (weight * new).sum(), "predicted": 0}
    return by_row, {name: np.append(by_column[name], lacked[name]) for name in by_column}


def _rank_labels(hits: np.ndarray, true: np.ndarray, measured: np.ndarray) -> Sums:
    """From whether each of the k likeliest labels applies. A row without labels scores 0."""
    k, found = hits.shape[1], np.count_nonzero(hits, axis=1)
    discounts = 1 / np.log2(np.arange(k) + 2)
    ideal = np.append(0, discounts.cumsum())[np.minimum(true, k)]
    return {
        f"precision_at_{k}": ratio(found, np.minimum(measured, k)),
        f"recall_at_{k}": ratio(found, true),
        f"ndcg_at_{k}": ratio(hits @ discounts, ideal),
    }


def _compare_amounts(
    family: Family, y: np.ndarray, measured: np.ndarray, scores: np.ndarray
) -> Sums:
    distances = np.abs(family.predict(scores) - y) * measured
    by_row = {"squares": distances**2, "distances": distances, "total": y, "measured": measured}
    if family.deviance:
        by_row["deviance"] = family.deviances(scores, y) * measured
        by_row["deviance_at_0"] = family.deviances(np.zeros_like(scores), y) * measured
    return by_row


def _sum_groups(by_row: Sums, weight: np.ndarray, group: np.ndarray, count: int) -> Sums:
    """The weighted sums of each row's values within each of `count` groups."""
    n = len(weight)
    members = scipy.sparse.csc_array((weight, group, np.arange(n + 1)), shape=(count, n))
    sums = {name: members @ values for name, values in by_row.items()}
    sums |= {"weight": np.bincount(group, weight, count), "rows": np.bincount(group, None, count)}
    if "total" in sums:
        means, measured = ratio(sums["total"], sums["measured"]), by_row["measured"]
        sums["spread"] = members @ ((by_row["total"] - means[group]) * measured) ** 2
        sums["entries"] = members.sign() @ measured
    return sums


def _mean_explained(sums: Sums, by_column: np.ndarray) -> Any:
    """An output with a single measured entry has no R², so is left out if any other has more."""
    entries = sums["entries"]
    counts = entries >= np.clip(entries.max(-1, keepdims=True), 1, 2)
    return (by_column * counts).sum(-1) / counts.sum(-1)


def _mean_root_error(sums: Sums) -> Any:
    return root_error_by_column(sums).sum(-1) / np.count_nonzero(sums["measured"], axis=-1)


_EITHER_CLASSIFIER: dict[str, Formula] = {
    "accuracy": lambda s: s["right"] / s["weight"],
    "neg_log_loss": lambda s: -s["loss"] / s["weight"],
    "f1_micro": lambda s: ratio(2 * s["hits"].sum(), (s["true"] + s["predicted"]).sum()),
    "f1_weighted": lambda s: ratio(f1_by_column(s) @ s["true"], s["true"].sum()),
}
_METRICS: dict[str, dict[str, Formula]] = {
    "classes": _EITHER_CLASSIFIER
    | {
        "balanced_accuracy": lambda s: ratio(s["hits"], s["true"])[s["true"] > 0].mean(),
        "f1_macro": lambda s: f1_by_column(s)[s["true"] + s["predicted"] > 0].mean(),
    },
    "labels": _EITHER_CLASSIFIER | {"f1_macro": lambda s: f1_by_column(s)[:-1].mean()},
    "numbers": {
        "r2": lambda s: _mean_explained(s, r2_by_column(s)),
        "neg_mean_squared_error": lambda s: -s["squares"].sum(-1) / s["measured"].sum(-1),
        "neg_root_mean_squared_error": lambda s: -_mean_root_error(s),
        "neg_mean_absolute_error": lambda s: -s["distances"].sum(-1) / s["measured"].sum(-1),
    },
}
# The others need counts for each class, which over many tasks would outgrow the model.
_OF_CLASSIFIERS_TASKS = ("accuracy", "neg_log_loss")
