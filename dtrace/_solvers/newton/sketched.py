"""Newton's method on sketches: each pass checks one model's solution, and draws the next sketch."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dtrace._linalg import LowRank, svd
from dtrace._risks import Point
from dtrace._risks.frame import Columns
from dtrace._risks.sketch.metric import Metric, has_outliers, measure
from dtrace._risks.sketch.model import ExactModel, Recentred, SketchModel
from dtrace._risks.sketch.sketcher import Sampling, Sketch, SketchLost
from dtrace._solvers.base import AnySolver, Problem, State
from dtrace._solvers.loop import improve
from dtrace._solvers.newton.damped import DampedNewton, DampedState
from dtrace._solvers.newton.dense import DenseNewton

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
# One rejected step is chance. After each two the sketch doubles, up to all that it could need.
REJECTIONS_TO_GROW, MOST_GROWTH = 2, 16
# A gap's square is 10 to 300 times the last gain. Beyond this, it should at least be halving.
STUCK = 1_000
# A short step may be followed by a longer one, and moves some large rows far more than their size
# suggests. Drawing for steps longer than the second would spend the sketch on those rows alone.
SHORTEST_STEP, LONGEST_STEP = 0.3, 1.0


@dataclass(frozen=True, kw_only=True)
class SketchState(DampedState):
    """`sampling` can draw the `sketch` again. Ill-conditioned models go to `DenseNewton`."""

    sampling: Sampling
    metric: Metric | None = None
    is_ill_conditioned: bool = False
    sketch: Sketch | None = field(default=None, compare=False)


class SketchedNewton(DampedNewton[SketchState, Recentred]):
    # It takes eight rejected steps for a sketch to reach its full size.
    patience = 15

    def guess(self, problem: Problem, null: Point) -> Point:
        """A sample's own solution, loosely, at an alpha that keeps it from fitting its noise."""
        whole = problem.empirical
        if whole.sample is None:
            return null
        with whole.sample() as risk:
            loose, at_null = replace(problem, risk=risk, tol=GUESS_GAP), risk.evaluate(null)
            if problem.radius is None and problem.penalty.gauge:
                own = at_null.G if problem.penalty.free else risk.null_gradient()
                noise = problem.penalty.penalised(own - whole.null_gradient())
                floor = NOISE_SHARE * problem.penalty.dual_norm(noise)
                loose = replace(loose, alpha=max(problem.alpha, floor))
            return improve(self.inner, loose, State(null, at_null), GUESS_STEPS).point

    def first(self, problem: Problem, point: Point) -> State:
        found, sketch = problem.empirical.sketcher.evaluate(point, _first_sampling(problem, point))
        return replace(self.start(problem, State(point, found)), sketch=sketch)

    def start(self, problem: Problem, state: State) -> SketchState:
        if isinstance(state, SketchState):
            return replace(state, gap=1.0, gain=1.0, rejections=state.rejections // 2)
        sampling = _first_sampling(problem, state.point)
        damping = np.full(problem.risk.shape[1], FIRST_DAMPING)
        return SketchState(state.point, state.evaluation, sampling=sampling, damping=damping)

    def shares_passes(self, problem: Problem, state: State) -> bool:
        return not passes_pay(problem, state.point)

    def step(self, problem: Problem, state: SketchState, gap: float) -> SketchState:
        while True:
            try:
                return super().step(problem, state, gap)
            except SketchLost:
                state = replace(state, sketch=None)

    def model(
        self, problem: Problem, state: SketchState, gap: float
    ) -> tuple[SketchState, Recentred]:
        risk, found = problem.empirical, state.evaluation
        sketch = state.sketch or risk.sketcher.evaluate(state.point, state.sampling)[1]
        metric = measure(risk, sketch, found.safe_curvature.sum(), state.metric)
        parts = risk, state.point, found, sketch, metric
        state = replace(state, sketch=sketch, metric=metric)
        if passes_pay(problem, state.point):
            exact = ExactModel(*parts, damping=0 * state.damping)
            return replace(state, is_ill_conditioned=False), exact

        is_stuck = gap > state.gap / 2 and gap**2 > STUCK * state.gain
        is_ill = (state.is_ill_conditioned or is_stuck) and DenseNewton.applies(problem)
        # Outliers apart, L-BFGS does better than Newton's method with ADMM on a spectral penalty.
        is_ill = is_ill and (not problem.penalty.spectral or has_outliers(risk, sketch, metric))
        model = SketchModel(*parts, damping=state.damping, one_centre=is_ill)
        return replace(state, is_ill_conditioned=is_ill), model

    def solver_for(self, state: SketchState) -> tuple[AnySolver, int]:
        if state.is_ill_conditioned:
            return DenseNewton(), DenseNewton.patience
        return super().solver_for(state)

    def trial(
        self, problem: Problem, state: SketchState, model: Recentred, solved: State
    ) -> SketchState:
        point = _without_shift(problem, model.complete(solved.point))
        sampling = Sampling(
            model.spread,
            state.evaluation.safe_curvature,
            _ridge(problem, point),
            float(np.clip(model.length(solved.point), SHORTEST_STEP, LONGEST_STEP)),
            state.sampling.seed + 1,
            _growth(state),
        )
        found, sketch = problem.empirical.sketcher.evaluate(point, sampling)
        sweeps = Counter(sketch_sweeps=model.sweeps * isinstance(model, SketchModel))
        state = replace(state, counts=dict(Counter(state.counts) + sweeps))
        return replace(state, point=point, evaluation=found, sampling=sampling, sketch=sketch)

    def damping(self, model: Recentred, solved: State, trial: SketchState, ratio: float) -> Any:
        if not isinstance(model, SketchModel):
            return trial.damping
        needed = model.needed_damping(solved.point, solved.evaluation, trial.evaluation)
        least, most = trial.damping / FALL, RISE * (trial.damping + SOME_DAMPING)
        damping = np.clip(np.nan_to_num(needed), least, most)
        damping *= 1 / FACTOR if ratio > GOOD else FACTOR if ratio < POOR else 1.0
        return np.maximum(damping, LEAST_DAMPING)

    def rejected(self, state: SketchState, trial: SketchState) -> SketchState:
        state = replace(state, counts=trial.counts)
        if (growth := _growth(state)) > state.sampling.growth:
            return replace(state, sampling=replace(state.sampling, growth=growth), sketch=None)
        return state


def passes_pay(problem: Problem, point: Point) -> bool:
    """Whether the steps from this point are taken on the risk itself, with a pass a gradient."""
    rank = 0
    if problem.penalty.smooth_spectral:
        rank = min(problem.risk.shape)
    elif problem.penalty.factors and isinstance(point.W, LowRank):
        rank = point.W.width or FIRST_RANK
    return problem.empirical.sketcher.passes_pay(rank)


def _without_shift(problem: Problem, point: Point) -> Point:
    """A spectral penalty is least without the shift, which the inner solver is slow to find."""
    risk, W, penalty = problem.empirical, point.W, problem.penalty
    if not (risk.loss.couples_columns and penalty.spectral and point.parts is None):
        return point
    if isinstance(W, LowRank):
        U, sigma, V = svd(LowRank(W.left, risk.without_shift(W.right.T).T))
        thin: Any = LowRank(U * sigma, V)
        omega = problem.omega(thin) if penalty.free else penalty.spectral.total(sigma)
        return Point(thin, point.b, omega)
    W = risk.without_shift(W)
    return Point(W, point.b, problem.omega(W))


def _growth(state: SketchState) -> int:
    return min(2 ** (state.rejections // REJECTIONS_TO_GROW), MOST_GROWTH)


def _first_sampling(problem: Problem, point: Point) -> Sampling:
    risk = problem.empirical
    means = risk.loss.null_means(risk.prior, risk.free_intercept)
    curvature = risk.loss.variance(means) * risk.prior.mass + np.finfo(float).eps
    spread = Columns(risk.frame.mean, risk.variance)
    return Sampling(spread, curvature, _ridge(problem, point), LONGEST_STEP, risk.sketcher.seed)


def _ridge(problem: Problem, point: Point) -> float:
    """The curvature of the ridge penalty that pulls on the point as hard as this one does."""
    W = problem.penalty.penalised(point.W)
    if isinstance(W, LowRank):
        squares = np.vdot(W.left.T @ W.left, W.right.T @ W.right)
    else:
        squares = np.vdot(W, W)
    return float(problem.alpha * point.norm / squares) if squares > 0 else 0.0
