"""A risk with its free features moved into the intercept, where solvers penalise nothing.

As centring does for the intercept alone, regressing the free features Z out of the others parts
their steps. With T'Cov(Z) T = I and S = T'Cov(Z, X), the free rows of W give way to v = S W, which
follows the K entries of b.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtrace._linalg import Covariance, LowRank, Matrix, inner, premultiplied, with_rows
from dtrace._risks.base import Evaluation, FactorGradient, Gradient, Point, Risk


class Residualised(Risk):
    """W keeps its shape, and is zero in the `free` rows."""

    def __init__(self, risk: Risk, free: np.ndarray) -> None:
        self.shape, self.steep, self.free_intercept = risk.shape, risk.steep, True
        self.of, self._free, self.wide = risk, free, risk.wide
        self._T, self._S, self._covariance = risk.covariance.given(free)
        self._slopes = self._T @ with_rows(self._S.T, free).T

    @property
    def dtype(self) -> type:  # type: ignore[override]
        return self.of.dtype

    @property
    def covariance(self) -> Covariance:
        return self._covariance

    @property
    def gradients_a_pass(self) -> float:
        return self.of.gradients_a_pass

    def enter(self, point: Point) -> Point:
        """A point of the risk, in these variables."""
        W, v = point.W, premultiplied(self._S, point.W)
        return replace(point, W=with_rows(W, self._free), b=np.append(point.b, v))

    def leave(self, point: Point) -> Point:
        """The inverse of `enter`."""
        W, (b, v) = point.W, self._split(point.b)
        taken = premultiplied(self._slopes, W)
        return replace(point, W=with_rows(W, self._free, self._T @ v - taken), b=b)

    def entered(self, found: Evaluation, W: Matrix) -> Evaluation:
        """An evaluation of the risk, at the point whose W is this one in these variables."""
        if self.wide:
            in_free = found.G.T @ with_rows(
                np.zeros_like(self._S.T), self._free, np.eye(len(self._T))
            )
            g = np.append(found.g, self._T.T @ in_free.T)
            return replace(found, G=_ReducedGradient(found.G, self), g=g)
        G, g = self._gradients(found.G, found.g)
        return replace(found, G=G, g=g, alignment=inner(G, W))

    def left(self, found: Evaluation, W: Matrix) -> Evaluation:
        """The inverse of `entered`."""
        g, in_v = self._split(found.g)
        if self.wide:
            return replace(found, G=found.G.whole, g=g)
        G = found.G + self._S.T @ in_v
        return replace(found, G=G, g=g, alignment=inner(G, W))

    def evaluate(self, point: Point) -> Evaluation:
        return self.entered(self.of.evaluate(self.leave(point)), point.W)

    def gradient(self, W: Matrix, b: np.ndarray) -> Gradient:
        point = self.leave(Point(W, b))
        value, G, g = self.of.gradient(point.W, point.b)
        return Gradient(value, *self._gradients(G, g))

    def evaluate_factors(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        point, width = self.leave(Point(LowRank(A, B), b)), A.shape[1]
        assert isinstance(point.W, LowRank)
        value, in_A, in_B, g = self.of.evaluate_factors(point.W.left, point.W.right, point.b)
        in_free = in_B[:, width:]
        in_B = in_B[:, :width] - in_free @ (self._slopes @ A)
        g = np.append(g, self._T.T @ in_free.T)
        return FactorGradient(value, self._reduced(in_A[:, :width]), in_B, g)

    def column_hessian(self, evaluation: Evaluation) -> Covariance:
        return self.of.column_hessian(evaluation)

    def mix_columns(self, curvature: np.ndarray, D: np.ndarray) -> np.ndarray:
        return self.of.mix_columns(curvature, D)

    def without_shift(self, W: np.ndarray) -> np.ndarray:
        return self.of.without_shift(W)

    def rough_diagonal(self, evaluation: Evaluation, reach: float) -> np.ndarray | None:
        return self.of.rough_diagonal(self.left(evaluation, LowRank.zeros(self.shape)), reach)

    def noise(self, value: float) -> float:
        return self.of.noise(value)

    def _split(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        K = self.shape[1]
        return b[:K], b[K:].reshape(-1, K)

    def _gradients(self, G: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._reduced(G), np.append(g, self._T.T @ G[self._free])

    def _reduced(self, G: np.ndarray) -> np.ndarray:
        reduced = G - (self._slopes.T.astype(G.dtype) @ G[self._free])
        reduced[self._free] = 0
        return reduced


@dataclass(frozen=True)
class _ReducedGradient:
    """That of a wide risk, by its products."""

    whole: Any
    risk: Residualised
    flipped: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.risk.shape[:: -1 if self.flipped else 1]

    @property
    def T(self) -> "_ReducedGradient":
        return replace(self, flipped=not self.flipped)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        risk = self.risk
        if self.flipped:
            return self.whole.T @ with_rows(vectors, risk._free, -risk._slopes @ vectors)
        return risk._reduced(self.whole @ vectors)
