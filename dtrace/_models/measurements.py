"""All that an evaluation sums over a chunk: the metrics, how well scores rank, and diagnostics."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import expit, softmax

from dtrace._data import Rows
from dtrace._data.targets.schema import Schema
from dtrace._importer.labels import Labels
from dtrace._models import diagnostics, metrics, reliability, roc
from dtrace._models.average_precision import Thresholds
from dtrace._models.metrics import Sums
from dtrace._models.new_labels import LabelMatch
from dtrace._models.predictor import Predictor, top_columns
from dtrace._models.targets import has_labels

# Each label's counts for the ROC curve take up to 1.5 MB.
_MOST_ROC_LABELS = 256


def measure_all(
    predictor: Predictor, ks: Sequence[int], match: LabelMatch | None, rows: Rows
) -> Sums:
    """The sums of `reliability.measure`, and more. `ks` are for top-k accuracy or for rankings."""
    schema, rows, new, own = _in_columns(predictor.schema, match, rows)
    if has_labels(schema):
        own["thresholds"] = Thresholds.of(predictor, rows)
    total: Sums = {}
    for piece in predictor.pieces(rows):
        scores, weight = predictor.scores(piece), metrics.weights(piece)
        numbers = np.arange(piece.start, piece.start + piece.count)
        sums = metrics.measure_scores(schema, piece, scores, ks, new[numbers - rows.start])
        sums |= reliability.measure_scores(schema, piece, scores)
        if schema.classes is not None:
            sums |= _of_classes(numbers, metrics.class_codes(schema, piece), scores, weight, ks)
        else:
            y, measured = metrics.measured_targets(schema, piece)
            weight = weight[:, None] * measured
            if has_labels(schema):
                sums |= _of_labels(numbers, y, scores, weight)
            else:
                sums |= _of_amounts(numbers, y, predictor.family.predict(scores), weight)
        total = metrics.add(total, sums)
    return total | own


def measure_reliability(predictor: Predictor, match: LabelMatch | None, rows: Rows) -> Sums:
    """The part of `measure_all` that a model keeps, with the labels that it lacks."""
    schema, rows, _, own = _in_columns(predictor.schema, match, rows)
    pieces = predictor.pieces(rows)
    sums = (reliability.measure_scores(schema, each, predictor.scores(each)) for each in pieces)
    return reduce(metrics.add, sums) | own | {"rows": rows.count}


def feature_sums(rows: Rows) -> Sums:
    """What gives the features' means, by which the training rows can be recognised."""
    weight = metrics.weights(rows)
    return {"weight": weight.sum(), "total": weight @ rows.X}


def _in_columns(
    schema: Schema, match: LabelMatch | None, rows: Rows
) -> tuple[Schema, Rows, np.ndarray, Sums]:
    """The schema and the rows, with y by the model's columns; each row's number of new labels;
    and, under "unknown", the rows of each class or label that the model lacks.
    """
    new, unknown = np.zeros(rows.count, int), Counter[str]()
    if schema.classes is not None and metrics.distributions(schema, rows) is None:
        codes, unknown = _class_codes(rows, schema.classes)
        rows, schema = replace(rows, y=codes), replace(schema, classes=np.arange(schema.width))
    elif match is not None:
        (new, unknown), rows = match.new(rows), match.known(rows)
    return schema, rows, new, {"unknown": unknown}


def _class_codes(rows: Rows, classes: np.ndarray) -> tuple[np.ndarray, Counter[str]]:
    """Each row's column, or the one past the last; and the labels that are no class.

    They are compared as text, since one import may have stored 3 where another had to keep '3'.
    """
    known = {text: at for at, text in enumerate(Labels(classes, np.arange(0)).texts())}
    labels = Labels(*np.unique(metrics.one_label_a_row(rows), return_inverse=True))
    texts = labels.texts()
    counts = np.bincount(labels.codes[metrics.weights(rows) > 0], minlength=len(texts)).tolist()
    unknown = {text: n for text, n in zip(texts, counts, strict=True) if n and text not in known}
    codes = np.array([known.get(text, len(classes)) for text in texts])
    return codes[labels.codes], Counter(unknown)


def _of_classes(
    numbers: np.ndarray, y: np.ndarray, scores: np.ndarray, weight: np.ndarray, ks: Sequence[int]
) -> Sums:
    K, guess = scores.shape[1], scores.argmax(axis=1)
    confidence = softmax(scores, axis=1).max(axis=1)
    wrongness = np.where((guess != y) & (weight > 0), confidence, 0)
    sums = {
        "mistakes": diagnostics.Mistakes.of(wrongness, numbers, guess, y, confidence),
        "confusion": diagnostics.confusion(y, guess, weight, K),
        "support": np.bincount(y[weight > 0], minlength=K + 1)[:K],
    }
    if ks:
        best = top_columns(scores, max(ks))
        is_possible = np.take_along_axis(scores, best, axis=1) > -np.inf  # In the row's task.
        found = ((best == y[:, None]) & is_possible).cumsum(axis=1)
        sums |= {f"top_{k}_accuracy": weight @ found[:, k - 1] for k in ks}
    if K == 2:
        odds, weight = scores[:, 1] - scores[:, 0], weight * (y < K)
        sums["roc"] = roc.count(y[:, None] == 1, odds[:, None], weight)
        return sums | {"calibration": diagnostics.calibration(expit(odds), y == 1, weight)}
    return sums | {"calibration": diagnostics.calibration(confidence, guess == y, weight)}


def _of_labels(numbers: np.ndarray, y: np.ndarray, scores: np.ndarray, weight: np.ndarray) -> Sums:
    chances, against = expit(scores), np.where(y, -scores, scores)
    sums = {
        "mistakes": _worst_entries(np.where(weight > 0, against, 0), numbers, y, chances),
        "calibration": diagnostics.calibration(chances, y, weight),
        "support": np.count_nonzero(y & (weight > 0), axis=0),
    }
    return sums | ({"roc": roc.count(y, scores, weight)} if y.shape[1] <= _MOST_ROC_LABELS else {})


def _of_amounts(numbers: np.ndarray, y: np.ndarray, means: np.ndarray, weight: np.ndarray) -> Sums:
    distances = np.where(weight > 0, np.abs(means - y), 0)
    return {
        "mistakes": _worst_entries(distances, numbers, y, means),
        "pairs": diagnostics.Pairs.of(y, means, weight > 0),
    }


def _worst_entries(
    sizes: np.ndarray, numbers: np.ndarray, y: np.ndarray, predicted: np.ndarray
) -> diagnostics.Mistakes:
    at = np.arange(len(y)), sizes.argmax(axis=1)
    return diagnostics.Mistakes.of(sizes[at], numbers, at[1], y[at], predicted[at])
