"""Iteratively reweighted least squares for the trace lasso.

Grave, Obozinski and Bach, "Trace Lasso: a trace norm regularization for correlated designs",
section 3. An iteration majorises the smoothed norm by a weighted ridge penalty, and solves that
problem by conjugate gradients. Two things are added here: momentum, with adaptive restart, and a
last solve without the features that are on their way to zero, which reweighting never reaches.
"""

from dataclasses import dataclass

import numpy as np

from dtrace._linalg import dense
from dtrace._risks import Point
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.conjugate_gradients import conjugate_gradients
from dtrace._solvers.numerics.momentum import accelerate
from dtrace.penalties._design_root import Reweighting

# A certificate and its last solve cost as much as a few iterations.
ITERATIONS_A_CERTIFICATE = 8
# The smoothing falls to this multiple of an iteration's largest move, by at most this factor.
# If it fell faster than w settles, the weights would pin a coefficient at zero too early.
SMOOTHING_SHARE, SMOOTHING_DECAY = 0.05, 0.4
# It starts at this share of the first move, and ends at this share, a few roundings, of w's scale.
FIRST_SMOOTHING, LEAST_SMOOTHING = 0.1, 10 * np.finfo(float).eps
# An iteration's weights are about to change, so it is solved loosely. The last solve is certified.
ITERATION_ACCURACY, LAST_ACCURACY = 0.1, 0.01


@dataclass(frozen=True)
class IRLSState(State):
    """`w` is the smooth iterate, and the next weights are taken at `ahead`."""

    w: np.ndarray
    ahead: np.ndarray
    smoothing: float
    momentum: float = 1.0


class ReweightedLeastSquares(Solver[IRLSState]):
    patience = 20

    def start(self, problem: Problem, state: State) -> IRLSState:
        w = dense(state.point.W)[:, 0]
        smoothing = FIRST_SMOOTHING * _Ridge(problem).reach(state.evaluation.G[:, 0])
        return IRLSState(state.point, state.evaluation, w, w, smoothing)

    def step(self, problem: Problem, state: IRLSState, gap: float) -> IRLSState:
        ridge = _Ridge(problem)
        scales, floor = ridge.penalty.scales, LEAST_SMOOTHING * ridge.reach(ridge.cross)
        w, ahead, smoothing, momentum = state.w, state.ahead, state.smoothing, state.momentum
        for _ in range(ITERATIONS_A_CERTIFICATE):
            at = Reweighting(ahead, smoothing)
            weights = problem.alpha * ridge.penalty.weights(at)
            last, w = w, ridge.solve(weights, ahead, ridge.used, ITERATION_ACCURACY)

            uphill = (weights * (w - ahead)) @ (w - last) < 0
            momentum, beta = accelerate(momentum, restart=uphill)
            move = float(np.abs(scales * (w - last)).max())
            smoothing = max(
                min(smoothing, SMOOTHING_SHARE * move), SMOOTHING_DECAY * smoothing, floor
            )
            ahead = w + beta * (w - last)

        W = ridge.solve(weights, w, ridge.support(weights, w, at), LAST_ACCURACY)[:, None]
        point = Point(W, state.point.b, ridge.penalty.value(W), at)
        return IRLSState(point, problem.risk.evaluate(point), w, ahead, smoothing, momentum)


class _Ridge:
    """The risk plus w' Diag(weights) w / 2."""

    def __init__(self, problem: Problem) -> None:
        self.risk, self.penalty = problem.quadratic, declared(problem.penalty.root)
        self.diagonal = self.risk.hessian_diagonal[:, 0]
        self.used = (self.diagonal > 0) & (self.penalty.scales > 0)
        null = self.risk.evaluate(Point(np.zeros(self.risk.shape), np.zeros(1)))
        self.cross = -null.G[:, 0]

    def reach(self, gradient: np.ndarray) -> float:
        """The furthest that a column of P Diag(w) would move if its coefficient moved alone."""
        moves = np.abs(gradient) * self.penalty.scales / np.where(self.used, self.diagonal, np.inf)
        return float(moves.max()) or 1.0

    def solve(
        self, weights: np.ndarray, start: np.ndarray, free: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """The minimiser among the w that are zero outside `free`, approached from `start`."""
        w = np.where(free, start, 0.0)
        gradient = self.risk.hessian_product(w[:, None])[:, 0] - self.cross + weights * w
        # The system is scaled to a unit diagonal, since the weights span many orders of magnitude.
        scale = np.where(free, self.diagonal + weights, np.inf) ** -0.5
        step = conjugate_gradients(
            lambda v: scale * (self._product(scale * v) + weights * scale * v),
            lambda v: v,
            scale * gradient,
            accuracy=accuracy,
            steps=len(w) + 10,  # Exact arithmetic would need len(w) at most.
        )
        return w - scale * step

    def support(self, weights: np.ndarray, w: np.ndarray, at: Reweighting) -> np.ndarray:
        """The features that a soft threshold, with the kink that the weights smooth, would keep."""
        scales = np.where(self.used, self.penalty.scales, 1.0)
        kink = weights * np.hypot(at.w, at.smoothing / scales)
        return self.used & ((self.diagonal + weights) * np.abs(w) > kink)

    def _product(self, v: np.ndarray) -> np.ndarray:
        root = self.penalty.root
        if self.penalty.own and 2 * len(root) < len(v):
            return (root @ v) @ root
        return self.risk.hessian_product(v[:, None])[:, 0]
