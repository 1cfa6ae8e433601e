"""Dual coordinate ascent as a solver: when to certify, and when to leave the rest to another."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dtrace._linalg import LowRank
from dtrace._risks import EmpiricalRisk, Evaluation, Point
from dtrace._risks.dual.duals import Duals, DualsLost, DualsRefused
from dtrace._solvers.base import AnySolver, Problem, Solver, State
from dtrace._solvers.dual.iterate import FINE, Iterate

logger = logging.getLogger(__name__)

# A certificate costs two or three sweeps. It is made once the estimated gap is this share of the
# tolerance, and anyway after so many sweeps, for the progress display and the checkpoint. Those
# matter more from the last number of scores a sweep, which take about a second.
AIM, MOST_SWEEPS, MOST_LONG_SWEEPS, LONG_SCORES = 0.7, 60, 20, 5e7
# A model's own residuals show a gap about this many times that of the dual variables.
RESIDUALS_LAG = 2.0
# The overshoot costs a prox to measure, and falls by at most this factor a sweep.
FASTEST_FALL = 1.6
# Dual variables that are lost so often without a certificate between will not last.
MOST_LOSSES = 3
# A sketch of dense rows closes the trace norm's gap sooner than sweeps do, once their error is
# this share of the tolerance.
SKETCH_FROM = 0.1
# Newton steps on the intercept before a certificate. Each gains two digits or more.
INTERCEPT_STEPS = 2
# Among a million rows, one whose means lag can hold those residuals' gap open. The means are then
# favoured over the centre by this factor. After so many misses float32 is to blame, and the
# means themselves give the certificate. After three times as many, the finisher does.
FAVOUR, MOST_MISSES = 50, 3
# A miss by this factor is beyond mending, and counts for all.
WIDE_MISS = 5


@dataclass(frozen=True)
class DualState(State):
    """`estimate` is what the sweeps took the gap to be."""

    estimate: float = np.inf
    iterate: Iterate | None = field(default=None, compare=False)


class DualAscent(Solver[State]):
    """The `finisher` takes over any problem that sweeps cannot finish, and any state but theirs.

    If it `gathers`, one worker of a cluster does all the sweeping.
    """

    def __init__(self, finisher: AnySolver, gathers: bool) -> None:
        self.finisher, self.gathers, self.patience = finisher, gathers, finisher.patience

    def first(self, problem: Problem, point: Point) -> State:
        risk = problem.risk
        if _duals(problem).are_useless or _is_optimal_at_zero(problem):
            return self.finisher.first(problem, point)
        if isinstance(point.W, LowRank) and not point.W.width:
            return DualState(point, Evaluation.of_value(risk.evaluate_many([], [point])[1][0]))
        return DualState(point, risk.evaluate(point))

    def start(self, problem: Problem, state: State) -> State:
        if isinstance(state, DualState):
            return replace(state, estimate=np.inf)
        if _duals(problem).are_useless:
            return self.finisher.start(problem, state)
        return DualState(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        if not isinstance(state, DualState):
            return self.finisher.step(problem, state, gap)
        duals, point, counts = _duals(problem), state.point, state.counts
        if self.gathers and state.iterate is None:
            duals.gather()
        for _ in range(0 if duals.are_useless else MOST_LOSSES):
            try:
                with np.errstate(all="ignore"):
                    iterate = _resumed(problem, state, gap)
                    estimate, sweeps = _sweep(problem, iterate, _aim(iterate, state, gap))
                    counts = dict(Counter(counts) + Counter(dual_sweeps=sweeps))
                    if estimate is not None:
                        return _certified(problem, iterate, estimate, counts)
                    duals.are_useless = not iterate.error < FINE
                    point = iterate.point() if iterate.error < gap else point
                    break
            except DualsLost:
                logger.info("The dual variables were lost, and start again from the last model")
            except (DualsRefused, FloatingPointError, np.linalg.LinAlgError) as reason:
                logger.info("Dual coordinate ascent cannot go on: %r", reason)
                duals.are_useless = True
                break
        duals.end()
        if self.finisher.needs_double:
            problem.risk.use_double()
        return replace(
            self.finisher.start(problem, self.finisher.first(problem, point)), counts=counts
        )


def _resumed(problem: Problem, state: DualState, gap: float) -> Iterate:
    """The state's iterate, unless a checkpoint or other sweeps have come between."""
    duals, iterate = _duals(problem), state.iterate
    if iterate is None or iterate.serial != duals.serial:
        return Iterate(problem, duals, state.point)
    if iterate.problem is not problem:
        iterate.aim_at(problem)
    elif state.estimate < problem.tol:  # The certificate did not bear it out.
        iterate.misses += 1 if gap < WIDE_MISS * problem.tol else MOST_MISSES
        if state.dual is None and duals.passes_left > 2:  # Rounding in G, or lagging means.
            iterate.certify(state.point)
            iterate.balance /= FAVOUR
    return iterate


def _by_residuals(iterate: Iterate) -> bool:
    """The trace norm is certified so, as by every other solver: the model alone can be checked."""
    problem = iterate.problem
    return (problem.penalty.factors and iterate.misses < MOST_MISSES) or _only_by_residuals(problem)


def _only_by_residuals(problem: Problem) -> bool:
    return _duals(problem).are_rounded or problem.risk.free_block is not None


def _aim(iterate: Iterate, state: DualState, gap: float) -> float:
    """The estimate at which to certify. It is lower if the last one was too hopeful."""
    share = 1 / RESIDUALS_LAG if _by_residuals(iterate) else 1.0
    if state.dual is not None or iterate.misses < MOST_MISSES:
        share = min(share, state.estimate / gap)
    return AIM * iterate.problem.tol * share


def _sweep(problem: Problem, iterate: Iterate, aim: float) -> tuple[float | None, int]:
    """The estimated gap, or None if the finisher should go on; and the number of sweeps."""
    risk: Any = problem.risk
    is_for_sketch = problem.penalty.factors and risk.sketcher and not risk.sparse
    overshoot = 0.0
    most = MOST_SWEEPS if risk.n_rows * risk.width < LONG_SCORES else MOST_LONG_SWEEPS
    if iterate.misses > 3 * MOST_MISSES:
        return None, 0
    for sweeps in range(1, most + 1):
        iterate.sweep()
        if not np.isfinite(error := iterate.error):
            raise FloatingPointError("the sweeps overflowed")
        overshoot /= FASTEST_FALL
        if error + overshoot <= aim:
            overshoot = iterate.overshoot()
        if error + overshoot <= aim or risk.duals.passes_left < 2:
            break
        if iterate.has_stalled or (is_for_sketch and error < SKETCH_FROM * problem.tol):
            return None, sweeps
    return (error + overshoot if error + overshoot <= aim else np.inf), sweeps


def _certified(
    problem: Problem, iterate: Iterate, estimate: float, counts: dict[str, int]
) -> DualState:
    duals, is_hopeful = _duals(problem), estimate < problem.tol
    by_residuals = _only_by_residuals(problem) or (is_hopeful and _by_residuals(iterate))
    if by_residuals and is_hopeful and duals.passes_left > 4:
        iterate.settle()
    point = iterate.point()
    if by_residuals:
        (point, evaluation), dual = _with_best_intercept(problem, point, estimate), None
    else:
        value, dual = iterate.certify(point)
        evaluation = Evaluation.of_value(value)
    if not np.isfinite(evaluation.value + point.norm):
        raise FloatingPointError("the sweeps overflowed")
    return DualState(point, evaluation, estimate, iterate, counts=counts, dual=dual)


def _with_best_intercept(
    problem: Problem, point: Point, estimate: float
) -> tuple[Point, Evaluation]:
    """The intercept of a rare class hardly moves the objective, but can hold the whole gap open."""
    risk, duals = problem.risk, _duals(problem)
    found = risk.evaluate(point)
    for _ in range(INTERCEPT_STEPS if estimate < problem.tol and not risk.free_block else 0):
        if 1 - risk.dual(point, found).shrink < problem.tol / 4 or duals.passes_left < 1:
            break
        point = replace(point, b=point.b + np.clip(duals.newton_step(found.g), -1, 1))
        found = risk.evaluate(point)
    return point, found


def _duals(problem: Problem) -> Duals:
    assert isinstance(problem.risk, EmpiricalRisk)
    return problem.risk.duals


def _is_optimal_at_zero(problem: Problem) -> bool:
    assert isinstance(problem.risk, EmpiricalRisk)
    risk, penalty = problem.risk, problem.penalty
    is_flat = problem.floor > 0
    return is_flat or (penalty.gauge and penalty.dual_norm(risk.null_gradient()) <= problem.alpha)
