"""R1D and ContR1D: algorithms 1 and 2 of Dudik, Harchaoui and Malick, "Lifted coordinate descent
for learning with trace-norm regularization". With another penalty's oracle, R1D is the AtomDescent
of their appendix D.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import LowRank, as_low_rank, inner
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.limits import HALVINGS
from dtrace._solvers.papers.atoms import curvatures, point_of, solve_restricted, support_of
from dtrace.penalties._support import Support

# A slope is a sum that cancels `level`, so below this share of it only rounding is left.
LEAST_EPSILON = 1e-15
# Armijo's share of the gain that the slope promises. The exact step on a parabola gains a half.
SUFFICIENT_DECREASE = 0.25


@dataclass(frozen=True)
class R1DState(State):
    """The run under way is R1D(phi, `level`, theta, `epsilon`) in the paper's terms."""

    support: Support
    level: float
    epsilon: float
    corrected: bool = False


class R1D(Solver[R1DState]):
    # A step adds one atom, and the gap may stand still until the rank is complete.
    patience = 300
    needs_double = True

    def start(self, problem: Problem, state: State) -> R1DState:
        support = support_of(state.point, problem.penalty)
        return R1DState(state.point, state.evaluation, support, problem.alpha, problem.alpha / 2)

    def step(self, problem: Problem, state: R1DState, gap: float) -> R1DState:
        G = state.evaluation.G
        # 1. Find the top singular pair of -G, or whatever atom the penalty's oracle gives.
        atom = as_low_rank(declared(problem.penalty.atoms).best(-G))
        while True:
            # 2. Take the derivative of the lifted objective in that atom's weight.
            slope = state.level + inner(G, atom)
            # 3. If the atom is steep enough, add it.
            if slope <= -state.epsilon / 2:
                return self._descend(problem, state, atom, slope)
            # 4. Otherwise, unless (b') holds, solve the restricted problem.
            if not self._optimal_on_support(state):
                return self._correct(problem, state)
            # The point is epsilon-optimal, yet its gap is too large: go on to the next run.
            state = self.next_run(problem, state)
            if state.epsilon < LEAST_EPSILON * state.level:
                return state

    def next_run(self, problem: Problem, state: R1DState) -> R1DState:
        """Halve epsilon, as in theorem 3.6."""
        return replace(state, epsilon=state.epsilon / 2, corrected=False)

    def _optimal_on_support(self, state: R1DState) -> bool:
        """Condition (b'), with the intercept's gradient held to the same standard."""
        found = state.evaluation
        slopes = np.concatenate([state.support.slopes(found.G) + state.level, found.g])
        return state.corrected or bool(np.abs(slopes).max() <= state.epsilon)

    def _descend(self, problem: Problem, state: R1DState, atom: LowRank, slope: float) -> R1DState:
        """The step -slope / H of proposition 3.4, with H found by a line search."""
        found = state.evaluation
        delta = -slope / curvatures(problem, atom.left, atom.right, found).sum()
        for _ in range(HALVINGS):
            moved = self._move(problem, state, state.support.plus(atom, delta), state.point.b)
            change = moved.evaluation.value - found.value + state.level * delta
            if change <= SUFFICIENT_DECREASE * slope * delta + problem.risk.noise(found.value):
                return moved
            delta /= 2
        return state

    def _correct(self, problem: Problem, state: R1DState) -> R1DState:
        support, b = solve_restricted(
            problem, state.support, state.point.b, state.evaluation, state.level, state.epsilon
        )
        return replace(self._move(problem, state, support, b), corrected=True)

    def _move(self, problem: Problem, state: R1DState, support: Support, b: np.ndarray) -> R1DState:
        point = point_of(support, b, problem.penalty)
        evaluation = problem.risk.evaluate(point)
        return R1DState(point, evaluation, support, state.level, state.epsilon)


@dataclass(frozen=True)
class ContR1D(R1D):
    """R1D at the levels lambda_l = lambda_0 ratio^l, each to epsilon_l = beta lambda_l.

    The paper ties the ratio to the final accuracy, which takes tens of thousands of levels. This
    walks a coarse path down to alpha, and tightens epsilon there.
    """

    ratio: float = 0.7

    @property
    def beta(self) -> float:
        return (1 - self.ratio) / (1 + self.ratio)

    def start(self, problem: Problem, state: State) -> R1DState:
        level = max(problem.penalty.dual_norm(state.evaluation.G), problem.alpha)
        return replace(super().start(problem, state), level=level, epsilon=self.beta * level)

    def next_run(self, problem: Problem, state: R1DState) -> R1DState:
        if state.level == problem.alpha:
            return super().next_run(problem, state)
        level = max(state.level * self.ratio, problem.alpha)
        return replace(state, level=level, epsilon=self.beta * level, corrected=False)
