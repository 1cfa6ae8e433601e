"""Iterative rescaling: Argyriou, Evgeniou and Pontil, "Convex multi-task feature learning".

The trace norm is the least tr(W D^-1 W' + D) / 2 over positive definite D. Smoothed by delta, the
best D is (W'W + delta^2 I)^(1/2), and with D fixed the problem is a ridge problem in W D^(-1/2).
D is kept on the smaller side of W. Singular values shrink with delta but never reach zero.
"""

from dataclasses import dataclass

import numpy as np

from dtrace._solvers.base import Problem, Solver, State
from dtrace._solvers.papers.half_step import (
    half_step,
    larger_side,
    principal_point,
    singular_values,
    spare_weight,
    weighted_factors,
)


@dataclass(frozen=True)
class RescalingState(State):
    """`smoothing` is delta, which the first step sets from the gap."""

    smoothing: float | None = None


class IterativeRescaling(Solver[RescalingState]):
    # It is the smoothed objective that falls at every step. The true one may rise for a while.
    patience = 100

    def start(self, problem: Problem, state: State) -> RescalingState:
        return RescalingState(principal_point(state.point.W, state.point.b), state.evaluation)

    def step(self, problem: Problem, state: RescalingState, gap: float) -> RescalingState:
        free, values = larger_side(problem), singular_values(state.point)
        values = np.pad(values, (0, min(problem.risk.shape) - len(values)))

        # 1. Lower delta once it accounts for half of the gap, and no sooner: the smaller it is,
        #    the slower the leading singular vectors can turn.
        delta = state.smoothing or spare_weight(problem, state, gap)
        gap_from_smoothing = problem.alpha * values @ (1 - values / np.hypot(values, delta))
        if gap_from_smoothing > gap * problem.objective(state) / 2:
            delta /= 2

        # 2. Take the best D for this W, and a few steps in W for that D.
        start = weighted_factors(state.point, free, np.hypot(values, delta))
        A, B, b = half_step(problem, start, free, state.evaluation)
        point = principal_point(A @ B.T, b)
        return RescalingState(point, problem.risk.evaluate(point), delta)
