"""The outer loop that keeps passes few: solve a quadratic model, then check it with one pass.

Any solver can work on the model, so every penalty gets the same few passes.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtrace._risks import EmpiricalRisk, Evaluation, KroneckerModel, Point, SampledModel, Secant
from dtrace._solvers.base import AnySolver, Problem, Solver, State
from dtrace._solvers.loop import improve

SECANT_BYTES = 2**28
# The residuals at the optimum are smaller than at W = 0, and so is their sampling noise.
NOISE_SHARE = 0.2
# However far the optimum is, a model is solved to this gap.
LOOSEST = 0.8
# Below this gap, the risk is as good as quadratic.
NEAR = 0.005


@dataclass(frozen=True)
class NewtonState(State):
    """What the passes so far have taught about the curvature.

    `scale` multiplies the model's Hessian, `damping` is the share of it that is Kronecker, and
    `rows` is the size of the sample. `gap` is the gap before the last step.
    """

    secants: tuple[Secant, ...] = ()
    scale: float = 1.0
    damping: float = 0.02
    rows: int = 0
    gap: float = 1.0


@dataclass(frozen=True)
class Proposal:
    point: Point
    predicted: float
    counts: dict[str, int]


class _Newton(Solver[NewtonState]):
    overlap = 6
    memory: int
    #: The model is solved until its gap is this share of the present one, or for this many steps.
    accuracy = 0.1
    inner_steps: int

    def __init__(self, inner: AnySolver) -> None:
        self.inner = inner

    @abstractmethod
    def model(self, problem: Problem, state: NewtonState) -> SampledModel | KroneckerModel: ...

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
            self._judge(problem, state, gap, proposal, evaluation)
            for (problem, state, gap), proposal, evaluation in zip(
                work, proposals, found, strict=True
            )
        ]

    def _propose(self, problem: Problem, state: NewtonState, gap: float) -> Proposal:
        model = self.model(problem, state)
        modelled = replace(problem, risk=model, tol=self._tolerance(gap, problem.tol))
        start = State(state.point, model.evaluate(state.point))
        solved = improve(self.inner, modelled, start, self.inner_steps)
        return Proposal(model.complete(solved.point), modelled.objective(solved), solved.counts)

    def _tolerance(self, gap: float, tol: float) -> float:
        """The gap to which the model is solved."""
        # A gap saturates at 1, so it is its odds that measure how far there is to go.
        wanted = min(self.accuracy * gap / (1 - gap + self.accuracy * gap), LOOSEST)
        # A step that could be the last leaves most of `tol` for the model's own error.
        return wanted if wanted > tol else 0.3 * tol

    def _judge(
        self,
        problem: Problem,
        state: NewtonState,
        gap: float,
        proposal: Proposal,
        found: Evaluation,
    ) -> NewtonState:
        """Move to the proposal if it is better. Either way, learn from its gradient."""
        counts = dict(Counter(state.counts) + Counter(proposal.counts))
        before = problem.objective(state)
        gain = before - problem.objective(State(proposal.point, found))
        if not np.isfinite(gain):
            return replace(state, scale=8 * state.scale, counts=counts)

        secant = Secant.between(state.point, state.evaluation, proposal.point, found)
        if abs(gain) < 100 * problem.risk.noise(before):
            # The gradients at both ends measure so small a gain better than the values do.
            first = np.vstack([state.evaluation.G, state.evaluation.g])
            gain = problem.alpha * (state.point.norm - proposal.point.norm)
            gain -= float(np.vdot(first + secant.change / 2, secant.step))
        memory = int(np.clip(SECANT_BYTES // (4 * secant.step.nbytes), 2, self.memory))
        state = replace(state, secants=(*state.secants, secant)[-memory:], counts=counts)

        rounding = 8 * np.finfo(float).eps * abs(before)
        agreement = (gain + rounding) / (abs(before - proposal.predicted) + rounding)
        state = replace(self.adapt(problem, state, agreement, gap), gap=gap)
        return replace(state, point=proposal.point, evaluation=found) if gain > -rounding else state

    def adapt(
        self, problem: Problem, state: NewtonState, agreement: float, gap: float
    ) -> NewtonState:
        """Adjust the model, given the gain that the pass found over the gain it had promised."""
        if agreement < 0:
            return replace(state, scale=2 * state.scale)
        if agreement > 0.75:
            return replace(state, scale=max(state.scale / 2, 1.0))
        return state


class KroneckerNewton(_Newton):
    """Proximal quasi-Newton. The inner solver gets a `QuadraticRisk`, whose products are cheap."""

    memory = 20
    inner_steps = 200

    def model(self, problem: Problem, state: NewtonState) -> KroneckerModel:
        anchor = state.point, state.evaluation
        return KroneckerModel(problem.risk, *anchor, state.secants, scale=state.scale)


class SampledNewton(_Newton):
    """The Hessian comes from a sample on the driver. The inner solver gets an ordinary `Risk`."""

    # The sample knows most of what older secants would teach, and each costs a product with it.
    memory = 2
    inner_steps = 8

    def guess(self, problem: Problem, null: Point) -> Point:
        """The sample's own solution, loosely, at an alpha that keeps it from fitting its noise."""
        whole = problem.risk
        assert whole.sample is not None and isinstance(whole, EmpiricalRisk)
        risk = whole.sample.risk(whole.sample.first_size)
        assert isinstance(risk, EmpiricalRisk)
        loose = replace(problem, risk=risk, tol=0.1)
        if problem.radius is None:
            noise = risk.null_gradient() - whole.null_gradient()
            floor = NOISE_SHARE * problem.penalty.dual_norm(noise)
            loose = replace(loose, alpha=max(problem.alpha, floor))
        return improve(self.inner, loose, State(null, risk.evaluate(null)), max_steps=3).point

    def step_many(self, work: Sequence[tuple[Problem, NewtonState, float]]) -> list[NewtonState]:
        """Near the optimum only the sample's error slows a fit, so a cheap sample is doubled.

        It is not cheap on a path, where several models share each pass.
        """
        (problem, state, gap), *others = work
        sample = problem.risk.sample
        assert sample is not None
        if not others and gap < NEAR and state.rows == sample.first_size <= sample.cheap_size:
            work = [(problem, replace(state, rows=min(2 * state.rows, sample.largest_size)), gap)]
        return super().step_many(work)

    def adapt(
        self, problem: Problem, state: NewtonState, agreement: float, gap: float
    ) -> NewtonState:
        """A sample misses curvature, and steps seek out what it misses. Damping fills that in."""
        sample = problem.risk.sample
        assert sample is not None
        if state.damping == 1 or state.scale > 1:
            state = super().adapt(problem, state, agreement, gap)
        factor = np.interp(agreement, [0, 0.4, 0.75, 1.2], [5, 2, 1, 0.3])
        rows = state.rows or sample.first_size
        if agreement < 0.6 or 0.4 * state.gap < gap < 0.2:
            rows = min(2 * rows, sample.largest_size)
        return replace(state, damping=float(np.clip(state.damping * factor, 1e-3, 1)), rows=rows)

    def model(self, problem: Problem, state: NewtonState) -> SampledModel:
        sample = problem.risk.sample
        assert sample is not None
        return SampledModel(
            problem.risk,
            state.point,
            state.evaluation,
            state.secants,
            hessian=sample.hessian(state.rows or sample.first_size, state.point),
            damping=state.damping,
            scale=state.scale,
        )
