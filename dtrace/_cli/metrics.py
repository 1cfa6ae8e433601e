"""What `evaluate` prints: the estimators' own metrics, and a few on ranking, summed over chunks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._cli import terminal
from dtrace._cli.scoring import datasets_for
from dtrace._data import Rows
from dtrace._importer import Options
from dtrace._importer.labels import Labels
from dtrace._importer.names import listed
from dtrace._models import metrics
from dtrace._models.predictor import Predictor

_TOP = 5
_BINS = 2**16
# Each label's counts take up to 1.5 MB.
_MAX_AUC_LABELS = 256


def add_up(model: Any, data: Sequence[str], options: Options) -> dict[str, Any]:
    sums: dict[str, Any] = {}
    for dataset, _, _ in datasets_for(model, data, options, with_target=True):
        if dataset._target_shape is None:
            raise ValueError(f"{dataset._name} has no target to compare with")
        with model._engine(model._checked(dataset, needs_task=True)) as engine:
            for more in engine.map_rows(partial(_sums, model._predictor), name="evaluate"):
                sums = metrics.add(sums, more)
    if not sums["weight"] > 0:
        raise ValueError("every row has weight zero")
    return sums


def summarise(model: Any, sums: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = {"rows": sums["rows"]}
    for name, formula in metrics.METRICS[model._predictor.schema.kind].items():
        sign = -1 if name.startswith("neg_") else 1
        result[name.removeprefix("neg_")] = sign * float(formula(sums))
    for name in (f"top_{_TOP}_accuracy", "precision_at_1", "hamming_loss"):
        if name in sums:
            result[name] = float(sums[name] / sums["weight"])
    if "ranking" in sums:
        result["roc_auc"] = _mean_area(sums["ranking"])
    if unknown := sums.get("unknown"):
        if unknown.total() == sums["rows"]:
            raise ValueError(f"no label was seen in training: they include {listed(unknown)}")
        terminal.say("warning", f"labels not seen in training count as errors: {listed(unknown)}")
        result["log_loss"] = None
    return result


def lowest_recalls(model: Any, sums: dict[str, Any]) -> dict[str, float]:
    """The classes that the model misses most often, worst first."""
    if (classes := model._predictor.schema.classes) is None:
        return {}
    present = np.flatnonzero(sums["true"][: len(classes)])
    recalls = sums["hits"][present] / sums["true"][present]
    worst = np.argsort(recalls, kind="stable")[:_TOP]
    return {f"recall of {classes[present[at]]}": float(recalls[at]) for at in worst}


def _sums(predictor: Predictor, rows: Rows) -> dict[str, Any]:
    schema, own = predictor.schema, {"rows": rows.count}
    y: Any = rows.y
    if schema.classes is not None:
        codes, own["unknown"] = _class_codes(metrics.one_label_a_row(rows), schema.classes)
        rows = replace(rows, y=codes)
        predictor = replace(predictor, schema=replace(schema, classes=np.arange(schema.width)))
    elif y.dtype.kind not in "biuf":
        raise ValueError("the target holds labels, and the model needs numbers")
    sums = metrics.measure(predictor, rows) | own
    if schema.kind == "numbers":
        return sums
    ranks: dict[str, Any] = {}
    for piece in predictor.pieces(rows):
        ranks = metrics.add(ranks, _rank_sums(predictor.scores(piece), piece))
    return sums | ranks


def _class_codes(y: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, Any]:
    """Compared as text, since one import may have stored 3 where another had to keep '3'."""
    known = {text: at for at, text in enumerate(Labels(classes, np.arange(0)).texts())}
    labels = Labels(*np.unique(y, return_inverse=True))
    texts, counts = labels.texts(), np.bincount(labels.codes).tolist()
    unknown = Counter({text: n for text, n in zip(texts, counts, strict=True) if text not in known})
    return np.array([known.get(text, -1) for text in texts])[labels.codes], unknown


def _rank_sums(scores: np.ndarray, rows: Rows) -> dict[str, Any]:
    y: Any = rows.y
    each, width = np.arange(rows.count), scores.shape[1]
    weight = np.ones(rows.count) if rows.weight is None else rows.weight
    sums = {}
    if y.ndim > 1:
        sums["precision_at_1"] = weight @ y[each, scores.argmax(axis=1)]
        sums["hamming_loss"] = weight @ ((scores > 0) != y).mean(axis=1)
        if width <= _MAX_AUC_LABELS:
            sums["ranking"] = _count_scores(y == 1, scores, weight)
    elif width == 2:
        odds = scores[:, 1:] - scores[:, :1]
        sums["ranking"] = _count_scores(y[:, None] == 1, odds, weight * (y >= 0))
    elif width > _TOP:
        # Ties count against the label, so that equal scores earn nothing.
        rank = (scores >= scores[each, y, None]).sum(axis=1)
        sums[f"top_{_TOP}_accuracy"] = weight @ ((rank <= _TOP) & (y >= 0))
    return sums


def _count_scores(actual: np.ndarray, odds: np.ndarray, weight: np.ndarray) -> Any:
    """For each label's negative and positive rows, the weight at each float16, in rising order."""
    bits = np.clip(odds, -6e4, 6e4).astype(np.float16).view(np.uint16).astype(np.intp)
    # A float's bits rise with its size, so those of the negative ones are turned around.
    bins = np.where(bits < _BINS // 2, bits + _BINS // 2, _BINS - 1 - bits)
    n_labels = odds.shape[1]
    places = ((2 * np.arange(n_labels) + actual).ravel(), bins.ravel())
    return sparse.csr_array((weight.repeat(n_labels), places), shape=(2 * n_labels, _BINS))


def _mean_area(counts: Any) -> float | None:
    areas = []
    for start in range(0, counts.shape[0], 2):
        negative, positive = counts[start : start + 2].toarray()
        if negative.any() and positive.any():
            beaten = negative.cumsum() - negative / 2
            areas.append(positive @ beaten / (positive.sum() * negative.sum()))
    return float(np.mean(areas)) if areas else None
