"""What the two logistic losses share.

Their dual point for a row is q = s p + (1 - s) y, and its cost in the gap is KL(q || p). That is at
most (1 - s) times the row's loss by convexity, and at most the chi-squared distance
(1 - s)^2 (exp(loss) - 1). Each row takes the bound that is better near the optimum.

An intercept gradient g is removed by moving probability g_k out of class k, taken evenly from the
rows of that class. The entropy is concave, so taking the share a from a row costs at most a times
its loss, and Cauchy-Schwarz sums that over the rows. Offsets add their product with the residuals
to the dual value, so there the move costs at most a times the offsets' range.
"""

from typing import Any

import numpy as np

from dtrace._losses.base import LossSums, Prior
from dtrace._losses.limits import ABSENT, SURPRISE


def loss_sums(losses: np.ndarray, weight: np.ndarray, shares: Any = None) -> LossSums:
    """Sum a column of losses, or one column a label. Each may count by only its share."""

    def total(values: np.ndarray) -> float:
        return float((weight @ (values if shares is None else values * shares)).sum())

    surprising = losses > SURPRISE
    linear = 0.0
    odds = np.expm1(np.minimum(losses, SURPRISE))
    if surprising.any():
        odds[surprising] = 0
        linear = total(losses * surprising)
    return LossSums(total(losses), total(np.square(losses, dtype=float)), total(odds), linear)


def repair_cost(slope: float, taken: float, prior: Prior, sums: LossSums) -> float:
    """`slope` is <g, b>, and `taken` the mean square of the shares that the rows give up."""
    return abs(slope + np.sqrt(taken * sums.squares)) + np.sqrt(taken * prior.offset_squares)


def entropy(p: np.ndarray, weight: np.ndarray) -> float:
    """The weighted sum of -p log(p)."""
    return -float(weight @ np.einsum("ij,ij->i", p, logarithm(p)))


def logarithm(p: np.ndarray) -> np.ndarray:
    logs = np.maximum(p, ABSENT)
    return np.log(logs, out=logs)


def share(excess: np.ndarray, available: np.ndarray) -> np.ndarray:
    """The part of each class's rows that must be given up to remove a positive `excess`."""
    return np.maximum(excess, 0) / np.maximum(available, 1e-15)
