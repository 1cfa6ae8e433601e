"""Running a solver on an objective, to its certificate."""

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
from dtrace._solvers import Problem, Result, Solution, solve
from dtrace._solvers.base import AnySolver
from dtrace._solvers.dual.ascent import DualState
from dtrace._solvers.result import Certificate
from dtrace.penalties import _registry
from dtrace.penalties._inspection import capabilities_of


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
        start = risk.null_point() if is_null else first_guess(objective, route.solver, problems[0])
    monitor = monitor_of(training, objective, stage, len(alphas), checkpoint)
    if stage == "fit" or stage.startswith("refit"):
        progress.announce(f"route: {route.words}", parameters["verbose"])
    solutions = run(objective, route.solver, problems, resumed or start, monitor)
    if any(solution.reason != "converged" for solution in solutions):
        training.rounding_advice = blame(risk, objective.column_name)
    summary = training.summary(risk)
    return [
        Fit(
            objective.predictor(solution.point),
            float(alpha),
            alpha_max,
            result_of(training, objective, solution, route, whole=len(alphas) == 1),
            solution.point if solution.point.parts is not None else None,
            _registry.fingerprint(objective.penalty),
            objective.summands(solution.point),
            training=summary,
        )
        for alpha, solution in zip(alphas, solutions, strict=True)
    ]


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


def first_guess(objective: Objective, solver: AnySolver, problem: Problem) -> Point:
    with objective.explaining_overflow():
        return solver.guess(problem, objective.risk.null_point())


def monitor_of(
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


def run(
    objective: Objective, solver: AnySolver, problems: list[Problem], begin: Any, monitor: Monitor
) -> list[Solution]:
    try:
        with objective.explaining_overflow():
            return solve(solver, problems, begin, monitor)
    finally:
        monitor.meter.limit = np.inf


def result_of(
    training: Training, objective: Objective, solution: Solution, route: Route, whole: bool
) -> Result:
    """A lone fit answers for all that was spent, and a point of a path for its own share."""
    last, value = solution.history[-1], float(solution.objective) * objective.unit
    was_stopped = solution.reason == "max_passes"
    whole = whole or was_stopped
    iterative: Certificate = "iterative" if training.plan.wide else "exact"
    W = objective.risk.frame.completed(solution.point.W)
    return Result(
        objective=value,
        gap=solution.gap,
        reason="max_time" if was_stopped and training.deadline.has_struck else solution.reason,
        certificate=iterative if objective.penalty.exact else "heuristic",
        solver=route.name,
        rank=last.rank if value == last.objective and W is solution.point.W else rank(W),
        passes=training.meter.passes if whole else last.passes,
        rounds=training.meter.rounds if whole else last.rounds,
        seconds=training.watch.seconds if whole else last.seconds,
        history=solution.history,
        counts=solution.counts,
        route=route.words,
    )
