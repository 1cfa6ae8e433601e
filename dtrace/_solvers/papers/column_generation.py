"""Algorithm 1 of Vinyes and Obozinski, "Fast column generation for atomic norm regularization".

With a radius, it is the fully corrective Frank-Wolfe method.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dtrace._risks import Hessian, Point
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.active_set import cholesky, solve_active_set
from dtrace._solvers.papers.atoms import point_of, support_of
from dtrace.penalties._support import Support

# A certificate costs about as much as a call of the oracle, so it is not taken after each.
CALLS_A_STEP = 10
# An atom enters only if it is steeper than this share of the slopes: a few dozen roundings.
SLOPE_ROUNDING = 1e-14


@dataclass(frozen=True)
class ColumnState(State):
    """`H` is the Hessian in the support's weights, and `factor` its Cholesky factor."""

    support: Support
    H: np.ndarray
    factor: np.ndarray


class ColumnGeneration(Solver[ColumnState]):
    patience = 20

    def start(self, problem: Problem, state: State) -> ColumnState:
        if isinstance(state, ColumnState):
            return state
        support = support_of(state.point, problem.penalty).pruned()
        H = _between(problem.quadratic.hessian, support, support)
        return ColumnState(state.point, state.evaluation, support, H, cholesky(H))

    def step(self, problem: Problem, state: ColumnState, gap: float) -> ColumnState:
        risk, b = problem.quadratic, state.point.b
        support, H, factor, found = state.support, state.H, state.factor, state.evaluation
        counts = Counter(state.counts)
        for _ in range(CALLS_A_STEP):
            # 4. Ask the oracle for the steepest atom. A search may offer its runners-up too.
            atoms = declared(problem.penalty.atoms).propose(-found.G, support)
            new = Support.of_atoms(atoms, np.zeros(len(atoms)), risk.shape)
            # 5. Add it, and border the Hessian.
            support += new
            border = _between(risk.hessian, support, new)
            H = np.block([[H, border[: len(H)]], [border.T]])
            # 6. Optimise all the weights, starting from the last ones and their factor.
            slopes = support.slopes(found.G)
            solved = solve_active_set(
                H,
                slopes + problem.alpha,
                support.theta,
                factor=factor,
                radius=problem.radius,
                tolerance=SLOPE_ROUNDING * np.abs(slopes).max(),
            )
            counts.update(calls=1, pivots=solved.pivots)
            # 7 to 10. Drop the atoms of weight zero.
            kept, factor = solved.active, solved.factor
            entered = kept.max(initial=-1) >= len(support) - len(new)
            support = replace(support, theta=solved.weights).select(kept)
            H = H[kept].take(kept, axis=1)
            found = risk.evaluate(Point(support.W, b))
            if not entered:
                break
        point = point_of(support, b, problem.penalty)
        return ColumnState(point, found, support, H, factor, counts=dict(counts))


def _between(hessian: Hessian, a: Support, b: Support) -> np.ndarray:
    return b.by_atom(a.by_atom(hessian.between(a.terms, b.terms)).T).T
