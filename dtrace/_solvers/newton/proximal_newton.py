"""Proximal quasi-Newton: solve a quadratic model, then check it with one evaluation of the risk.

The inner solver gets a `QuadraticRisk`, whose products are cheap.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtrace._risks import Evaluation, KroneckerModel, Point, Secant
from dtrace._solvers.base import AnySolver, Problem, Solver, State
from dtrace._solvers.loop import improve
from dtrace._solvers.newton.steps import SHARED_ALPHAS, agreement, measured_gain, model_tolerance

# Each secant costs a product with it in every step of the inner solver, and four arrays like W.
MOST_SECANTS, FEWEST_SECANTS, SECANT_BYTES = 20, 2, 2**28
# Enough for an inner solver that converges at all. The next evaluation renews the model anyway.
INNER_STEPS = 200
# A model that gains this share of its promise may have its extra curvature halved.
GOOD = 0.75
# After an overflow, the step must shrink by far more than after a mere increase.
OVERFLOW_FACTOR = 8


@dataclass(frozen=True)
class NewtonState(State):
    """What the evaluations so far have taught about the curvature.

    `scale` multiplies the model's Hessian, and `gap` is the gap before the last step.
    """

    secants: tuple[Secant, ...] = ()
    scale: float = 1.0
    gap: float = 1.0


@dataclass(frozen=True)
class Proposal:
    point: Point
    predicted: float
    counts: dict[str, int]


class KroneckerNewton(Solver[NewtonState]):
    overlap = SHARED_ALPHAS

    def __init__(self, inner: AnySolver) -> None:
        self.inner = inner

    def model(self, problem: Problem, state: NewtonState) -> KroneckerModel:
        anchor = state.point, state.evaluation
        return KroneckerModel(problem.risk, *anchor, state.secants, scale=state.scale)

    def start(self, problem: Problem, state: State) -> NewtonState:
        if isinstance(state, NewtonState):
            return replace(state, gap=1.0)
        return NewtonState(state.point, state.evaluation)

    def step(self, problem: Problem, state: NewtonState, gap: float) -> NewtonState:
        return self.step_many([(problem, state, gap)])[0]

    def step_many(self, work: Sequence[tuple[Problem, NewtonState, float]]) -> list[NewtonState]:
        proposals = [self._propose(*each) for each in work]
        found, _ = work[0][0].risk.evaluate_many([proposal.point for proposal in proposals])
        return [
            _judge(problem, replace(state, gap=gap), proposal, evaluation)
            for (problem, state, gap), proposal, evaluation in zip(
                work, proposals, found, strict=True
            )
        ]

    def _propose(self, problem: Problem, state: NewtonState, gap: float) -> Proposal:
        model = self.model(problem, state)
        modelled = replace(problem, risk=model, tol=model_tolerance(gap, problem.tol))
        start = State(state.point, model.evaluate(state.point))
        solved = improve(self.inner, modelled, start, INNER_STEPS)
        return Proposal(model.complete(solved.point), modelled.objective(solved), solved.counts)


def _judge(
    problem: Problem, state: NewtonState, proposal: Proposal, found: Evaluation
) -> NewtonState:
    """Move to the proposal if it is better. Either way, learn from its gradient."""
    state = replace(state, counts=dict(Counter(state.counts) + Counter(proposal.counts)))
    before, gain = (
        problem.objective(state),
        measured_gain(problem, state, State(proposal.point, found)),
    )
    if not np.isfinite(gain):
        return replace(state, scale=OVERFLOW_FACTOR * state.scale)

    secant = Secant.between(state.point, state.evaluation, proposal.point, found)
    memory = int(np.clip(SECANT_BYTES // (4 * secant.step.nbytes), FEWEST_SECANTS, MOST_SECANTS))
    state = replace(state, secants=(*state.secants, secant)[-memory:])

    share = agreement(gain, before - proposal.predicted, before)
    if share <= 0:
        return replace(state, scale=2 * state.scale)
    scale = max(state.scale / 2, 1.0) if share > GOOD else state.scale
    return replace(state, point=proposal.point, evaluation=found, scale=scale)
