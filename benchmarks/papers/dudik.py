"""Figures 1 and 2 of Dudik, Harchaoui and Malick, "Lifted coordinate descent for learning with
trace-norm regularization": five solvers race on seven problems, each for a limited time.

    python -m benchmarks.papers.dudik --data DIR [--traces FILE] [--longer FACTOR]

Races already in the traces file are not run again, so the figures can be redrawn from it alone.
"""

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import dtrace
from benchmarks.harness import machine, publish
from benchmarks.papers import dudik_figures
from benchmarks.papers.dudik_figures import SOLVERS, Race, Trace
from benchmarks.surveys import Sample, computer_pairs
from dtrace._data import Rows
from dtrace._solvers.proximal.prox import ITERATIONS_A_CERTIFICATE
from dtrace.datasets import make_conjoint, make_correlated_classes

Split = tuple[Sample, Sample | None]
# The paper's light lambda, 0.001, is this share of alpha_max. Its heavy one exceeds alpha_max.
LIGHT, HEAVY = 0.005, 0.5


@dataclass(frozen=True)
class Course:
    name: str
    load: Callable[[], Split]
    alpha_ratio: float
    seconds: float


class OutOfTime(Exception):
    pass


def courses(data: Path | None, quick: bool) -> list[Course]:
    shrink = 8 if quick else 1

    def synthetic(correlation: float) -> Split:
        X, y = make_correlated_classes(500 // shrink, 250 // shrink, correlation=correlation)
        return Sample(X, y), None

    def conjoint() -> Split:
        whole = Sample(*make_conjoint(1_187 // shrink, 22, 20))
        return _halves(whole, whole.task)

    def many_features() -> Split:
        X, y = make_correlated_classes(281 // shrink, 4_096 // shrink, 20, separation=22)
        return _halves(Sample(X, y), y)

    found = [
        Course(f"correlation {rho}, {weight}", partial(synthetic, rho), ratio, seconds)
        for rho in (0.9, 0.1)
        for weight, ratio, seconds in (("light", LIGHT, 12), ("heavy", HEAVY, 5))
    ]
    if data is not None:
        found.append(Course("computer survey", partial(computer_pairs, data), 0.1, 2))
    found.append(Course("synthetic conjoint", conjoint, 0.2, 3))
    return [*found, Course("281 classes", many_features, 0.1, 40)]


def race(course: Course, seconds: float) -> Race:
    train, test = course.load()
    # "auto" is given longer, to pin down the optimum. Only its first `seconds` are shown.
    limits = {solver: seconds * (2 if solver == "auto" else 1) for solver in SOLVERS}
    traces = {
        solver: run(solver, course.alpha_ratio, train, test, limit)
        for solver, limit in limits.items()
    }
    return {"seconds": seconds, "alpha_ratio": course.alpha_ratio, "traces": traces}


def run(solver: str, ratio: float, train: Sample, test: Sample | None, seconds: float) -> Trace:
    """What a solver had reached at each certificate. Observing it is off the clock."""
    trace: Trace = []
    stride, due = ITERATIONS_A_CERTIFICATE if solver == "prox" else 1, 0.0

    def observe(record: Any, predictor: Any) -> None:
        nonlocal due
        point = vars(record) | {"iteration": stride * len(trace)}
        if test is not None and (record.seconds >= due or len(trace) < 20):
            due = 1.05 * record.seconds
            predicted = predictor.predict(Rows(0, len(test.y), test.X, None, None, test.task))
            point["error"] = 100 * float(np.mean(predicted != test.y))
        trace.append(point)
        if record.seconds > seconds:
            raise OutOfTime

    # As in the paper, there is no intercept.
    model = dtrace.LogisticRegression(
        alpha_ratio=ratio, solver=solver, fit_intercept=False, tol=1e-6, max_passes=10**9
    )
    model._observer = observe
    with suppress(OutOfTime), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(train.X, train.y, task=train.task)
    return trace


def _halves(whole: Sample, strata: np.ndarray) -> Split:
    order = np.argsort(strata, kind="stable")
    return whole.take(order[::2]), whole.take(order[1::2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds lenk190.npz")
    parser.add_argument("--traces", type=Path, help="a JSON file that keeps finished races")
    parser.add_argument("--longer", type=float, default=1.0, help="multiply the time limits")
    parser.add_argument("--quick", action="store_true", help="small problems, short limits")
    parser.add_argument("--write", action="store_true", help="update the docs and their figures")
    options = parser.parse_args()
    if options.quick and options.write:
        parser.error("a --quick run is not for the docs")

    stored = options.traces is not None and options.traces.exists()
    races: dict[str, Race] = json.loads(options.traces.read_text()) if stored else {}
    # Imports and thread pools are paid for here, and not by whichever solver runs first.
    dtrace.LogisticRegression(solver="contr1d", tol=0.1).fit(*make_correlated_classes(4, 10, 20))
    shown = {}
    for course in courses(options.data, options.quick):
        name = course.name + (" (quick)" if options.quick else "")
        seconds = course.seconds * options.longer / (4 if options.quick else 1)
        known = races.get(name, {})
        if (known.get("seconds"), known.get("alpha_ratio")) != (seconds, course.alpha_ratio):
            print(f"{name}: {seconds:g} s a solver", flush=True)
            races[name] = race(course, seconds)
            if options.traces is not None:
                options.traces.write_text(json.dumps(races))
        shown[name] = races[name]

    folder = Path(__file__).parent if options.write else Path(tempfile.mkdtemp(prefix="dudik-"))
    dudik_figures.draw(shown, folder)
    publish("dudik", f"{dudik_figures.summary(shown)}\n\n{machine()}.", write=options.write)
    print(f"The figures are in {folder}")


if __name__ == "__main__":
    main()
