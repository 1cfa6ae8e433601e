"""Running a solver on an objective: to its certificate, or only as far as a comparison needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dtrace._formats.checkpoint import Checkpoint
from dtrace._jobs import progress
from dtrace._jobs.diagnosis import blame
from dtrace._jobs.monitor import Monitor
from dtrace._jobs.objective import Objective
from dtrace._jobs.route import Route
from dtrace._jobs.training import Training
from dtrace._linalg import rank
from dtrace._models.fit import Fit
from dtrace._risks import Point
from dtrace._solvers import Problem, Progress, Result, Solution, State, solve
from dtrace._solvers.base import AnySolver
from dtrace._solvers.dual.ascent import DualState
from dtrace._solvers.newton.sketched import passes_pay
from dtrace._solvers.result import Certificate
from dtrace.penalties import _registry
from dtrace.penalties._inspection import capabilities_of

# A fit that is only compared ends at this gap, or once a step gains this share of the objective.
# A step on a sketch leaves about a quarter of its gain undone, and any other a few hundredths.
ROUGH_GAP, ROUGH_GAIN, ROUGH_EXACT_GAIN = 1e-2, 5e-3, 0.1


def certify(
    training: Training,
    objective: Objective,
    alphas: Sequence[float],
    alpha_max: float,
    *,
    stage: str,
    start: Point | None = None,
) -> list[Fit]:
    """Solve for each alpha, from the largest down."""
    parameters, risk, checkpoint = training.parameters, objective.risk, training.checkpoint
    route = training.route(objective)
    problems = objective.problems(alphas, parameters["tol"], parameters.get("radius"))
    if alpha_max == 0:
        floor = np.finfo(float).eps * float(risk.baseline @ risk.baseline)
        problems = [replace(problem, floor=floor) for problem in problems]
    resumed = checkpoint.resume(stage, risk) if checkpoint else None
    if route.name != "dual" and isinstance(getattr(resumed, "latest", None), DualState):
        route = training.route(objective, "dual")  # The workers or their memory have changed.
    if resumed is None and start is None:
        is_null = not alphas[0] < alpha_max or not training.deadline.seconds_left
        start = risk.null_point() if is_null else _guess(objective, route.solver, problems[0])
    monitor = _monitor(training, objective, stage, len(alphas), checkpoint)
    if stage == "fit" or stage.startswith("refit"):
        progress.announce(f"route: {route.words}", parameters["verbose"])
    solutions = _run(objective, route.solver, problems, resumed or start, monitor)
    if any(solution.reason != "converged" for solution in solutions):
        training.rounding_advice = blame(risk, objective.column_name)
    summary = training.summary(risk)
    return [
        Fit(
            objective.predictor(solution.point),
            float(alpha),
            alpha_max,
            _result(training, objective, solution, route, whole=len(alphas) == 1),
            solution.point if solution.point.parts is not None else None,
            _registry.fingerprint(objective.penalty),
            objective.summands(solution.point),
            training=summary,
        )
        for alpha, solution in zip(alphas, solutions, strict=True)
    ]


def approach(
    training: Training,
    objective: Objective,
    alpha: float,
    *,
    stage: str,
    start: Point | State | None,
) -> tuple[State, Result]:
    """Solve only as far as a comparison on held-out rows needs. No checkpoint is kept."""
    parameters, risk = training.parameters, objective.risk
    route = training.route(objective)
    name, solver = route.name, route.solver
    (problem,) = objective.problems([alpha], max(parameters["tol"], ROUGH_GAP))
    is_exact = name == "task-admm"
    if getattr(risk, "sketcher", None):
        near = start.point if isinstance(start, State) else start
        is_exact |= passes_pay(problem, near or risk.null_point())
    if not training.plan.gram:
        problem = replace(problem, gain_tol=ROUGH_EXACT_GAIN if is_exact else ROUGH_GAIN)
    if isinstance(start, DualState) and name != "dual":  # It may have no gradient.
        start = start.point
    begin = Progress((), start) if isinstance(start, State) else start
    monitor = _monitor(training, objective, stage, 1, None)
    begin = begin or _guess(objective, solver, problem)
    (solution,) = _run(objective, solver, [problem], begin, monitor)
    return monitor.latest, _result(training, objective, solution, route, whole=False)


def start_from(fit: Fit, objective: Objective) -> Point | None:
    """An earlier fit of the same shape as a point to start from, if the penalty allows."""
    old, penalty = fit.predictor, objective.penalty
    if point := objective.point_of(old.W, old.b):
        return point
    reusable = fit.penalty == _registry.fingerprint(penalty)
    if reusable and fit.point and not capabilities_of(penalty).given_covariance:
        b = objective.with_intercept(objective.risk.frame.from_raw(old.W, old.b)).b
        return replace(fit.point, b=b)
    return None


def _guess(objective: Objective, solver: AnySolver, problem: Problem) -> Point:
    with objective.explaining_overflow():
        return solver.guess(problem, objective.risk.null_point())


def _monitor(
    training: Training,
    objective: Objective,
    stage: str,
    n_alphas: int,
    checkpoint: Checkpoint | None,
) -> Monitor:
    return Monitor(
        stage=stage,
        n_alphas=n_alphas,
        tol=training.parameters["tol"],
        max_passes=training.parameters["max_passes"],
        unit=objective.unit,
        meter=training.meter,
        watch=training.watch,
        show=training.show,
        checkpoint=checkpoint,
        observer=training.observer,
        predictor=objective.predictor,
    )


def _run(
    objective: Objective, solver: AnySolver, problems: list[Problem], begin: Any, monitor: Monitor
) -> list[Solution]:
    try:
        with objective.explaining_overflow():
            return solve(solver, problems, begin, monitor)
    finally:
        monitor.meter.limit = np.inf


def _result(
    training: Training, objective: Objective, solution: Solution, route: Route, whole: bool
) -> Result:
    """A lone fit answers for all that was spent, and a point of a path for its own share."""
    last, value = solution.history[-1], float(solution.objective) * objective.unit
    was_stopped = solution.reason == "max_passes"
    whole = whole or was_stopped
    iterative: Certificate = "iterative" if training.plan.wide else "exact"
    return Result(
        objective=value,
        gap=solution.gap,
        reason="max_time" if was_stopped and training.deadline.has_struck else solution.reason,
        certificate=iterative if objective.penalty.exact else "heuristic",
        solver=route.name,
        rank=last.rank if value == last.objective else rank(solution.point.W),
        passes=training.meter.passes if whole else last.passes,
        rounds=training.meter.rounds if whole else last.rounds,
        seconds=training.watch.seconds if whole else last.seconds,
        history=solution.history,
        counts=solution.counts,
        route=route.words,
    )
