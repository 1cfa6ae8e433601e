"""With one factor of W = A B' fixed, the trace-norm problem is a ridge problem in the other.

Iterative rescaling and alternating minimisation both come down to this step.
"""

from typing import NamedTuple

import numpy as np

from dtrace._linalg import LowRank, Matrix, svd
from dtrace._risks import Evaluation, Point, Risk
from dtrace._solvers.base import Problem, State
from dtrace._solvers.numerics.lbfgs import lbfgs

# The ridge problem changes after every step, so solving it closely would be wasted.
EVALUATIONS, REDUCTION = 15, 0.1


class Factored(NamedTuple):
    """W = A B' and b. A side is an index into this: 0 for the features', 1 for the columns'."""

    A: np.ndarray
    B: np.ndarray
    b: np.ndarray

    def having(self, side: int, factor: np.ndarray, b: np.ndarray) -> "Factored":
        return Factored(self.A, factor, b) if side else Factored(factor, self.B, b)


def larger_side(problem: Problem) -> int:
    return int(np.argmax(problem.risk.shape))


def spare_weight(problem: Problem, state: State, gap: float) -> float:
    """The singular value that, in every direction at once, would cost as much as the gap."""
    return gap * problem.objective(state) / (problem.alpha * min(problem.risk.shape))


def weighted_factors(point: Point, free: int, weights: np.ndarray) -> Factored:
    """The factors of W whose fixed one has orthogonal columns of these squared lengths.

    `point.W` is as `principal_point` leaves it. Weights beyond its rank open new directions.
    """
    assert isinstance(point.W, LowRank)
    values = singular_values(point)
    U, V, extra = point.W.left / values, point.W.right, len(weights) - len(values)
    moving, fixed = (V, U) if free else (U, V)
    if extra:
        fixed = np.hstack([fixed, np.linalg.qr(fixed, mode="complete")[0][:, -extra:]])
    roots = np.sqrt(weights)
    moving, fixed = np.pad(moving * values, ((0, 0), (0, extra))) / roots, fixed * roots
    return Factored(fixed, moving, point.b) if free else Factored(moving, fixed, point.b)


def principal_point(W: Matrix, b: np.ndarray, cutoff: float = 0.0) -> Point:
    """W as (U diag(s)) V', without the singular values below `cutoff` times the largest."""
    U, values, V = svd(W)
    kept = values > cutoff * values.max(initial=0)
    return Point(
        LowRank(U[:, kept] * values[kept], V[:, kept]), b.copy(), float(values[kept].sum())
    )


def singular_values(point: Point) -> np.ndarray:
    assert isinstance(point.W, LowRank)
    return np.linalg.norm(point.W.left, axis=0)


def half_step(problem: Problem, start: Factored, free: int, near: Evaluation) -> Factored:
    """Lower phi(A B', b) + alpha (|A|^2 + |B|^2) / 2 in b and in the factor on the `free` side."""
    risk, alpha, h = problem.risk, problem.alpha, near.safe_curvature
    shape, size = start[free].shape, start[free].size

    def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[:size].reshape(shape), x[size:]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        factor, b = unpack(x)
        value, gradient, g = _evaluate(risk, start.having(free, factor, b), free)
        ridge = alpha * float(x[:size] @ x[:size]) / 2
        return value + ridge, np.append(gradient + alpha * factor, g)

    # The Kronecker curvature that `Factors` uses, for this block alone.
    across = start.A.T @ (risk.covariance @ start.A) if free else start.B.T @ (h[:, None] * start.B)
    values, vectors = np.linalg.eigh(across)
    values = np.maximum(values, 0)

    def precondition(gradient: np.ndarray) -> np.ndarray:
        block, g = unpack(gradient)
        if free:
            block = block @ vectors / (np.outer(h, values) + alpha)
        else:
            block = risk.covariance.solve(block @ vectors, values, alpha)
        return np.append(block @ vectors.T, g / h)

    x = np.append(start[free], start.b)
    x, _ = lbfgs(
        objective, x, precondition, evaluations=EVALUATIONS, noise=risk.noise, reduction=REDUCTION
    )
    return start.having(free, *unpack(x))


def _evaluate(risk: Risk, at: Factored, free: int) -> tuple[float, np.ndarray, np.ndarray]:
    """phi, and its gradients in the free factor and in b."""
    d, K = risk.shape
    if at.A.shape[1] * (d + K) < d * K:
        thin = risk.evaluate_factors(*at)
        return thin.value, thin.B if free else thin.A, thin.b
    whole = risk.evaluate(Point(LowRank(at.A, at.B), at.b))
    return whole.value, whole.G.T @ at.A if free else whole.G @ at.B, whole.g
