"""A risk's free coefficients: their best values at W = 0, and dual points that respect them."""

from functools import partial
from typing import Any

import numpy as np

from dtrace._linalg import LowRank, inner, with_rows
from dtrace._risks.base import Dual, Evaluation, Point
from dtrace._risks.frame import Columns
from dtrace._risks.free.newton import ThinSweep, balanced, minimise
from dtrace._risks.free.rows import FreeColumns, Recipe
from dtrace._risks.passes.kernels import Coefficients
from dtrace._risks.passes.sweeps import without_journal

# What rounding and conjugate gradients leave of Z'R is charged for a move of V this long, in the
# Hessian's norm and in roots of the loss. To second order, it would multiply the loss by 5,000.
REACH = 100.0
# The free features separate the classes if they leave this share of the intercept's loss.
SEPARATED = 1e-9
# Thin rows hold this many arrays of scores at once.
COPIES = 4


class FreeBlock:
    """`risk` is an `EmpiricalRisk`. Thin rows come to the driver if they fit its `room`."""

    def __init__(self, risk: Any, columns: FreeColumns) -> None:
        self._risk, self.columns, self._sweep = risk, columns, without_journal(risk.sweep)
        self._last: tuple[Evaluation, Dual] | None = None

    def best(self, b: np.ndarray) -> Coefficients:
        """The best model with no other coefficients, on the stored features. It starts from b."""
        risk, columns, zeros = self._risk, self.columns, LowRank.zeros(self._risk.shape)
        features, first = columns.features, int(columns.intercept)
        about = Columns(
            risk.columns.mean[features] - columns.centre, risk.columns.variance[features]
        )
        sizes = np.append(np.ones(first), about.sizes)
        V, value = minimise(self._thin((zeros, b)), sizes)
        if len(features) and risk.loss.bounded and value < SEPARATED * self._least_loss:
            raise ValueError(
                "the features whose factor is 0 separate the classes, so no model is best and the "
                "others can add nothing; give them a small positive factor"
            )
        W = risk.without_shift(V[first:])
        return with_rows(zeros, features, W), b + V[:first].sum(axis=0) - columns.centre @ W

    def dual(self, point: Point, found: Evaluation, allowed: float) -> Dual:
        """The point's own means, tilted. What is left of Z'R should cost less than `allowed`.

        By the chi-squared bound on a row's divergence, shrinking and tilting together cost at most
        twice what each would alone.
        """
        if self._last and self._last[0] is found:  # The next alpha starts where one has ended.
            return self._last[1]
        risk, reach = self._risk, REACH * np.sqrt(found.value)
        recipe, model = balanced(self._thin(risk.raw(point)), allowed / (reach or 1))
        sums = self._sweep(partial(Recipe.sum_dual, recipe, risk.wide), "gradient")
        products, g, left, distance = (each / risk.weight for each in sums)
        if risk.wide:
            G = risk.lazy_gradient(point, recipe.residuals)
        else:
            G = with_rows(risk.frame.gradient(products, g), self.columns.features)
        alignment = inner(G, with_rows(point.W, self.columns.features))
        loss_sums = found.loss_sums._replace(quadratic=2 * found.loss_sums.quadratic)
        cost = 2 * distance + reach * model.norm(left)
        self._last = found, Dual(G, cost=cost, moved=(alignment, loss_sums))
        return self._last[1]

    @property
    def _least_loss(self) -> float:
        """About that of the intercept alone."""
        prior = self._risk.prior
        return float(self._risk.loss.variance(prior.mean) @ prior.mass)

    def _thin(self, point: Coefficients) -> ThinSweep:
        risk = self._risk
        rows = ThinSweep(self._sweep, Recipe(risk.loss, self.columns, point), risk.weight)
        fits = 8 * risk.n_rows * (COPIES * risk.width + 2 * self.columns.count) <= risk.room
        return rows.on_driver() if fits else rows
