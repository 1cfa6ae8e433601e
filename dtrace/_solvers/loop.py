"""The one loop that runs every solver. It owns the stopping rules and the check for NaN."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from dtrace._linalg import dense, rank
from dtrace._risks import OutOfPasses, Point
from dtrace._risks.passes.sharing import together
from dtrace._solvers.base import AnySolver, Problem, S, Solver, State
from dtrace._solvers.certificate import relative_gap, rounding
from dtrace._solvers.result import Reason, Record

# Steps on a Gram matrix cost no passes, so they need a limit of their own.
MAX_STEPS = 100_000
# A long history is thinned to every other record.
MAX_RECORDS = 4_000
# A gap must fall below this share of the best so far to count as progress: rounding moves it less.
PROGRESS = 0.99
# Idle steps before float32 is suspected. Fewer would give it up over a rejected step or two.
# Beyond this gap, where steps fail for other reasons, it takes twice as many.
SINGLE_PATIENCE, FAR = 3, 0.5
# float32 is also given up once its rounding is these shares of the tolerance and of the gap.
ROUNDING_IN_TOL, ROUNDING_IN_GAP = 0.5, 0.05
# A model is given this many times less patience than the data, since the next pass renews it.
MODEL_IMPATIENCE = 5
# The alphas of a path that share each pass. More would start too far from their solutions.
SHARED_ALPHAS = 6


@dataclass(frozen=True)
class Solution:
    point: Point
    objective: float
    gap: float
    reason: Reason
    history: tuple[Record, ...]
    counts: dict[str, int]


@dataclass(frozen=True)
class Run:
    """One problem on its way: where the solver is, and the best point certified so far.

    `lowest` is the least objective yet, and `idle` counts the steps since the last progress.
    """

    state: State
    gap: float
    best: Solution
    lowest: float
    idle: int = 0
    steps: int = 0


@dataclass(frozen=True)
class Progress:
    """A whole path on its way, in the order of its problems. This is what a checkpoint holds."""

    runs: tuple[Run | Solution, ...]
    latest: State
    double: bool = False


@dataclass(frozen=True)
class Unverified:
    """A path as an earlier release left it. Its points and histories count, and its gaps do not."""

    solutions: tuple[Solution, ...]
    double: bool


class Monitor(Protocol):
    def record(self, problem: Problem, state: State, gap: float, rank: int) -> Record:
        """Note a new certificate."""

    def reached(self, progress: Progress) -> None:
        """Note a state from which the loop could go on."""


def solve(
    solver: AnySolver,
    problems: Sequence[Problem],
    start: Point | Progress | Unverified,
    monitor: Monitor,
) -> list[Solution]:
    """Solve problems on one risk, each warm-started from the one before."""
    risk = problems[0].risk
    if solver.needs_double or (not isinstance(start, Point) and start.double):
        risk.use_double()
    if isinstance(start, Point):
        progress = Progress((), solver.first(problems[0], start))
        progress = _admit(solver, problems, progress, monitor)
    elif isinstance(start, Unverified):
        progress = _verify(solver, problems, start, monitor)
    else:
        progress = start

    try:
        while len(progress.runs) < len(problems) or _active(progress):
            monitor.reached(progress)
            progress = _admit(solver, problems, progress, monitor)
            progress = _advance(solver, problems, progress, monitor)
    except OutOfPasses:
        pass
    else:
        monitor.reached(progress)

    solutions = [run.best if isinstance(run, Run) else run for run in progress.runs]
    for problem in problems[len(solutions) :]:
        try:
            gap = relative_gap(problem, progress.latest)
        except OutOfPasses:
            gap = 1.0
        solutions.append(_begin(problem, progress.latest, gap, monitor).best)
    return solutions


def improve(
    solver: Solver[S], problem: Problem, state: State, max_steps: int, gap: float | None = None
) -> S:
    """Take at least one step on a model, and more until its gap is within the tolerance."""
    current = solver.start(problem, state)
    gap = best = relative_gap(problem, current) if gap is None else gap
    lowest, idle, patience = problem.objective(current), 0, solver.patience
    for remaining in reversed(range(max_steps)):
        current = solver.step(problem, current, max(gap, problem.tol))
        if not remaining:
            break
        gap, objective = relative_gap(problem, current), problem.objective(current)
        idle = 0 if _progressed(problem, objective, lowest, gap, best) else idle + 1
        best, lowest = min(best, gap), min(lowest, objective)
        if not idle:  # To give up before any progress would only repeat the same steps next time.
            patience = solver.patience // MODEL_IMPATIENCE
        if gap <= problem.tol or idle > patience:
            break
    return current


def _verify(
    solver: AnySolver, problems: Sequence[Problem], old: Unverified, monitor: Monitor
) -> Progress:
    """Certify each point afresh, at a pass each, and reopen the problems that fall short."""
    runs = []
    for problem, solution in zip(problems, old.solutions, strict=False):
        point, penalty = solution.point, problem.penalty
        if penalty.value:
            W: Any = point.W if penalty.factors else dense(point.W)
            point = replace(point, norm=penalty.value(W))
        state = State(point, problem.risk.evaluate(point), counts=solution.counts)
        state = solver.start(problem, state)
        run = _begin(problem, state, relative_gap(problem, state), monitor)
        best = replace(run.best, history=solution.history + run.best.history)
        runs.append(_settle(replace(run, best=best), solver))
    return Progress(tuple(runs), state, old.double)


def _admit(
    solver: AnySolver, problems: Sequence[Problem], progress: Progress, monitor: Monitor
) -> Progress:
    """Start the next problem from the newest state, if it can share the passes of the others."""
    active = _active(progress)
    is_full = len(active) >= SHARED_ALPHAS or len(progress.runs) == len(problems)
    if is_full or not _can_share(solver, problems, active):
        return progress
    problem = problems[len(progress.runs)]
    state = solver.start(problem, replace(progress.latest, counts={}))
    run = _begin(problem, state, relative_gap(problem, state), monitor)
    return replace(progress, runs=(*progress.runs, _settle(run, solver)), latest=state)


def _advance(
    solver: AnySolver, problems: Sequence[Problem], progress: Progress, monitor: Monitor
) -> Progress:
    """Take one step on every problem under way."""
    active, runs = _active(progress), list(progress.runs)
    if not active:  # The problem just admitted was solved where it started.
        return progress
    steps = [partial(solver.step, problems[i], run.state, run.gap) for i, run in active.items()]
    if len(steps) > 1 and _can_share(solver, problems, active):
        states = together(steps, problems[0].empirical.sweep)
    else:
        states = [step() for step in steps]
    for (i, run), state in zip(active.items(), states, strict=True):
        problem = problems[i]
        run = _certify(problem, run, state, monitor)
        if _rounding_matters(solver, problem, run) and problem.risk.use_double():
            progress = replace(progress, double=True)
            state = solver.start(problem, solver.first(problem, state.point))
            run = replace(_certify(problem, run, state, monitor), idle=0)
            run = replace(run, lowest=problem.objective(state))  # The old one had its own rounding.
        runs[i] = _settle(run, solver)
        if i == len(runs) - 1:
            progress = replace(progress, latest=state)
    return replace(progress, runs=tuple(runs))


def _can_share(solver: AnySolver, problems: Sequence[Problem], active: dict[int, Run]) -> bool:
    return all(solver.shares_passes(problems[i], run.state) for i, run in active.items())


def _rounding_matters(solver: AnySolver, problem: Problem, run: Run) -> bool:
    """Whether rounding may be what holds the solver back, or is about to."""
    if run.best.reason == "converged":
        return False
    error = rounding(problem, run.state) / max(abs(run.lowest), np.finfo(float).tiny)
    close = error > max(ROUNDING_IN_TOL * problem.tol, ROUNDING_IN_GAP * run.gap)
    # A logistic loss near 0 is the logarithm of a number near 1, and has that number's rounding.
    close |= problem.risk.epsilon > problem.tol * run.lowest
    patience = SINGLE_PATIENCE * (2 if run.best.gap > FAR else 1)
    return close or run.idle > min(solver.patience, patience)


def _begin(problem: Problem, state: State, gap: float, monitor: Monitor) -> Run:
    objective = problem.objective(state)
    if not np.isfinite(objective + gap):
        raise FloatingPointError(
            "the objective is not finite: the features or targets are too large for floating "
            "point, or the penalty returned NaN"
        )
    record = monitor.record(problem, state, gap, rank(state.point.W))
    reason: Reason = "converged" if gap <= problem.tol else "max_passes"
    best = Solution(state.point, objective, gap, reason, (record,), state.counts)
    return Run(state, gap, best, objective)


def _certify(problem: Problem, run: Run, state: State, monitor: Monitor) -> Run:
    new = _begin(problem, state, relative_gap(problem, state), monitor)
    history = run.best.history[:: 1 + (len(run.best.history) >= MAX_RECORDS)] + new.best.history
    # Every certificate bounds the same optimum, so a lower objective inherits the better bound.
    best = new.best if new.gap <= run.best.gap else run.best
    if best is run.best and new.lowest < run.best.objective:
        best = replace(run.best, point=state.point, objective=new.lowest)
    if 0 < run.lowest - new.lowest < problem.gain_tol * new.lowest:
        best = replace(best, reason="converged")
    moved = _progressed(problem, new.lowest, run.lowest, new.gap, run.best.gap)
    return replace(
        new,
        best=replace(best, history=history, counts=state.counts),
        lowest=min(new.lowest, run.lowest),
        idle=0 if moved else run.idle + 1,
        steps=run.steps + 1,
    )


def _progressed(problem: Problem, objective: float, lowest: float, gap: float, best: float) -> bool:
    return gap < PROGRESS * best or objective < lowest - problem.risk.noise(lowest)


def _settle(run: Run, solver: AnySolver) -> Run | Solution:
    if run.best.reason == "converged":
        return run.best
    if run.idle > solver.patience or run.steps >= MAX_STEPS:
        return replace(run.best, reason="stalled")
    return run


def _active(progress: Progress) -> dict[int, Run]:
    return {i: run for i, run in enumerate(progress.runs) if isinstance(run, Run)}
