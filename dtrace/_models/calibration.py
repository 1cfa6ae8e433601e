"""The one factor on a classifier's scores that gives held-out rows the least log loss.

It multiplies only what the features add to the baseline's scores. Those stand for how common each
class is, and scaling them too would make the rare ones far rarer.
"""

from dataclasses import replace

import numpy as np

from dtrace._data import Rows
from dtrace._linalg import LowRank
from dtrace._models import metrics
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor

# No frequency in real data has log odds this large.
CERTAIN = 30.0
# A larger factor would only undo the penalty, and magnify what is left of the fit's error.
MOST_SCALE = 4.0


def scaled(fit: Fit, scale: float) -> Fit:
    """The intercept of a class or label that is never, or always, true stands for infinity."""
    assert fit.training is not None
    if scale == 1:
        return fit
    W, b = fit.predictor.W, fit.predictor.b
    baseline = _origin(b, fit.training.baseline)
    W = LowRank(W.left, W.right * scale) if isinstance(W, LowRank) else W * scale
    b = np.where(np.abs(baseline) < CERTAIN, baseline + scale * (b - baseline), b)
    return replace(fit, predictor=replace(fit.predictor, W=W, b=b))


def measure(predictor: Predictor, baseline: Predictor, scale: float, rows: Rows) -> np.ndarray:
    """The rows, their weight, and weighted sums of the loss and its derivatives in the scale."""
    schema, sums = predictor.schema, np.zeros(5)
    baseline = replace(baseline, b=_origin(predictor.b, baseline.b))
    added = replace(predictor, b=predictor.b - baseline.b)
    for piece in predictor.pieces(rows):
        weight = metrics.weights(piece)
        if schema.classes is None:
            y, measured = metrics.measured_targets(schema, piece)
            y, weight = np.where(measured, y, np.float32("nan")), weight * measured.any(axis=1)
        else:
            soft = metrics.distributions(schema, piece)
            y = metrics.class_codes(schema, piece) if soft is None else soft
        # A class that the row's task lacks has the score -inf in both.
        moving = np.nan_to_num(added.own_scores(piece).astype(np.float32), copy=False, neginf=0)
        fixed = baseline.scores(piece).astype(np.float32)
        by_row = predictor.family.along_scale(fixed, moving, y, scale)
        sums += piece.count, weight.sum(), *(weight @ each for each in by_row)
    return sums


def newton_step(scale: float, sums: np.ndarray) -> float:
    """A better scale, from the sums of `measure` at this one.

    If no held-out row is wrong, the loss falls for ever as the scale grows. So scale - log(scale),
    which is least at 1, is added to it with the weight of one row.
    """
    rows, weight, _, slope, curvature = sums
    slope, curvature = slope * rows / weight, curvature * rows / weight
    step = (slope + 1 - 1 / scale) / (curvature + 1 / scale**2)
    return float(np.clip(scale - step, scale / 2, min(2 * scale, MOST_SCALE)))


def loss_after(step: float, sums: np.ndarray) -> float:
    """The mean loss after a small change of the scale at which the sums were taken."""
    _, weight, loss, slope, curvature = sums
    return float((loss + step * slope + step**2 * curvature / 2) / weight)


def _origin(b: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """A model without an intercept must not get one."""
    return baseline if b.any() else b
