"""The one factor on a classifier's scores that gives held-out rows the least log loss."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from dtrace._data import Rows
from dtrace._linalg import LowRank
from dtrace._models import metrics
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor

# A target this far behind has a probability that rounds to zero, as when its class is absent from
# the training rows. Its loss says nothing of the scale, yet would outweigh all others.
HOPELESS = 36.0
# No frequency in real data has log odds this large.
CERTAIN = 30.0
# Beyond this, exp gives denormal numbers, which are slow.
FAR_BEHIND = 60.0


def scaled(fit: Fit, scale: float) -> Fit:
    """The intercept of a class or label that is never, or always, true stands for infinity."""
    assert fit.training is not None
    W, b = fit.predictor.W, fit.predictor.b
    W = LowRank(W.left, W.right * scale) if isinstance(W, LowRank) else W * scale
    b = np.where(np.abs(fit.training.baseline) < CERTAIN, b * scale, b)
    return replace(fit, predictor=replace(fit.predictor, W=W, b=b))


def measure(predictor: Predictor, scale: float, rows: Rows) -> np.ndarray:
    """The rows, their weight, and the weighted sums of the loss's two derivatives in the scale."""
    schema, sums = predictor.schema, np.zeros(4)
    for piece in predictor.pieces(rows):
        scores, weight = predictor.scores(piece), metrics.weights(piece)
        if schema.kind == "classes":
            slope, curvature = _of_classes(scores, metrics.class_codes(schema, piece), scale)
        else:
            slope, curvature = _of_labels(scores, np.reshape(piece.y, scores.shape), scale)
        sums += piece.count, weight.sum(), weight @ slope, weight @ curvature
    return sums


def newton_step(scale: float, sums: np.ndarray) -> float:
    """A better scale, from the sums of `measure` at this one.

    If no held-out row is wrong, the loss falls for ever as the scale grows. So scale - log(scale),
    which is least at 1, is added to it with the weight of one row.
    """
    rows, weight, slope, curvature = sums
    slope, curvature = slope * rows / weight, curvature * rows / weight
    step = (slope + 1 - 1 / scale) / (curvature + 1 / scale**2)
    return float(np.clip(scale - step, scale / 2, 2 * scale))


def _of_classes(scores: np.ndarray, y: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the scores under the probabilities, less the target's; and their variance."""
    scores -= scores.max(axis=1, keepdims=True)
    own = scores[np.arange(len(y)), np.minimum(y, scores.shape[1] - 1)]
    counts = (y < scores.shape[1]) & (own > -HOPELESS)
    np.maximum(scores, -FAR_BEHIND / scale, out=scores)
    odds = np.exp(scale * scores)
    total = odds.sum(axis=1)
    odds *= scores
    mean, square = odds.sum(axis=1) / total, np.einsum("ij,ij->i", odds, scores) / total
    return np.where(counts, mean - own, 0), counts * (square - mean**2)


def _of_labels(scores: np.ndarray, y: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    against = np.where(y > 0, -scores, scores)
    against[np.isnan(y) | (against > HOPELESS)] = 0
    wrong = expit(np.maximum(scale * against, -FAR_BEHIND))
    slopes = wrong * against
    return slopes.sum(axis=1), np.einsum("ij,ij->i", slopes, against - slopes)
