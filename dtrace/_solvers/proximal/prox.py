"""Proximal gradient, plain or accelerated, with backtracking and adaptive restart.

Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems";
O'Donoghue and Candes, "Adaptive restart for accelerated gradient schemes". An iteration is one
pass, which both tests the step and takes the next gradient.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import dense, inner
from dtrace._risks import Evaluation, Point
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.limits import HALVINGS
from dtrace._solvers.numerics.momentum import accelerate

# With momentum, a certificate needs a gradient of its own, so it is not taken every iteration.
ITERATIONS_A_CERTIFICATE = 10
# A step that used under half of its allowance grows by this. A rejected step wastes a pass, and at
# this rate it takes seven good ones to undo a halving.
GROWTH = 1.1
# Where every class is all but certain, this keeps the first step within reach of the halvings.
LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class ProxState(State):
    """The next step starts from `ahead`. `evaluation` is up to date only between steps."""

    ahead: Point
    at_ahead: Evaluation
    length: float
    momentum: float = 1.0


@dataclass(frozen=True)
class ProximalGradient(Solver[ProxState]):
    accelerated: bool = True
    patience = 30

    def start(self, problem: Problem, state: State) -> ProxState:
        lipschitz = _variance(problem) * max(state.evaluation.curvature.max(), LEAST_CURVATURE)
        return ProxState(
            state.point, state.evaluation, state.point, state.evaluation, 1 / lipschitz
        )

    def step(self, problem: Problem, state: ProxState, gap: float) -> ProxState:
        for remaining in reversed(range(ITERATIONS_A_CERTIFICATE if self.accelerated else 1)):
            state = self._iterate(problem, state, certify=remaining == 0)
        return state

    def shrink(
        self, problem: Problem, W: np.ndarray, b: np.ndarray, length: float, near: Point
    ) -> Point:
        """The proximal step. `near` is the last iterate, for a step that must itself iterate."""
        shrunk, norm = declared(problem.penalty.prox)(W, length * problem.alpha)
        return Point(shrunk, b, norm)

    def _iterate(self, problem: Problem, state: ProxState, *, certify: bool) -> ProxState:
        risk, last, found, length = problem.risk, state.point, state.at_ahead, state.length
        W, b, last_W = dense(state.ahead.W), state.ahead.b, dense(last.W)
        # The intercept is a feature of variance 1. Its step is scaled to match the others'.
        variance = _variance(problem)

        for _ in range(HALVINGS):
            point = self.shrink(
                problem, W - length * found.G, b - length * variance * found.g, length, last
            )
            new_W = dense(point.W)
            D, shift = new_W - W, point.b - b
            uphill = inner(D, new_W - last_W) + shift @ (point.b - last.b) / variance < 0
            momentum, beta = accelerate(state.momentum, restart=uphill or not self.accelerated)

            ahead = Point(new_W + beta * (new_W - last_W), point.b + beta * (point.b - last.b))
            if beta == 0 or certify:
                evaluations, _ = risk.evaluate_many([point, ahead] if beta else [point])
                evaluation, value = evaluations[0], evaluations[0].value
            else:
                evaluations, (value,) = risk.evaluate_many([ahead], [point])
                evaluation = state.evaluation

            # The descent lemma: phi(new) <= phi + <gradient, step> + |step|^2 / (2 length).
            excess = value - found.value - inner(found.G, D) - found.g @ shift
            allowed = (inner(D, D) + shift @ shift / variance) / (2 * length)
            noise = risk.noise(found.value)
            if excess <= allowed + noise:
                length *= GROWTH if excess + noise < allowed / 2 else 1.0
                return ProxState(point, evaluation, ahead, evaluations[-1], length, momentum)
            length /= 2
        return replace(state, evaluation=risk.evaluate(last))


def _variance(problem: Problem) -> float:
    return problem.risk.covariance.largest or 1.0
