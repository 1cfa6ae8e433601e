"""What a solver works on between two Newton steps: a model of the risk, or the risk itself.

Both move the intercept. A column's score is w'(x - c) + b, where c is the mean of the rows that
give this column its curvature. Those are the rows near a class's own, far from the mean of all,
and about any other centre w and b are so entangled that L-BFGS takes twice the steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtrace._linalg import (
    Covariance,
    DiagonalCovariance,
    FactorCovariance,
    LowRank,
    Matrix,
    SpectralCovariance,
    dense,
    inner,
)
from dtrace._losses.base import ratio
from dtrace._risks.base import (
    COUPLED_COLUMNS,
    Dual,
    Evaluation,
    FactorGradient,
    Gradient,
    Point,
    Risk,
)
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.sketch import kernels
from dtrace._risks.sketch.curvature import Weighting
from dtrace._risks.sketch.entries import ENTRY_COST
from dtrace._risks.sketch.metric import Metric
from dtrace._risks.sketch.sketcher import Sketch

# A softmax is flat along a shift of all scores. This share of the diagonal keeps that invertible.
DIAGONAL_SHARE = 0.02
# The weight of the common centre in a column's own. A group of similar classes moves as one, and
# that direction is flat only about a centre that they share.
COMMON_CENTRE = 0.3
# Copying a row out of its block costs as much as this many of its entries.
GATHERING = 2


class Recentred(Risk):
    """The risk around an anchor, with a preconditioner from a sketch that was drawn there.

    `damping` is each column's, as a multiple of its curvature. `sweeps` counts the gradients.
    With `one_centre`, all columns have the common one.
    """

    def __init__(
        self,
        risk: EmpiricalRisk,
        anchor: Point,
        at_anchor: Evaluation,
        sketch: Sketch,
        metric: Metric,
        *,
        damping: np.ndarray,
        one_centre: bool = False,
    ) -> None:
        self.shape, self.dtype = risk.shape, risk.dtype
        self.free_intercept = risk.free_intercept
        self.sweeps = 0
        self._risk, self._anchor, self._sketch = risk, anchor, sketch
        self._order = self._best_order()
        self.spread, self._covariance = metric.spread, metric.covariance
        self._h = at_anchor.safe_curvature
        self._damping = damping * self._h

        self._coupled = risk.loss.couples_columns and self.shape[1] <= COUPLED_COLUMNS
        design = sketch.design.around(metric.spread)
        self._weighting = Weighting(risk.loss, design, self.dtype, bulk=False)
        mapper = partial(self._weighting.sum_by_column, self.shape[1], self._order, self._coupled)
        sums, self._totals, self._outer = sketch.sweep(mapper)
        common = COMMON_CENTRE * risk.weight * self._h
        own = (not one_centre) / (self._totals + common)
        self._centres = self._outer_product(metric.spread.mean, 1 - own * self._totals)
        self._centres += sums * own.astype(self.dtype)
        self._centres *= self.free_intercept
        self._moved = self._laid_out(risk.frame.unscale(self._centres - risk.frame.mean[:, None]))

        self._W = self._laid_out(dense(anchor.W))
        G = at_anchor.G - self._moved * at_anchor.g
        self._at_anchor = replace(at_anchor, G=G, alignment=inner(G, anchor.W))

    @property
    def covariance(self) -> Covariance:
        return self._covariance

    def column_hessian(self, evaluation: Evaluation) -> Covariance:
        return self._column_hessian

    def mix_columns(self, curvature: np.ndarray, D: np.ndarray) -> np.ndarray:
        return self._risk.mix_columns(curvature, D)

    def rough_diagonal(self, evaluation: Evaluation, reach: float) -> np.ndarray | None:
        if self._variances is None:
            return None
        return self._variances * (self._h + self._damping).astype(self.dtype)

    def noise(self, value: float) -> float:
        return self._risk.noise(value)

    def evaluate(self, point: Point) -> Evaluation:
        h = self._h + self._damping
        if point is self._anchor:
            return replace(self._at_anchor, curvature=h)
        value, G, g = self.gradient(point.W, point.b)
        G = np.ascontiguousarray(G, float)
        return Evaluation(value, G, g, inner(G, point.W), h, self._at_anchor.loss_sums)

    def dual(self, point: Point, evaluation: Evaluation) -> Dual:
        """A forecast: the dual that the risk would have if the model were right."""
        G = evaluation.G + self._moved * evaluation.g
        in_risk = replace(evaluation, G=G, alignment=inner(G, point.W))
        return self._risk.dual(self.complete(point), in_risk)

    def complete(self, point: Point) -> Point:
        """The model's solution as a point of the risk."""
        step = dense(point.W) - dense(self._anchor.W)
        return replace(point, b=point.b - _column_dots(self._moved, step))

    def length(self, point: Point) -> float:
        """How far the step to a point moves a typical score that has curvature."""
        return float(np.sqrt(self._squares(point) @ self._h / self._h.sum()))

    def _best_order(self) -> Any:
        """Sparse rows read whole rows of W, and a sketch's dense rows read whole columns."""
        return "C" if self._risk.sparse else "F"

    def _through(self, summed: Callable[..., Any], W: np.ndarray, b: np.ndarray) -> Gradient:
        """A function of the scores (X - centres) W + b, which `summed` knows by those of X."""
        risk, dtype = self._risk, self.dtype
        scale: Any = None if risk.frame.scale is None else risk.frame.scale.astype(dtype)[:, None]
        raw = W if scale is None else W / scale
        value, G, g = summed(raw, (b - _column_dots(self._centres, raw)).astype(dtype))
        self.sweeps += 1
        # What was summed may be kept for a checkpoint, or be read-only.
        centred = self._centres * (-g).astype(dtype)
        centred += G
        centred *= dtype(1 / risk.weight) if scale is None else dtype(1 / risk.weight) / scale
        return Gradient(value / risk.weight, centred, g * self.free_intercept / risk.weight)

    def _squares(self, point: Point) -> np.ndarray:
        """The mean square of the change in each column's scores."""
        D, shift = self._step(point.W), point.b - self._anchor.b
        return _column_dots(D, self._spread(D)) + shift**2

    def _spread(self, D: np.ndarray) -> np.ndarray:
        """Each column of D times the covariance of its own rows, or that of all if it is whole."""
        if self._variances is not None:
            return self._variances * D
        return self._covariance.astype(self.dtype) @ D

    @cached_property
    def _variances(self) -> np.ndarray | None:
        """Each feature's variance in each column's rows. A word may occur in one class alone."""
        risk, squares = self._risk, self._sketch.diagonal
        if squares is None or not isinstance(self._covariance, FactorCovariance):
            return None
        found = squares * (1 / (risk.weight * self._h)).astype(self.dtype)
        found = self._laid_out(risk.frame.unscale(risk.frame.unscale(found)))
        # The squares are about zero, so they stand for a variance only where that is most values.
        crowded = risk.columns.mean**2 > risk.columns.variance / 2
        found[crowded] = self._covariance.diagonal[crowded, None]
        return found

    @cached_property
    def _column_hessian(self) -> Covariance:
        if not self._coupled:
            return DiagonalCovariance(self._h + self._damping)
        matrix = -self._outer / self._risk.weight
        diagonal = np.maximum(self._totals / self._risk.weight, self._h / 2)
        np.fill_diagonal(matrix, diagonal + self._damping + DIAGONAL_SHARE * self._h)
        return SpectralCovariance.of(matrix)

    def _step(self, W: Matrix) -> np.ndarray:
        if not isinstance(W, LowRank):
            return np.subtract(W, self._W, dtype=self.dtype, order=self._order)
        D = self._product(W.left, W.right)
        D -= self._W
        return D

    def _product(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        A, B = (each.astype(self.dtype, copy=False) for each in (A, B))
        return A @ B.T if self._order == "C" else (B @ A.T).T

    def _outer_product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.multiply(a[:, None], b, dtype=self.dtype, order=self._order)

    def _laid_out(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(matrix, self.dtype, order=self._order)


class ExactModel(Recentred):
    """The risk itself. Each gradient is a pass."""

    def gradient(self, W: Matrix, b: np.ndarray) -> Gradient:
        W = self._product(W.left, W.right) if isinstance(W, LowRank) else self._laid_out(W)
        return self._through(self._pass, W, b + self._offset)

    def _best_order(self) -> Any:
        return self._risk.order

    def _pass(self, W: np.ndarray, b: np.ndarray) -> list[Any]:
        return self._risk.sweep(partial(kernels.sum_losses, self._risk.loss, W, b), "gradient")

    @cached_property
    def _offset(self) -> np.ndarray:
        """What makes the intercept at the anchor the anchor's own."""
        return _column_dots(self._moved, dense(self._anchor.W))


class SketchModel(Recentred):
    """The exact tangent, and a sketch's rise above it. With D the step from the anchor, it is

        phi(anchor) + <gradient, D> + the sketch's divergence + <D, C D M> / 2.

    The last term stands in for the curvature that the sketch has missed. C is the features'
    covariance, and M the Hessian of a loss in which each column has its damping for curvature.
    """

    @property
    def gradients_a_pass(self) -> float:
        return self._sketch.sweeps_a_pass

    def gradient(self, W: Matrix, b: np.ndarray) -> Gradient:
        D, shift = self._step(W), b - self._anchor.b
        return self._with_rest(self._through(self._divergence, D, shift), W, D, shift)

    def evaluate_factors(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        if not self._factors_pay(A.shape[1]):
            return super().evaluate_factors(A, B, b)
        risk, W = self._risk, LowRank(A, B)
        thin: list[np.ndarray] = []

        def divergence(_: np.ndarray, shift: np.ndarray) -> list[Any]:
            """It leaves X'R out, and its products with the factors in `thin`."""
            arrays = risk.frame.unscale(A), B, shift + self._sketch.intercept
            arguments: list[Any] = [np.ascontiguousarray(each, self.dtype) for each in arrays]
            mapper = partial(kernels.sum_factor_divergences, risk.loss, *arguments)
            value, *thin[:], g = self._sketch.sweep(mapper)
            return [value, 0, g]

        D, shift = self._step(W), b - self._anchor.b
        value, G, g = self._with_rest(self._through(divergence, D, shift), W, D, shift)
        in_A, in_B = (each / risk.weight for each in thin)
        return FactorGradient(value, G @ B + risk.frame.unscale(in_A), G.T @ A + in_B, g)

    def whole_hessian(self, point: Point) -> np.ndarray:
        """In the entries of W, row after row, and then b. The model must have `one_centre`."""
        risk, (d, K) = self._risk, self.shape
        raw = self._laid_out(risk.frame.unscale(self._step(point.W)))
        shift = (point.b - self._anchor.b - _column_dots(self._centres, raw)).astype(self.dtype)
        summed = self._sketch.sweep(partial(self._weighting.sum_hessians, raw, shift))

        scales = np.append(risk.frame.unscale(np.ones((d, K))), np.ones(K))
        H = summed * np.outer(scales, scales / risk.weight)
        if self._variances is None:
            H[:-K, :-K] += np.kron(self._covariance @ np.eye(d), self._damp(np.eye(K)))
        else:
            H[:-K, :-K] += np.diag((self._variances * self._damping).ravel())
        H[-K:, -K:] += np.diag(self._damping)
        return H

    def needed_damping(self, point: Point, modelled: Evaluation, found: Evaluation) -> np.ndarray:
        """For each column, the damping that would have made the model right along this step."""
        D, shift = self._step(point.W), point.b - self._anchor.b
        along = _column_dots(found.G - modelled.G, D) - _column_dots(self._moved, D) * found.g
        along += (found.g - modelled.g) * shift
        squares = np.maximum(self._squares(point), np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            return (self._damping + along / squares) / self._h

    def _with_rest(self, rise: Gradient, W: Matrix, D: np.ndarray, shift: np.ndarray) -> Gradient:
        """Add the tangent and the damping to the sketch's divergence."""
        value, G, g = rise
        damped, pull = self._damped(W, D), self._damping * shift
        G += damped
        G += self._G
        value += _dot(damped, D) / 2 + _dot(self._G, D) + (self._at_anchor.g + pull / 2) @ shift
        return Gradient(self._at_anchor.value + value, G, g + self._at_anchor.g + pull)

    def _factors_pay(self, rank: int) -> bool:
        """Whether projecting each row on a factor costs less than it saves on the row's entries."""
        risk, sketch = self._risk, self._sketch
        projecting = sketch.rows * risk.stored_a_row * (rank / ENTRY_COST + GATHERING)
        cheaper = projecting + 2 * rank * sketch.entries < sketch.entries * risk.stored_a_row
        return bool(rank and cheaper and risk.loss.loops)

    def _divergence(self, D: np.ndarray, shift: np.ndarray) -> list[Any]:
        return self._sketch.sweep(partial(kernels.sum_divergences, self._risk.loss, D, shift))

    def _damped(self, W: Matrix, D: np.ndarray) -> np.ndarray:
        """C D M, through W's factors if they are narrow."""
        if self._variances is not None:
            return self._variances * D * self._damping.astype(self.dtype)
        if not isinstance(W, LowRank) or 2 * W.width >= self.shape[1]:
            return self._laid_out(self._damp(self._spread(D)))
        image = self._product(self._spread(W.left.astype(self.dtype)), self._damp(W.right.T).T)
        image -= self._damped_anchor
        return image

    def _damp(self, rows: np.ndarray) -> np.ndarray:
        """`rows` M. Like the loss, M must ignore a shift of all the scores in a softmax."""
        damping, sums = self._damping.astype(rows.dtype), self._risk.prior.task_sums
        scaled = rows * damping
        if self._risk.loss.couples_columns:
            scaled -= sums(scaled) * ratio(damping, sums(damping)).astype(rows.dtype)
        return scaled

    @cached_property
    def _G(self) -> np.ndarray:
        return self._laid_out(self._at_anchor.G)

    @cached_property
    def _damped_anchor(self) -> np.ndarray:
        W = self._anchor.W
        if isinstance(W, LowRank):
            return self._product(self._covariance @ W.left, self._damp(W.right.T).T)
        return self._laid_out(self._damp(self._covariance @ W))


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of two arrays that are laid out alike."""
    return float(a.ravel("K") @ b.ravel("K"))


def _column_dots(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", A, B)
