"""Newton's method on quadratic models: a Kronecker product, corrected by BFGS.

The inner solver gets a `QuadraticRisk`, whose products are cheap.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrace._risks import KroneckerModel, Secant
from dtrace._risks.curvature.entrywise import EntrywiseModel
from dtrace._solvers.base import Problem, State
from dtrace._solvers.newton.damped import DampedNewton, DampedState

# Each secant costs a product with it in every step of the inner solver, and four arrays like W.
MOST_SECANTS, FEWEST_SECANTS, SECANT_BYTES = 20, 2, 2**28
# A model that keeps this share of its promise may have its curvature halved.
GOOD = 0.75


@dataclass(frozen=True, kw_only=True)
class SecantState(DampedState):
    secants: tuple[Secant, ...] = ()


class QuasiNewton(DampedNewton[SecantState, KroneckerModel]):
    def start(self, problem: Problem, state: State) -> SecantState:
        if isinstance(state, SecantState):
            return state
        return SecantState(state.point, state.evaluation)

    def shares_passes(self, problem: Problem, state: State) -> bool:
        return True

    def model(
        self, problem: Problem, state: SecantState, gap: float
    ) -> tuple[SecantState, KroneckerModel]:
        risk, found, scale = problem.risk, state.evaluation, 1 + state.damping
        parts = risk, state.point, found, state.secants
        # The coefficients that a sparse penalty selects differ widely in their curvature.
        is_sparse = problem.penalty.blocks or problem.penalty.elastic
        if is_sparse and (diagonal := risk.rough_diagonal(found, state.gap)) is not None:
            return state, EntrywiseModel(*parts, scale=scale, diagonal=diagonal)
        return state, KroneckerModel(*parts, scale=scale)

    def trial(
        self, problem: Problem, state: SecantState, model: KroneckerModel, solved: State
    ) -> SecantState:
        point = model.complete(solved.point)
        found = problem.risk.evaluate(point)
        with np.errstate(invalid="ignore"):  # A trial that overflowed is thrown away.
            secant = Secant.between(state.point, state.evaluation, point, found)
        kept = int(np.clip(SECANT_BYTES // (4 * secant.step.nbytes), FEWEST_SECANTS, MOST_SECANTS))
        secants = (*state.secants, secant)[-kept:]
        return replace(state, point=point, evaluation=found, secants=secants)

    def damping(
        self, model: KroneckerModel, solved: State, trial: SecantState, ratio: float
    ) -> float:
        factor = 2.0 if ratio <= 0 else 0.5 if ratio > GOOD else 1.0
        return max(factor * (1 + float(trial.damping)) - 1, 0.0)

    def rejected(self, state: SecantState, trial: SecantState) -> SecantState:
        return replace(state, secants=trial.secants)
