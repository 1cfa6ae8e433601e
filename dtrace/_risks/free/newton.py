"""Newton's method in the free coefficients V, whose first row is the intercept if there is one.

On the scores, it finds the null model. On the means, it makes a dual point, whose residuals R must
have Z'R = 0. Each row's means are tilted as a step in V would move them to first order, so that one
step is exact unless it meets the edge of their range. Where Z separates a class, no V is best, yet
that step takes its means to 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dtrace._losses.base import ratio
from dtrace._risks.frame import COLLINEAR
from dtrace._risks.free.rows import Change, Recipe, ThinRows
from dtrace._risks.passes.sweeps import Sweep, add

# The null model is found once a step promises this share of the loss, or mere rounding.
ACCURACY, ROUNDING = 1e-10, 1e-16
# Limits that only rounding meets, on steps, on their halvings or doublings, and on tilts.
MOST_STEPS, MOST_TRIALS, MOST_TILTS = 100, 30, 8
# A step on the scores is solved to this share of the gradient, and a tilt to no less than the next.
FORCING, FINEST, MOST_PRODUCTS = 1e-3, 1e-10, 100
# Where means are at the edge of their range, a step is vast. It may move a typical score this far.
LONGEST_STEP = 10.0
# On a parabola a step gains half of its promise. Beyond this share, a longer one will gain more.
FLATTENING = 0.6


@dataclass(frozen=True)
class ThinSweep:
    """Weighted means over thin rows: those `held` on the driver, or else those of a pass."""

    sweep: Sweep
    recipe: Recipe
    weight: float
    held: tuple[ThinRows, ...] | None = None

    def on_driver(self) -> "ThinSweep":
        return replace(self, held=self.sweep(partial(Recipe.thin, self.recipe), "free columns"))

    def then(self, change: Change) -> "ThinSweep":
        held = self.held and tuple(change[0](rows, change[1]) for rows in self.held)
        return replace(self, recipe=self.recipe.then(change), held=held)

    def mean(self, method: Callable[..., Any], **arguments: Any) -> Any:
        summand = partial(method, K=len(self.recipe.point[1]), **arguments)
        if self.held:
            sums = reduce(add, map(summand, self.held))
        else:
            sums = self.sweep(partial(Recipe.total, self.recipe, summand), "free columns")
        return [s / self.weight for s in sums] if isinstance(sums, list) else sums / self.weight


class Quadratic:
    """The loss to second order in V, in coordinates that whiten each column's own Hessian."""

    def __init__(self, rows: ThinSweep) -> None:
        self._rows = rows
        self.value, self.gradient, blocks = rows.mean(ThinRows.slopes)
        scales = ratio(np.ones(1), np.sqrt(np.abs(np.einsum("kii->ki", blocks))))
        values, vectors = np.linalg.eigh(blocks * scales[:, :, None] * scales[:, None, :])
        lengths = ratio(np.ones(1), np.sqrt(values * (values > COLLINEAR)))
        self._roots = scales[:, :, None] * vectors * lengths[:, None, :]

    def norm(self, gradient: np.ndarray) -> float:
        return float(np.linalg.norm(self._whitened(gradient)))

    def step(self, accuracy: float) -> np.ndarray:
        found = -self._whitened(self.gradient)
        if self._rows.recipe.loss.couples_columns:
            hessian = LinearOperator((len(found), len(found)), self._product, dtype=float)
            found = cg(hessian, found, rtol=accuracy, maxiter=MOST_PRODUCTS)[0]
        return self._plain(found)

    def _product(self, x: np.ndarray) -> np.ndarray:
        return self._whitened(self._rows.mean(ThinRows.hessian_product, step=self._plain(x)))

    def _whitened(self, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("kij,ik->kj", self._roots, gradient).ravel()

    def _plain(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("kij,kj->ik", self._roots, x.reshape(len(self._roots), -1))


def minimise(rows: ThinSweep, sizes: np.ndarray) -> tuple[np.ndarray, float]:
    """The best V to add to the scores, and the loss there. `sizes` are those of Z's columns."""
    V = np.zeros((len(sizes), len(rows.recipe.point[1])))

    def value_at(length: float) -> float:
        return rows.then((ThinRows.moved, V + length * step)).mean(ThinRows.loss_sum)

    for _ in range(MOST_STEPS):
        model = Quadratic(rows.then((ThinRows.moved, V)))
        step, value = model.step(FORCING), model.value
        if not rows.recipe.loss.quadratic:
            step /= max(np.linalg.norm(sizes[:, None] * step, axis=0).max() / LONGEST_STEP, 1)
        promise = -float(np.vdot(model.gradient, step))
        if promise <= ACCURACY * value + ROUNDING or rows.recipe.loss.quadratic:
            return V + step, value - promise / 2
        length, lowest = 1.0, value_at(1.0)
        is_short = value - lowest > FLATTENING * promise
        for _ in range(MOST_TRIALS * (is_short or not lowest < value)):
            trial = value_at(longer := length * (2 if is_short else 0.5))
            if is_short and not trial < (1 - ACCURACY) * lowest - ROUNDING:
                break
            length, lowest = longer, trial
            if not is_short and lowest < value:
                break
        if not lowest < value:
            break
        V += length * step
    return V, value


def balanced(rows: ThinSweep, enough: float) -> tuple[Recipe, Quadratic]:
    """Means whose Z'R is at most `enough` if that can be had, in the norm of the model given."""
    model = Quadratic(rows)
    for _ in range(MOST_TILTS):
        if (left := model.norm(model.gradient)) <= enough:
            break
        rows = rows.then((ThinRows.tilted, model.step(max(enough / left / 2, FINEST))))
        model = Quadratic(rows)
    return rows.recipe, model
