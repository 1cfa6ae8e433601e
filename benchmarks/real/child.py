"""One run, in a process of its own: `python -m benchmarks.real.child DATA LOG SETTINGS`."""

import json
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.problems import Problem, Rows
from benchmarks.real.meter import Meter
from benchmarks.real.scoring import kind

QUICK_ROWS, QUICK_COLUMNS, QUICK_FEATURES = 500, 8, 300


def shrunk(rows: Rows) -> Rows:
    """A corner of the problem, which shows only that the benchmark runs."""
    X, y, task = rows
    if kind(rows) == "labels":
        y, kept = y[:, :QUICK_COLUMNS], np.arange(min(X.shape[0], QUICK_ROWS * QUICK_COLUMNS))
    else:
        kept = np.flatnonzero((y if task is None else task) < QUICK_COLUMNS)
    if kind(rows) == "classes":
        kept = np.concatenate([np.flatnonzero(y == k)[:QUICK_ROWS] for k in range(QUICK_COLUMNS)])
    return Rows(X[kept][:, :QUICK_FEATURES], y[kept], None if task is None else task[kept])


def prepared(problem: Problem, settings: dict[str, Any], meter: Meter) -> Problem:
    if settings["quick"]:
        problem = problem._replace(train=shrunk(problem.train), test=shrunk(problem.test))
    X, y, task = problem.train
    meter.note(
        shape=[*X.shape, y.shape[1] if y.ndim == 2 else (y if task is None else task).max() + 1]
    )
    return problem


def fit(folder: Path, settings: dict[str, Any], meter: Meter) -> None:
    side = import_module(f"benchmarks.real.{settings['side']}")
    problem = prepared(problems.load(settings["problem"], folder), settings, meter)
    side.run(problem, meter, settings["method"], **settings["options"])


def main(run: Callable[[Path, dict[str, Any], Meter], None]) -> None:
    folder, log, text = sys.argv[1:]
    settings = json.loads(text)
    with Path(log).open("w") as file, warnings.catch_warnings(action="ignore"):
        run(Path(folder), settings, Meter(file, settings["cap"]))


if __name__ == "__main__":
    main(fit)
