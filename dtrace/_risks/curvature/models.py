"""Quadratic models of a risk around an anchor where its value and gradient are exact.

A step or a gradient in W and b together is one array with K columns, and b's part below W's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dtrace._linalg import Covariance, dense, inner
from dtrace._risks.base import Evaluation, Point, QuadraticRisk, Risk
from dtrace._risks.curvature.hessian import Hessian


@dataclass(frozen=True)
class Secant:
    """A step, and the exact change of the gradient along it."""

    step: np.ndarray
    change: np.ndarray
    #: Whether the step more than doubled phi.
    overshot: bool = False

    @classmethod
    def between(cls, a: Point, at_a: Evaluation, b: Point, at_b: Evaluation) -> "Secant":
        step = np.append(dense(b.W) - dense(a.W), b.b - a.b).reshape(-1, a.W.shape[1])
        change = np.append(at_b.G - at_a.G, at_b.g - at_a.g).reshape(step.shape)
        return cls(step, change, bool(at_b.value > 2 * at_a.value))


class _Updates:
    """What BFGS adds to a Hessian H0 to make it agree with the secants: U' diag(signs) U."""

    def __init__(
        self, H0: Callable[[np.ndarray], np.ndarray], secants: Sequence[Secant], size: int
    ) -> None:
        U, signs = np.empty((2 * len(secants), size)), np.tile([1.0, -1.0], len(secants))
        count = 0
        for secant in secants:
            step, change = secant.step.ravel(), secant.change.ravel()
            expected = H0(secant.step).ravel() + (signs[:count] * (U[:count] @ step)) @ U[:count]
            found, predicted = step @ change, step @ expected
            # A pair far from the model's own curvature is rounding noise, and would wreck it.
            if predicted > 0 and 1e-4 * predicted < found < 1e4 * predicted:
                U[count], U[count + 1] = change / np.sqrt(found), expected / np.sqrt(predicted)
                count += 2
        self.U, self.signs = U[:count], signs[:count]


class _Model(Risk):
    """A model's gap is a forecast: the gap that the risk would have if the model were right."""

    def __init__(self, risk: Risk, anchor: Point, at_anchor: Evaluation) -> None:
        self.shape, self.steep = risk.shape, risk.steep
        self._risk, self._anchor, self._at_anchor = risk, anchor, at_anchor
        self._W = dense(anchor.W)
        self._h = at_anchor.safe_curvature

    @property
    def covariance(self) -> Covariance:
        return self._risk.covariance

    def mix_columns(self, curvature: np.ndarray, D: np.ndarray) -> np.ndarray:
        return self._risk.mix_columns(curvature, D)

    def noise(self, value: float) -> float:
        # Only the change from the anchor is rounded in the data's precision.
        change = abs(value - self._at_anchor.value)
        return 4 * float(np.finfo(float).eps) * abs(value) + 1e2 * self.epsilon * change

    def complete(self, point: Point) -> Point:
        """The model's solution as a point of the risk."""
        return point


class KroneckerModel(_Model, QuadraticRisk):
    """H = C (x) the mean Hessian in the scores, times `scale`, with BFGS updates.

    It is minimised over b in closed form, which leaves a Kronecker product plus a low-rank term.
    """

    def __init__(
        self,
        risk: Risk,
        anchor: Point,
        at_anchor: Evaluation,
        secants: Sequence[Secant],
        *,
        scale: float,
    ) -> None:
        super().__init__(risk, anchor, at_anchor)
        if self.steep:
            secants = [each for each in secants if not each.overshot]
        self._h = self._h * scale * (self._stiffness(secants[-1]) if secants else 1.0)
        if self.steep:  # Far up an exponential the slope says nothing, so `scale` shortens steps.
            secants = [replace(each, change=scale * each.change) for each in secants]
        size, self._hb = self._W.size, np.resize(self._h, len(anchor.b))
        updates = _Updates(self._before_updates, secants, size + len(anchor.b))
        self._U, self._Ub = np.ascontiguousarray(updates.U[:, :size]), updates.U[:, size:]
        # Eliminating b turns the signs into this core, by the Woodbury identity.
        self._core = np.linalg.pinv(np.diag(updates.signs) + (self._Ub / self._hb) @ self._Ub.T)
        coupling = self._core @ (self._Ub @ (at_anchor.g / self._hb))
        self._G = at_anchor.G - (coupling @ self._U).reshape(self.shape)
        self._value = at_anchor.value + at_anchor.g @ self._intercept_step(np.zeros(self.shape)) / 2

    def evaluate(self, point: Point) -> Evaluation:
        W = dense(point.W)
        D = W - self._W
        HD = self.hessian_product(D)
        G = self._G + HD
        value = self._value + inner(self._G, D) + inner(HD, D) / 2
        none = np.zeros_like(self._hb)
        return Evaluation(value, G, none, inner(G, W), self._h, self._at_anchor.loss_sums)

    def complete(self, point: Point) -> Point:
        return replace(point, b=self._anchor.b + self._intercept_step(dense(point.W) - self._W))

    @property
    def hessian(self) -> Hessian:
        mix = partial(self.mix_columns, self._h)
        return Hessian(self.covariance, self._h, self._U, self._core, mix)

    def hessian_product(self, D: np.ndarray) -> np.ndarray:
        return self._kronecker(D) + self._low_rank(self._U @ D.ravel())

    def hessian_rows_product(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        U = self._U.reshape(len(self._U), *self.shape)[:, rows].reshape(len(self._U), block.size)
        kronecker = self.covariance.rows(rows).T @ self.mix_columns(self._h, block)
        return kronecker + self._low_rank(U @ block.ravel())

    @cached_property
    def hessian_diagonal(self) -> np.ndarray:
        """H's diagonal, or a little more where the columns are coupled."""
        low_rank = np.einsum("ij,ij->j", self._U, self._core @ self._U).reshape(self.shape)
        return np.outer(self.covariance.diagonal, self._h) + low_rank

    def _kronecker(self, D: np.ndarray) -> np.ndarray:
        return self.covariance @ self.mix_columns(self._h, D)

    def _stiffness(self, secant: Secant) -> float:
        """How much more the gradient changed along a step than the Kronecker product predicts."""
        d, h = self.shape[0], self._h
        step, change = secant.step[:d], secant.change[:d]
        floor = 1e-9 * self.covariance.largest * h.max()
        predicted = inner(step, self._kronecker(step))
        if not predicted > 0 or not floor > 0:
            return 1.0
        found = inner(change, self.covariance.solve(change, h, floor))
        return float(np.clip(np.sqrt(found / predicted), 0.1, 100))

    def _low_rank(self, projections: np.ndarray) -> np.ndarray:
        return ((self._core @ projections) @ self._U).reshape(self.shape)

    def _before_updates(self, D: np.ndarray) -> np.ndarray:
        d = self.shape[0]
        return np.vstack([self._kronecker(D[:d]), self._h * D[d:]])

    def _intercept_step(self, D: np.ndarray) -> np.ndarray:
        newton = -self._at_anchor.g / self._hb
        return (
            newton - (self._core @ (self._U @ D.ravel() + self._Ub @ newton)) @ self._Ub / self._hb
        )
