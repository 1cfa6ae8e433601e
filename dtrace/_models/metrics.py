"""The usual metrics from sums over rows, so that they can be taken chunk by chunk.

Names and values are scikit-learn's: greater is always better.
"""

from collections.abc import Callable

import numpy as np

from dtrace._data import Rows
from dtrace._losses.base import ratio
from dtrace._models.predictor import LOSS_OF, Predictor

#: Weighted sums by name. Those of different chunks add up.
Sums = dict[str, np.ndarray]


def measure(predictor: Predictor, rows: Rows) -> Sums:
    measures = {"classes": _measure_classes, "labels": _measure_labels, "numbers": _measure_numbers}
    total: Sums = {}
    for piece in predictor.pieces(rows):
        weight = np.ones(piece.count) if piece.weight is None else piece.weight
        sums = measures[predictor.schema.kind](predictor, piece, weight)
        total = add(total, sums | {"weight": weight.sum()})
    return total


def add(a: Sums, b: Sums) -> Sums:
    if not a or not b:
        return a or b
    total = {name: a[name] + b[name] for name in a}
    if "spread" in a and a["weight"] > 0 and b["weight"] > 0:
        # Each spread is about its own mean, which keeps its digits under a large offset.
        gap = a["total"] / a["weight"] - b["total"] / b["weight"]
        total["spread"] += gap**2 * a["weight"] * b["weight"] / total["weight"]
    return total


def one_label_a_row(rows: Rows) -> np.ndarray:
    assert rows.y is not None
    if rows.y.size != rows.count:
        raise ValueError(f"y has {rows.y.shape[1]} columns, but the model has one class a row")
    return rows.y.ravel()


def _measure_classes(predictor: Predictor, rows: Rows, weight: np.ndarray) -> Sums:
    assert predictor.schema.classes is not None
    # A label that training never saw is a wrong prediction, in a class of its own.
    classes, labels, K = predictor.schema.classes, one_label_a_row(rows), predictor.schema.width
    if isinstance(classes[0], str) != isinstance(labels[0], str):
        raise ValueError(
            f"y holds labels such as {labels[:1].tolist()[0]!r}, but the model's classes are such "
            f"as {classes[:1].tolist()[0]!r}"
        )
    y = np.minimum(np.searchsorted(classes, labels), K - 1)
    y[classes[y] != labels] = K
    scores = predictor.scores(rows)
    guess, own = scores.argmax(axis=1), (np.arange(rows.count), np.minimum(y, K - 1))
    chance = LOSS_OF["classes"].predict(scores)[own] * (y < K)
    return {
        "right": weight @ (guess == y),
        "loss": weight @ _surprise(chance),
        "hits": np.bincount(y, weight * (guess == y), K + 1),
        "true": np.bincount(y, weight, K + 1),
        "predicted": np.bincount(guess, weight, K + 1),
    }


def _measure_labels(predictor: Predictor, rows: Rows, weight: np.ndarray) -> Sums:
    y = _matrix(predictor, rows)
    if ((y != 0) & (y != 1)).any():
        raise ValueError("a multi-label target must hold only 0 and 1")
    y, scores = y > 0, predictor.scores(rows)
    guess = scores > 0
    return {
        "right": weight @ (guess == y).all(axis=1),
        "loss": weight @ np.logaddexp(0, np.where(y, -scores, scores)).sum(axis=1),
        "hits": weight @ (guess & y),
        "true": weight @ y,
        "predicted": weight @ guess,
    }


def _measure_numbers(predictor: Predictor, rows: Rows, weight: np.ndarray) -> Sums:
    y = _matrix(predictor, rows)
    errors, total = predictor.scores(rows) - y, weight @ y
    return {
        "squares": weight @ errors**2,
        "distances": weight @ np.abs(errors),
        "total": total,
        "spread": weight @ (y - ratio(total, weight.sum())) ** 2,
    }


def _matrix(predictor: Predictor, rows: Rows) -> np.ndarray:
    assert rows.y is not None
    y, width = rows.y.reshape(rows.count, -1).astype(float), predictor.schema.width
    if y.shape[1] != width:
        raise ValueError(f"y has {y.shape[1]} columns, but the model was fitted with {width}")
    return y


def _surprise(chance: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(chance, np.finfo(float).eps))


def _f1(sums: Sums) -> np.ndarray:
    return ratio(2 * sums["hits"], sums["true"] + sums["predicted"])


def _r2(sums: Sums) -> float:
    explained = 1 - ratio(sums["squares"], sums["spread"])
    return float(np.where(sums["spread"] > 0, explained, sums["squares"] == 0).mean())


_EITHER_CLASSIFIER: dict[str, Callable[[Sums], float]] = {
    "accuracy": lambda s: float(s["right"] / s["weight"]),
    "neg_log_loss": lambda s: float(-s["loss"] / s["weight"]),
    "f1_micro": lambda s: float(ratio(2 * s["hits"].sum(), (s["true"] + s["predicted"]).sum())),
    "f1_weighted": lambda s: float(ratio(_f1(s) @ s["true"], s["true"].sum())),
}
METRICS: dict[str, dict[str, Callable[[Sums], float]]] = {
    "classes": _EITHER_CLASSIFIER
    | {
        "balanced_accuracy": lambda s: float(ratio(s["hits"], s["true"])[s["true"] > 0].mean()),
        "f1_macro": lambda s: float(_f1(s)[s["true"] + s["predicted"] > 0].mean()),
    },
    "labels": _EITHER_CLASSIFIER | {"f1_macro": lambda s: float(_f1(s).mean())},
    "numbers": {
        "r2": _r2,
        "neg_mean_squared_error": lambda s: float(-s["squares"].mean() / s["weight"]),
        "neg_root_mean_squared_error": lambda s: float(-np.sqrt(s["squares"] / s["weight"]).mean()),
        "neg_mean_absolute_error": lambda s: float(-s["distances"].mean() / s["weight"]),
    },
}
