"""Proximal Newton with the whole Hessian, for a small model that L-BFGS cannot solve.

An outlying row's loss is all but a hinge. At its kink, a few directions of W have a million times
the curvature of the rest, and no Kronecker product describes that.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from dtrace._linalg import Matrix, dense
from dtrace._risks import Point
from dtrace._risks.sketch.model import SketchModel
from dtrace._solvers.base import Problem, Solver, State, declared

# A step takes a tenth of a second with this many coefficients, and grows with their cube.
MOST_COEFFICIENTS = 800
# ADMM stops when its two copies of the step agree to this share, in the norm of the Hessian.
ACCURACY, ITERATIONS = 1e-3, 500
# Its penalty parameter is rebalanced this often, which leaves it time to settle in between.
REBALANCE = 25
# Below the first share of the largest eigenvalue, a Hessian's are rounding. If ADMM gets lost in
# the flat directions, they are raised to the next share.
FLOORS = 1e-15, 1e-10, 1e-6, 1e-3
# The slope along a step holds two values of the penalty, each a sum of many rounded terms.
NOISES = 8


class DenseNewton(Solver[State]):
    # Each kink that a step meets cuts it short, and so takes a step that gains next to nothing.
    patience = 50

    @staticmethod
    def applies(problem: Problem) -> bool:
        penalty, (d, K) = problem.penalty, problem.risk.shape
        plain = penalty.prox and penalty.value and not (penalty.summands or penalty.sum_of_norms)
        return bool(plain) and problem.radius is None and (d + 1) * K <= MOST_COEFFICIENTS

    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        model, point, found = problem.risk, state.point, state.evaluation
        assert isinstance(model, SketchModel)
        W, K = dense(point.W), model.shape[1]

        # 1. Eliminate the intercept, whose step is then -(offset + coupling D).
        H = model.whole_hessian(point)
        inverse = np.linalg.pinv(H[-K:, -K:], hermitian=True) * model.free_intercept
        coupling, offset = inverse @ H[-K:, :-K], inverse @ found.g
        gradient = found.G.ravel() - H[:-K, -K:] @ offset
        values, vectors = np.linalg.eigh(H[:-K, :-K] - H[:-K, -K:] @ coupling)

        # 2. Minimise the quadratic plus the penalty, and go as far that way as pays.
        for floor in FLOORS:
            Z, norm = _admm(problem, np.maximum(values, floor * values[-1]), vectors, gradient, W)
            target = Point(Z, point.b - offset - coupling @ (dense(Z) - W).ravel(), norm)
            if reached := _towards(problem, point, target):
                return State(reached, model.evaluate(reached))
        return state


def _towards(problem: Problem, point: Point, target: Point) -> Point | None:
    """The best point on the way to the target, or None if the way leads uphill."""
    model, W = problem.risk, dense(point.W)
    D, shift = dense(target.W) - W, target.b - point.b

    def slope(length: float) -> float:
        """Along the way, the penalty is at most the mean of its two ends."""
        _, G, g = model.gradient(W + length * D, point.b + length * shift)
        return float(np.sum(G * D) + g @ shift) + problem.alpha * (target.norm - point.norm)

    length = _step_length(slope, model.noise(problem.alpha * target.norm))
    if length in (0, 1):
        return target if length else None
    return Point(W + length * D, point.b + length * shift, problem.omega(W + length * D))


def _admm(
    problem: Problem, values: np.ndarray, vectors: np.ndarray, gradient: np.ndarray, W: np.ndarray
) -> tuple[Matrix, float]:
    """The Z that minimises <gradient, D> + <D, H D> / 2 + alpha Omega(Z) for D = Z - W.

    H has these eigenpairs.
    """
    prox, rho = declared(problem.penalty.prox), float(np.median(values))
    # Steps are in H's eigenbasis. At the solution, the multiplier is minus the gradient there.
    gradient = vectors.T @ gradient
    step, multiplier = np.zeros(len(values)), -gradient * rho / (values + rho)
    for iteration in range(1, ITERATIONS + 1):
        smooth = (rho * step - multiplier - gradient) / (values + rho)
        moved = (vectors @ (smooth + multiplier / rho)).reshape(W.shape)
        Z, norm = prox(W + moved, problem.alpha / rho)
        previous, step = step, vectors.T @ (dense(Z) - W).ravel()
        multiplier = multiplier + rho * (smooth - step)

        error = values * (step - smooth) + rho * (previous - step)
        if error**2 @ (1 / (values + rho)) <= ACCURACY**2 * ((values + rho) @ step**2):
            break
        if iteration % REBALANCE == 0:
            primal, dual = np.linalg.norm(smooth - step), np.linalg.norm(step - previous)
            rho *= 2.0 if primal > 5 * dual else 0.5 if dual > 5 * primal else 1.0
    return Z, norm


def _step_length(slope: Callable[[float], float], noise: float) -> float:
    """Where a convex function of the length is least, or 1 if that is nearly as good."""
    first, last = slope(0.0), slope(1.0)
    if max(abs(first), abs(last)) <= NOISES * noise:  # At a kink, such a step still moves the gap.
        return 1.0
    if not first < 0:
        return float(last <= abs(first))
    if last <= 0 or (last <= -first / 10 and slope(0.5) <= first / 4):
        return 1.0
    return scipy.optimize.brentq(slope, 0, 1, xtol=1e-300, rtol=1e-9, disp=False)
