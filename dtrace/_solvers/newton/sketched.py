"""Damped Newton on a sketch: each pass checks one model's solution, and draws the next sketch.

Any solver can work on the model, so every penalty gets the same few passes.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dtrace._linalg import LowRank, svd
from dtrace._risks import EmpiricalRisk, Evaluation, Point
from dtrace._risks.frame import Columns
from dtrace._risks.sketch.metric import Metric, has_outliers, measure
from dtrace._risks.sketch.model import ExactModel, Recentred, SketchModel
from dtrace._risks.sketch.sketcher import Guide, Sketch, Sketcher, SketchLost
from dtrace._solvers.base import AnySolver, Problem, Solver, State
from dtrace._solvers.loop import improve
from dtrace._solvers.newton.dense import DenseNewton
from dtrace._solvers.newton.steps import SHARED_ALPHAS, agreement, measured_gain, model_tolerance

logger = logging.getLogger(__name__)

# A first guess needs only the right order of size, which two steps to this gap give.
GUESS_GAP, GUESS_STEPS = 0.1, 2
# The residuals at the optimum are smaller than at W = 0, and so is their sampling noise.
NOISE_SHARE = 0.2
# The first step from W = 0 may reach about this rank.
FIRST_RANK = 160
# A sketch's curvature is off by about the first of these. The second keeps the model bounded.
FIRST_DAMPING, LEAST_DAMPING = 0.3, 1e-3
# One step says little of the next, so a column's damping moves by at most these factors. It rises
# from at least `SOME_DAMPING`, since too little costs a whole pass and too much only part of one.
FALL, RISE, SOME_DAMPING = 3, 10, 0.01
# Below and above these shares of a step's promise, all the damping changes by the factor.
POOR, GOOD, FACTOR = 0.15, 0.8, 1.5
# From the lowest point so far, a step is taken even if it loses up to this many times its promise,
# and this share of the objective.
UPHILL, MOST_LOST = 5, 0.1
# One step uphill is chance. After each two the sketch doubles, until it has all that it could need.
MISSES_TO_GROW, MOST_GROWTH = 2, 16
# While steps gain more than this share of the objective, they reorder the rows' classes.
FAR = 0.05
# A gap's square is 10 to 300 times the last gain. Beyond this, it should at least be halving.
STUCK = 1_000
# A stuck solver's steps on one model are doubled up to this factor. Newton's method has its own.
MOST_EFFORT, NEWTON_STEPS = 8, 50
# A short step may be followed by a longer one, and moves some large rows far more than their size
# suggests. Drawing for steps longer than the second would spend the sketch on those rows alone.
SHORTEST_REACH, LONGEST_REACH = 0.3, 1.0


@dataclass(frozen=True)
class SketchedState(State):
    """`guide` is what the `sketch` was drawn by, and can draw it again.

    `damping` is each column's. The last step began at `gap`, removed the share `gain` of the
    objective, and took `effort` times the usual inner steps. `stiff` says that the models
    have been handed over to `DenseNewton`. `lowest` is the least objective before this point's,
    and `misses` counts the steps that went uphill.
    """

    guide: Guide
    damping: np.ndarray
    metric: Metric | None = None
    gap: float = 1.0
    gain: float = 1.0
    effort: int = 1
    lowest: float = np.inf
    misses: int = 0
    stiff: bool = False
    sketch: Sketch | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Proposal:
    """The model's solution, as `solved` in its own variables and as a `point` of the risk."""

    state: SketchedState
    model: Recentred
    solved: State
    point: Point
    guide: Guide


class SketchedNewton(Solver[SketchedState]):
    """`inner` takes up to `steps` steps on each model."""

    overlap = SHARED_ALPHAS
    # After a step uphill, it takes a few to get below where it began.
    patience = 15

    def __init__(self, inner: AnySolver, steps: int = 1) -> None:
        self.inner, self.steps = inner, steps

    def guess(self, problem: Problem, null: Point) -> Point:
        """A sample's own solution, loosely, at an alpha that keeps it from fitting its noise."""
        whole = _empirical(problem)
        if whole.sample is None:
            return null
        with whole.sample() as risk:
            loose = replace(problem, risk=risk, tol=GUESS_GAP)
            if problem.radius is None and problem.penalty.gauge:
                noise = risk.null_gradient() - whole.null_gradient()
                floor = NOISE_SHARE * problem.penalty.dual_norm(noise)
                loose = replace(loose, alpha=max(problem.alpha, floor))
            return improve(self.inner, loose, State(null, risk.evaluate(null)), GUESS_STEPS).point

    def first(self, problem: Problem, point: Point) -> State:
        [(found, sketch)] = _sketcher(problem).evaluate([point], [_first_guide(problem, point)])
        return replace(self.start(problem, State(point, found)), sketch=sketch)

    def start(self, problem: Problem, state: State) -> SketchedState:
        if isinstance(state, SketchedState):
            return replace(
                state, gap=1.0, gain=1.0, effort=1, lowest=np.inf, misses=state.misses // 2
            )
        guide = _first_guide(problem, state.point)
        damping = np.full(problem.risk.shape[1], FIRST_DAMPING)
        return SketchedState(state.point, state.evaluation, guide, damping)

    def step(self, problem: Problem, state: SketchedState, gap: float) -> SketchedState:
        return self.step_many([(problem, state, gap)])[0]

    def step_many(
        self, work: Sequence[tuple[Problem, SketchedState, float]]
    ) -> list[SketchedState]:
        sketcher = _sketcher(work[0][0])
        states = _with_sketches(sketcher, [state for _, state, _ in work])
        proposals = [
            self._propose(problem, state, gap)
            for (problem, _, gap), state in zip(work, states, strict=True)
        ]
        found = sketcher.evaluate(
            [each.point for each in proposals], [each.guide for each in proposals]
        )
        return [
            _judge(problem, proposal, *answer)
            for (problem, _, _), proposal, answer in zip(work, proposals, found, strict=True)
        ]

    def _propose(self, problem: Problem, state: SketchedState, gap: float) -> Proposal:
        stuck = gap > state.gap / 2 and gap**2 > STUCK * state.gain
        effort = min(2 * state.effort, MOST_EFFORT) if stuck else max(state.effort // 2, 1)
        state = replace(state, gap=gap, effort=effort)
        while True:
            try:
                return self._solve_model(problem, state)
            except SketchLost:
                [state] = _with_sketches(_sketcher(problem), [replace(state, sketch=None)])

    def _solve_model(self, problem: Problem, state: SketchedState) -> Proposal:
        state, model = _model(problem, state)
        tol = model_tolerance(state.gap, problem.tol)
        modelled = replace(problem, risk=model, tol=tol, goal=problem.tol)
        solver, steps = self.inner, self.steps * state.effort
        if state.stiff:
            solver, steps = DenseNewton(), NEWTON_STEPS
        start = State(state.point, model.evaluate(state.point))
        solved = improve(solver, modelled, start, steps, state.gap)

        point = _without_shift(problem, model.complete(solved.point))
        curvature = state.evaluation.safe_curvature
        reach = float(np.clip(model.length(solved.point), SHORTEST_REACH, LONGEST_REACH))
        seed, growth = state.guide.seed + 1, _growth(state)
        guide = Guide(model.spread, curvature, _ridge(problem, point), reach, seed, growth)
        sweeps = model.sweeps * isinstance(model, SketchModel)
        counts = Counter(state.counts) + Counter(solved.counts, sketch_sweeps=sweeps)
        state = replace(state, counts=dict(counts))
        return Proposal(state, model, solved, point, guide)


def passes_pay(problem: Problem, point: Point) -> bool:
    """Whether the steps from this point are taken on the risk itself, with a pass a gradient."""
    rank = 0
    if problem.penalty.smooth_spectral:
        rank = min(problem.risk.shape)
    elif problem.penalty.factors and isinstance(point.W, LowRank):
        rank = point.W.width or FIRST_RANK
    return _sketcher(problem).passes_pay(rank)


def _with_sketches(sketcher: Sketcher, states: list[SketchedState]) -> list[SketchedState]:
    """Draw in one pass the sketches that are missing, as they are after a checkpoint."""
    if not (bare := [state for state in states if state.sketch is None]):
        return states
    drawn = iter(sketcher.evaluate([each.point for each in bare], [each.guide for each in bare]))
    return [each if each.sketch else replace(each, sketch=next(drawn)[1]) for each in states]


def _model(problem: Problem, state: SketchedState) -> tuple[SketchedState, Recentred]:
    risk, found, sketch = _empirical(problem), state.evaluation, state.sketch
    assert sketch is not None
    cautious = state.gain > FAR
    metric = measure(risk, sketch, cautious, found.safe_curvature.sum(), state.metric)
    parts = risk, state.point, found, sketch, metric
    if passes_pay(problem, state.point):
        exact = ExactModel(*parts, damping=0 * state.damping, cautious=cautious)
        return replace(state, metric=metric, stiff=False), exact

    # Outliers apart, L-BFGS does better than Newton's method with ADMM on a spectral penalty.
    stiff = (state.stiff or state.effort > 1) and DenseNewton.applies(problem)
    stiff = stiff and (not problem.penalty.spectral or has_outliers(risk, sketch, metric))
    model = SketchModel(*parts, damping=state.damping, cautious=cautious, one_centre=stiff)
    return replace(state, metric=metric, stiff=stiff), model


def _without_shift(problem: Problem, point: Point) -> Point:
    """A spectral penalty is least without the shift, which the inner solver is slow to find."""
    risk, W, penalty = _empirical(problem), point.W, problem.penalty
    if not (risk.loss.couples_columns and penalty.spectral and point.parts is None):
        return point
    if isinstance(W, LowRank):
        U, sigma, V = svd(LowRank(W.left, risk.without_shift(W.right.T).T))
        return Point(LowRank(U * sigma, V), point.b, penalty.spectral.total(sigma))
    W = risk.without_shift(W)
    return Point(W, point.b, problem.omega(W))


def _judge(
    problem: Problem, proposal: Proposal, found: Evaluation, sketch: Sketch
) -> SketchedState:
    """Move to the proposal if it is better. Either way, learn from its gradient."""
    state, model, solved = proposal.state, proposal.model, proposal.solved
    before, new = problem.objective(state), State(proposal.point, found)
    damping, most = state.damping, RISE * (state.damping + SOME_DAMPING)
    if not np.isfinite(problem.objective(new)):
        return replace(state, damping=most)
    gain = measured_gain(problem, state, new)
    anchor = State(state.point, model.evaluate(state.point))
    share = agreement(gain, measured_gain(problem, anchor, solved), before)

    if isinstance(model, SketchModel):
        needed = model.needed_damping(solved.point, solved.evaluation, found)
        damping = np.clip(np.nan_to_num(needed), damping / FALL, most)
        damping *= 1 / FACTOR if share > GOOD else FACTOR if share < POOR else 1.0
        damping = np.maximum(damping, LEAST_DAMPING)
    logger.debug(
        "%d gradients on a sketch of %d rows and %d entries gained %.2g, %.2f of their promise; "
        "the median damping is %.2g",
        *(model.sweeps, sketch.rows, sketch.entries, gain, share, np.median(damping)),
    )
    # A step that went uphill has met rows that the sketch lacked, and the new sketch has them.
    # Going on from there mends them at once, where going back would meet them again.
    state = replace(state, misses=state.misses + (not share > 0))
    is_mild = share > -UPHILL and gain > -MOST_LOST * before
    if not (share > 0 or (is_mild and before <= state.lowest)):
        state = replace(state, damping=np.maximum(damping, state.damping))
        if (growth := _growth(state)) > state.guide.growth:
            return replace(state, guide=replace(state.guide, growth=growth), sketch=None)
        return state
    moved = replace(state, point=new.point, evaluation=found, guide=proposal.guide, sketch=sketch)
    gain = abs(gain) / before if before else 0.0
    return replace(moved, damping=damping, gain=gain, lowest=min(before, state.lowest))


def _growth(state: SketchedState) -> int:
    return min(2 ** (state.misses // MISSES_TO_GROW), MOST_GROWTH)


def _first_guide(problem: Problem, point: Point) -> Guide:
    risk = _empirical(problem)
    means = risk.loss.null_means(risk.prior, risk.free_intercept)
    curvature = risk.loss.variance(means) * risk.prior.mass + np.finfo(float).eps
    spread = Columns(risk.frame.mean, risk.variance)
    return Guide(spread, curvature, _ridge(problem, point), LONGEST_REACH, _sketcher(problem).seed)


def _ridge(problem: Problem, point: Point) -> float:
    """The curvature of the ridge penalty that pulls on the point as hard as this one does."""
    W = point.W
    if isinstance(W, LowRank):
        squares = np.vdot(W.left.T @ W.left, W.right.T @ W.right)
    else:
        squares = np.vdot(W, W)
    return float(problem.alpha * point.norm / squares) if squares > 0 else 0.0


def _empirical(problem: Problem) -> EmpiricalRisk:
    assert isinstance(problem.risk, EmpiricalRisk)
    return problem.risk


def _sketcher(problem: Problem) -> Sketcher:
    sketcher = _empirical(problem).sketcher
    assert isinstance(sketcher, Sketcher)
    return sketcher
