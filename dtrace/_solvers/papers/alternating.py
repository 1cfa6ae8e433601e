"""Alternating minimisation of phi(A B', b) + alpha (|A|^2 + |B|^2) / 2, in one factor at a time.

The factors start at full width, where every local minimum is global. After each sweep an SVD
balances them and drops the columns that have died out, as in Hastie, Mazumder, Lee and Zadeh,
"Matrix completion and low-rank SVD via fast alternating least squares".
"""

from dataclasses import dataclass

import numpy as np

from dtrace._linalg import LowRank
from dtrace._solvers.base import Problem, Solver, State
from dtrace._solvers.papers.half_step import (
    half_step,
    larger_side,
    principal_point,
    singular_values,
    spare_weight,
    weighted_factors,
)

# A column is dead once its singular value is this share of the largest.
DEAD = 1e-9


@dataclass(frozen=True)
class AlternatingState(State):
    """`last_gap` is the gap before the last sweep, and 0 before the first."""

    last_gap: float = 0.0


class AlternatingMinimisation(Solver[AlternatingState]):
    patience = 50

    def start(self, problem: Problem, state: State) -> AlternatingState:
        return AlternatingState(principal_point(state.point.W, state.point.b), state.evaluation)

    def step(self, problem: Problem, state: AlternatingState, gap: float) -> AlternatingState:
        first, weights = larger_side(problem), singular_values(state.point)

        # 1. A column that is zero in both factors stays so: it is a saddle point. At the start,
        #    and whenever the gap stops falling, give such columns some length in the fixed factor.
        if gap > 0.999 * state.last_gap:
            missing = min(problem.risk.shape) - len(weights)
            weights = np.append(weights, np.full(missing, spare_weight(problem, state, gap)))

        # 2. Improve each factor in turn.
        factors = weighted_factors(state.point, first, weights)
        for side in (first, 1 - first):
            factors = half_step(problem, factors, side, state.evaluation)

        # 3. Balance them.
        point = principal_point(LowRank(factors.A, factors.B), factors.b, DEAD)
        return AlternatingState(point, problem.risk.evaluate(point), gap)
