"""The held-out loss and accuracy of any side's model, by the same code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from benchmarks.problems import Rows
from benchmarks.real.scoring import SLAB, dense

# What scikit-learn's `log_loss` charges for a probability of zero.
WORST_LOSS = -np.log(np.finfo(float).eps)
# The score of a class that the model never saw.
NEVER = -1e4


def missing(y: Any) -> str:
    """The `missing_targets` that y needs."""
    return "ignore" if y.dtype.kind == "f" and np.isnan(y).any() else "raise"


def log_loss(scores: np.ndarray, y: np.ndarray) -> float:
    """The total, for class codes or a matrix of labels, in which NaN costs nothing."""
    if y.ndim == 1:
        losses = logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]
    else:
        losses = np.logaddexp(0, np.where(y == 1, -scores, scores))[~np.isnan(y)]
    return float(np.minimum(losses, WORST_LOSS).sum(dtype=float))


def classification(score: Callable[[Any], np.ndarray], rows: Rows) -> dict[str, float]:
    """A row's mean log loss, and the share of rows whose likeliest class or label is right.

    With gaps, both are means over the measured entries.
    """
    has_gaps, loss, hits, count = rows.y.dtype.kind == "f", 0.0, 0, 0
    for start in range(0, rows.X.shape[0], SLAB):
        slab = slice(start, start + SLAB)
        scores, y = score(rows.X[slab]).astype(float), dense(rows.y[slab])
        first = scores.argmax(axis=1)
        if has_gaps:
            right = ((scores > 0) == y)[~np.isnan(y)]
        else:
            right = first == y if y.ndim == 1 else y[np.arange(len(y)), first] == 1
        loss, hits, count = loss + log_loss(scores, y), hits + right.sum(), count + len(right)
    return {"loss": loss / count, "accuracy": hits / count}


def regression(predictions: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """The mean squared error and, for a matrix, the mean of the outputs' R2."""
    errors = np.square(predictions - y, dtype=float).mean(axis=0)
    explained = {"r2": np.mean(1 - errors / y.var(axis=0))} if y.ndim == 2 else {}
    return {"loss": errors.mean(), **explained}


def all_scores(model: Any, X: Any, *targets: Any) -> np.ndarray:
    """With a column for each class of the targets, though the model's rows may have lacked some."""
    if targets[0].ndim == 2:
        return model.decision_function(X)
    scores = np.full((X.shape[0], max(y.max() for y in targets) + 1), NEVER, np.float32)
    scores[:, model.classes_] = model.decision_function(X)
    return scores
