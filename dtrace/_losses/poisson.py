"""Counts with a log link: exp(score) - y score, less its least value, which is half the deviance.

A row's dual point is q = s p + (1 - s) y, and its cost in the gap is KL(q || p). That is at most
(1 - s) times the loss by convexity, and at most the chi-squared distance (1 - s)^2 (y - p)^2 / p.
The best intercept multiplies each column's means by one factor, so the repair moves to it exactly.
"""

from typing import Any

import numpy as np
from scipy.special import xlog1py

from dtrace._losses.base import LossSums, Prior, Repair, ratio
from dtrace._losses.divergences import Divergence, Drawn, PoissonDivergence, exp_less_tangent
from dtrace._losses.family import Family, Fault, first_fault
from dtrace._losses.limits import ABSENT, HIGHEST_SCORE, SURPRISE

# Far below the exponential of `HIGHEST_SCORE`, so that no optimum comes near that.
LARGEST_COUNT = 1e30
# Predictions stop here, where their squares can still be summed.
HIGHEST_PREDICTED = 300.0
# A column's predicted total is known from its gradient, and below this share of the counts' total,
# not to enough digits for a repair.
LEAST_PREDICTED = 1e-4
# No process is observed at a rate below the exponential of this.
LEAST_LOG_RATE = -30.0


class Poisson(Family):
    name, kind = "counts", "numbers"
    scoring, in_sklearn = "neg_mean_poisson_deviance", "PoissonRegressor"
    score_words = "the logarithm of the predicted count"
    deviance = "poisson"

    def fault(self, y: Any) -> Fault | None:
        rule = (
            f"Poisson regression needs counts: y must not be negative, nor above {LARGEST_COUNT:g}"
        )
        return first_fault(y, rule, lambda y: (y < 0) | (y > LARGEST_COUNT))

    def to_means(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(scores, HIGHEST_PREDICTED, out=scores), out=scores)

    def to_scores(self, means: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(means, ABSENT))

    def doubt_offsets(self, baseline: np.ndarray) -> str | None:
        if baseline.max() > LEAST_LOG_RATE:
            return None
        return (
            "the offsets are far too large for these counts. An offset is the logarithm of the "
            "exposure: did you pass the exposure itself?"
        )

    def deviances(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * _losses(np.maximum(scores, -HIGHEST_PREDICTED), y)

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        losses = _losses(scores, y)
        np.exp(np.clip(scores, -HIGHEST_SCORE, HIGHEST_SCORE, out=scores), out=scores)
        # A count of 0 has no best score. Here its loss ends, so that a y of zeros has an optimum.
        ended = (y == 0) & (scores < 2 * ABSENT)
        losses[ended] = scores[ended] = 0
        distances = ratio((y - scores) ** 2, scores)
        surprising = y > np.exp(SURPRISE) * scores
        distances[surprising] = 0
        sums = (weight @ each for each in (losses, losses**2, distances, losses * surprising))
        return LossSums(*(float(each.sum()) for each in sums))

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means

    def tilted(self, means: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        return means * np.maximum(1 + tilt, 0)

    def curvature_bounds(self, R: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.add(np.abs(R, out=R), weight[:, None] * y, out=R)

    def divergence(self, drawn: Drawn) -> Divergence:
        means = np.exp(np.clip(drawn.scores, -HIGHEST_SCORE, HIGHEST_SCORE))
        return PoissonDivergence(drawn.entry_weights * means)

    def null_intercept(self, prior: Prior) -> np.ndarray:
        return self.to_scores(prior.mean_or_overall)

    def repair(self, g: np.ndarray, b: np.ndarray, prior: Prior, loss_sums: LossSums) -> Repair:
        none, total = np.zeros_like(g), prior.total
        predicted = total + g
        if (predicted < LEAST_PREDICTED * total).any():
            return Repair(none, none, none, 0.0, 0.0, np.ones_like(g), loss_sums)
        take = np.where(total > 0, ratio(g, predicted), 1.0)
        saved = float((g - xlog1py(total, ratio(g, total))).sum())
        # The distance of the new means from y is at most the old one plus that between the means.
        factors = 1 - take[total > 0]
        worst = float(np.maximum(factors, 1 / factors).max(initial=1))
        distance = np.sqrt(loss_sums.quadratic) + np.sqrt(take**2 @ np.abs(predicted))
        moved = loss_sums._replace(quadratic=worst * distance**2, linear=worst * loss_sums.linear)
        return Repair(take, none, none, 1.0, abs(saved), 1 - take, moved)


def _losses(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    """As y (exp(u) - 1 - u) for u = score - log(y), which keeps its digits for large counts."""
    # Below ABSENT, a count is as good as 0, and u might reach where the exponential is cut off.
    counts = y > ABSENT
    sizes = np.where(counts, y, 1)
    logs = np.log(sizes)
    rises = exp_less_tangent(scores - logs, HIGHEST_SCORE - logs)[0] * sizes
    # For y = 0, adding the tangent back would cancel the digits of a small mean.
    small = np.exp(np.clip(scores, -HIGHEST_SCORE, 0))
    return np.where(counts, rises, np.where(scores > 0, rises + 1 + scores, small))
