"""What a loss must provide.

Every loss is the negative log-likelihood of a model with a canonical link: with P the predicted
mean of the targets Y, its derivative in the scores is P - Y. Scores have one row an example and
one column a class, label or output, in either memory order, and are overwritten to save memory.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dtrace._losses.compiling import load_loops
from dtrace._losses.divergences import Divergence, Drawn


class LossSums(NamedTuple):
    """Weighted sums over rows: the loss, and what the certificate needs to know of its spread.

    Shrinking the dual point by s costs at most (1 - s)^2 quadratic + (1 - s) linear.
    """

    value: float
    squares: float
    quadratic: float
    linear: float


@dataclass(frozen=True)
class Prior:
    """What the targets alone say of each of the K columns, as shares of the total weight.

    `mass` is the weight of the rows that use a column and `total` the sum of their targets in it.
    Task t has the columns from `offsets[t]` up to `offsets[t + 1]`. `offset_squares` is about the
    other offsets, those of the scores: the mean over rows of their squared length or, for a
    softmax, range.
    """

    mass: np.ndarray
    total: np.ndarray
    offsets: np.ndarray
    offset_squares: float = 0.0

    @property
    def mean(self) -> np.ndarray:
        return ratio(self.total, self.mass)

    @property
    def mean_or_overall(self) -> np.ndarray:
        """For a task that a fold leaves without rows, the mean over all tasks stands in."""
        tasks = len(self.offsets) - 1
        overall = self.total.reshape(tasks, -1).sum(axis=0)
        return np.where(self.mass > 0, self.mean, np.tile(overall, tasks))

    def task_sums(self, values: np.ndarray) -> np.ndarray:
        """For each column, the sum of `values` over the columns of the same task."""
        sums = np.add.reduceat(values, self.offsets[:-1], axis=-1)
        return np.repeat(sums, np.diff(self.offsets), axis=-1)


@dataclass(frozen=True)
class Repair:
    """A change of the residuals that makes them sum to zero, as a free intercept's dual demands.

    A row with targets y changes by  -take * y + (take . y) * give + shift.  The dual point must
    then shrink to `shrink` or less, and the gap grows by at most `cost`.

    With a `scale`, the residuals are first multiplied by it. They then end as those of another
    intercept, whose `loss_sums` take the place of the old ones, and `cost` is the loss it saves.
    """

    take: np.ndarray
    give: np.ndarray
    shift: np.ndarray
    shrink: float
    cost: float
    scale: np.ndarray | None = None
    loss_sums: LossSums | None = None


class Loss(ABC):
    #: Whether the loss is half the squared distance to the targets, so a Gram matrix can sum it.
    quadratic = False
    #: Whether its means are probabilities, so that residuals are at most 1 in any unit.
    bounded = False
    #: Whether a row's Hessian in its scores has anything off the diagonal.
    couples_columns = False
    #: The name of its link in `dual_loops`, if dual coordinate ascent can serve it.
    link: str = ""
    _compiled = False

    @property
    def loops(self) -> Any:
        """The module of compiled loops, if they were asked for and this process can load them."""
        return load_loops() if self._compiled else None

    def compiled(self) -> "Loss":
        """The same loss, with `loops`."""
        twin = copy(self)
        twin._compiled = True
        return twin

    def fused_residuals(
        self,
        products: np.ndarray,
        b: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        totals: np.ndarray,
    ) -> LossSums | None:
        """`evaluate`, `variance` and `subtract_targets` by one of the `loops`, or None for none.

        The float32 `products` X W become the weighted residuals. Their columns' sums are added to
        `totals[0]`, and those of the weighted variances to `totals[1]`.
        """
        return None

    @abstractmethod
    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        """Sum the loss, and turn `scores` into the means P."""

    @abstractmethod
    def predict(self, scores: np.ndarray) -> np.ndarray:
        """The means P, leaving `scores` alone."""

    @abstractmethod
    def variance(self, means: np.ndarray) -> np.ndarray:
        """The diagonal of each row's Hessian in the scores."""

    @abstractmethod
    def null_intercept(self, prior: Prior) -> np.ndarray:
        """The best intercept when W = 0."""

    @abstractmethod
    def repair(self, g: np.ndarray, b: np.ndarray, prior: Prior, loss_sums: LossSums) -> Repair:
        """Account for the gradient g that is left in the intercept b."""

    @abstractmethod
    def divergence(self, drawn: Drawn) -> Divergence:
        """An estimate of the loss's rise above its tangent."""

    def curvature_bounds(self, R: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Replace the weighted residuals with bounds on the curvature of their entries."""
        return np.abs(R, out=R)

    def dual_sums(
        self, means: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> tuple[LossSums, float]:
        """The loss of any means as predictions, and minus its conjugate at their residuals."""
        raise NotImplementedError

    def tilted(self, means: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Valid means that are, to first order, those of scores that are higher by `tilt`."""
        raise NotImplementedError

    def add_tilt(
        self, sums: np.ndarray, columns: Any, means: np.ndarray, weight: np.ndarray, tilt: Any
    ) -> None:
        """If it `couples_columns`: add to each column what `tilted` adds to its weighted means."""
        raise NotImplementedError

    def null_means(self, prior: Prior, fit_intercept: bool) -> np.ndarray:
        """Each column's predicted mean when W = 0."""
        return prior.mean if fit_intercept else self.predict(np.zeros((1, len(prior.mass))))[0]

    def targets(self, y: np.ndarray, width: int) -> Any:
        """Y as a dense or sparse matrix."""
        return y

    def subtract_targets(self, means: np.ndarray, y: np.ndarray) -> None:
        """Turn the means P into the residuals P - Y."""
        means -= y

    def hessian_product(self, means: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Each row's Hessian times its row of `direction`."""
        return self.variance(means) * direction

    def mean_hessian_product(self, h: np.ndarray, D: np.ndarray, prior: Prior) -> np.ndarray:
        """D times a K x K guess at the mean Hessian, whose diagonal is known to be about h."""
        return D * h


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and zero where the bottom is."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
