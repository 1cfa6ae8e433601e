"""The logistic losses, for targets between 0 and 1: smoothed labels, and distributions.

A row with such targets is as several rows with plain ones, each weighted by its probability. So the
sums for the certificate are over those rows, and the plain loss's repair holds as it is.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._losses import logistic
from dtrace._losses.base import LossSums
from dtrace._losses.family import Family, Fault, first_fault
from dtrace._losses.limits import HOPELESS, LOWEST_SCORE
from dtrace._losses.multilabel import MultiLabel
from dtrace._losses.multinomial import Multinomial

# A row's sum may be this far from 1, as it is after rounding to bfloat16.
SUM_ERROR = 5e-3


class Smoothed(Family):
    """The share `smoothing` of each target is spread evenly over all outcomes."""

    link = ""

    def __init__(self, smoothing: float = 0.0) -> None:
        self.smoothing = float(smoothing)

    def __str__(self) -> str:
        return f"{self.name}, smoothed by {self.smoothing}"

    @abstractmethod
    def targets(self, y: np.ndarray, width: int) -> Any:
        """Y after smoothing, dense."""

    def fused_residuals(self, *arguments: Any, **keywords: Any) -> Any:
        return None

    def subtract_targets(self, means: np.ndarray, y: np.ndarray) -> None:
        means -= self.targets(y, means.shape[1])

    def curvature_bounds(self, R: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        variances = weight[:, None] * self.variance(self.targets(y, R.shape[1]))
        return np.add(np.abs(R, out=R), variances, out=R)


class SmoothedLabels(Smoothed, MultiLabel):
    def targets(self, y: np.ndarray, width: int) -> Any:
        return (1 - self.smoothing) * y + self.smoothing / 2

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        Y = self.targets(y, scores.shape[1])
        losses = np.logaddexp(0, np.hstack([-scores, scores]))
        self.to_means(np.maximum(scores, LOWEST_SCORE, out=scores))
        return logistic.loss_sums(losses, weight, np.hstack([Y, 1 - Y]))


class SmoothedClasses(Smoothed, Multinomial):
    def targets(self, y: np.ndarray, width: int) -> Any:
        Y = np.full((len(y), width), self.smoothing / width)
        Y[np.arange(len(y)), y] += 1 - self.smoothing
        return Y

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        losses = -self.log_means(scores)
        np.exp(np.maximum(-losses, LOWEST_SCORE), out=scores)
        return logistic.loss_sums(losses, weight, self.targets(y, scores.shape[1]))


class Distributions(SmoothedClasses):
    name, soft = "distributions", True

    def fault(self, y: Any) -> Fault | None:
        rule = "With soft_labels=True, each row of y must be a distribution"
        if fault := first_fault(
            y, f"{rule}, with no negative or missing entry", lambda y: ~(y >= 0)
        ):
            return fault
        sums = y.astype(float).sum(axis=1)
        fault = first_fault(sums, f"{rule}, which sums to 1", lambda s: abs(s - 1) > SUM_ERROR)
        return fault and fault._replace(found=f"the sum {fault.found:g}")

    def compact(self, y: Any) -> Any:
        y = y.astype(float)
        return scipy.sparse.diags_array(1 / y.sum(axis=1)) @ y

    def targets(self, y: np.ndarray, width: int) -> Any:
        return (1 - self.smoothing) * y + self.smoothing / width if self.smoothing else y

    def along_scale(
        self, fixed: np.ndarray, moving: np.ndarray, y: np.ndarray, scale: float
    ) -> tuple[np.ndarray, ...]:
        if y.ndim == 1:
            return super().along_scale(fixed, moving, y, scale)
        scores = fixed + scale * moving
        top = scores.argmax(axis=1)
        loss, slope, curvature = super().along_scale(fixed, moving, top, scale)
        places = np.arange(len(y)), top
        losses = np.minimum((loss + scores[places])[:, None] - scores, HOPELESS)
        counted = y * (losses < HOPELESS)
        mass = counted.sum(axis=1)
        slope = mass * (slope + moving[places]) - np.vecdot(counted, moving)
        return np.vecdot(y, losses), slope, mass * curvature
