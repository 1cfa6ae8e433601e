"""Fits that go only as far as a comparison on held-out rows needs. No checkpoint is kept."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtrace._jobs.objective import Objective
from dtrace._jobs.solving import first_guess, monitor_of, result_of, run
from dtrace._jobs.training import Training
from dtrace._linalg import Matrix
from dtrace._risks import Point
from dtrace._solvers import Progress, Record, Result, State
from dtrace._solvers.dual.ascent import DualAscent
from dtrace._solvers.dual.iterate import Iterate
from dtrace._solvers.dual.rough import sweep_roughly
from dtrace._solvers.newton.sketched import passes_pay

# A solver that certifies each step ends at this gap, or once a step gains this share of the
# objective. A step on a sketch leaves about a quarter of its gain undone, and others a few percent.
ROUGH_GAP, ROUGH_GAIN, ROUGH_EXACT_GAIN = 1e-2, 5e-3, 0.1
#: W and b, for the features as they are stored.
Model = tuple[Matrix, np.ndarray]


@dataclass(frozen=True)
class Rough:
    """`state` is what the solver could go on from. `short` has the result, if passes ran out."""

    model: Model
    objective: Objective | None = None
    state: Iterate | State | None = None
    short: tuple[Result, ...] = ()


def approach(
    training: Training, objective: Objective, alpha: float, label: str, near: Rough | None
) -> Rough:
    """Start from a fit of the same rows, at any alpha and with any penalty."""
    (problem,) = objective.problems([alpha], max(training.parameters["tol"], ROUGH_GAP))
    risk, route = objective.risk, training.route(objective)
    state = near.state if near and near.objective and near.objective.risk is risk else None

    solver = route.solver
    if isinstance(solver, DualAscent):
        if solver.gathers:
            training.engine.keep_on_one(True)
        start = risk.null_point()
        if near is not None:
            start = objective.with_intercept(risk.frame.from_raw(*near.model))
        last = state if isinstance(state, Iterate) else None
        if iterate := sweep_roughly(problem, start, last, lambda it: _show(training, it, label)):
            return Rough(_model(objective, iterate.model), objective, iterate)
        solver = solver.finisher

    begin: Any = near and objective.point_of(*near.model)
    if not training.plan.gram:
        is_exact = route.name == "task-admm"
        if getattr(risk, "sketcher", None):
            is_exact |= passes_pay(problem, begin or risk.null_point())
        problem = replace(problem, gain_tol=ROUGH_EXACT_GAIN if is_exact else ROUGH_GAIN)
    if begin and isinstance(state, State) and state.evaluation.G is not None:
        begin = Progress((), replace(state, point=begin))
    monitor = monitor_of(training, objective, label, 1, None)
    begin = begin or first_guess(objective, solver, problem)
    (solution,) = run(objective, solver, [problem], begin, monitor)
    result = replace(result_of(training, objective, solution, route, whole=False), history=())
    short = (result,) if result.reason == "max_passes" else ()
    return Rough(_model(objective, monitor.latest.point), objective, monitor.latest, short)


def _model(objective: Objective, point: Point) -> Model:
    dtype = np.float32 if getattr(point.W, "dtype", None) == np.float32 else np.float64
    W, b = objective.risk.frame.to_raw(point.W, point.b, dtype)
    return W, b.astype(float)


def _show(training: Training, iterate: Iterate, label: str) -> bool:
    """Returns whether there is time for more."""
    meter, rank = training.meter, min(iterate.problem.risk.shape)
    facts = training.watch.seconds, iterate.objective, min(iterate.error, 1.0), rank
    training.show(f"{label}  ", Record(meter.passes, meter.rounds, *facts))
    return not training.deadline.is_up()
