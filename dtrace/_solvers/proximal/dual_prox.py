"""Proximal gradient for the sparse trace norm, whose proximal step is solved in the dual.

Chen and Ye, "Sparse trace norm regularization", section 3.1. The step alternates between the two
dual variables. They change little from one step to the next, so each step starts from the last.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import dense
from dtrace._risks import Point
from dtrace._solvers.base import Problem, declared
from dtrace._solvers.proximal.prox import ProximalGradient, ProxState
from dtrace.penalties._sum_of_norms import DualPair

# Rounds go on until one moves the result by this share of the whole step, or up to this many. Each
# costs an SVD, and what one step leaves undone the next takes up.
ACCURACY, ROUNDS = 0.1, 10


@dataclass(frozen=True)
class DualProximalGradient(ProximalGradient):
    def step(self, problem: Problem, state: ProxState, gap: float) -> ProxState:
        state = super().step(problem, state, gap)
        # Omega costs an SVD, and only certificates need it.
        norm = problem.omega(dense(state.point.W))
        return replace(state, point=replace(state.point, norm=norm))

    def shrink(
        self, problem: Problem, W: np.ndarray, b: np.ndarray, length: float, near: Point
    ) -> Point:
        norms = declared(problem.penalty.sum_of_norms)
        threshold = length * problem.alpha
        target, before = W / threshold, dense(near.W) / threshold
        pair = DualPair.of(near.parts, W.shape)
        for _ in range(ROUNDS):
            last, pair = pair, norms.alternate(target, pair)
            shrunk = target - pair.L - pair.S
            if np.linalg.norm(pair.S - last.S) <= ACCURACY * np.linalg.norm(shrunk - before):
                break
        return Point(threshold * shrunk, b, parts=pair)
