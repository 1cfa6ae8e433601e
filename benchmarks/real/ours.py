"""dtrace's fits, through its estimators at their defaults."""

from contextlib import AbstractContextManager
from typing import Any

import dask
import numpy as np
from numba.core import event

import dtrace
from benchmarks.problems import Problem
from benchmarks.real.meter import Capped, Meter
from benchmarks.real.scoring import Linear, kind, quality, ridge_alpha, ridge_objective
from dtrace._linalg import dense
from dtrace.datasets import make_embeddings

# dtrace's own value of the ridge objective must agree this well with the benchmark's.
AGREEMENT = 1e-5


def run(problem: Problem, meter: Meter, method: str) -> None:
    regression = kind(problem.train) == "tasks"
    model = (dtrace.LinearRegression if regression else dtrace.LogisticRegression)()
    model.set_params(client="threads", **_parameters(problem, method))
    last = None

    def observe(record: Any, predictor: Any) -> None:
        nonlocal last
        meter.step(**{key: getattr(record, key) for key in ("objective", "gap", "passes", "rank")})
        if record.gap > model.tol and meter.over():
            last = predictor
            raise Capped

    warm_up()
    model._observer = observe
    X, y, task = problem.train
    cache = dask.config.set({"dtrace.cache-bytes": 0} if method == "streamed" else {})
    try:
        with cache, compiling_is_free(meter), meter.running():
            model.fit(X, y, task=task)
    except Capped:
        return meter.end("capped", quality=quality(Linear(dense(last.W).T, last.b), problem.test))

    result, linear = model.result_, Linear(model.coef_, model.intercept_)
    if method == "l2":
        np.testing.assert_allclose(result.objective, ridge_objective(linear, problem), AGREEMENT)
    meter.end(
        "finished" if result.certified else "uncertified" if result.converged else result.reason,
        result={key: getattr(result, key) for key in ("objective", "gap", "passes", "rank")},
        quality=quality(linear, problem.test),
    )


def _parameters(problem: Problem, method: str) -> dict[str, Any]:
    if method == "l2":
        return {"penalty": "l2", "alpha": ridge_alpha(problem)}
    return {"alpha_ratio": problem.alpha_ratio}


def warm_up() -> None:
    """A fit that is large enough to import numba and the loops."""
    X, y = make_embeddings(n_rows=4_000, n_features=8, n_classes=30)
    dtrace.LogisticRegression(alpha_ratio=0.5, client="threads").fit(X, y)


def compiling_is_free(meter: Meter) -> AbstractContextManager[Any]:
    """Stop the clock while numba compiles a loop or loads it, as it does at each first use."""

    class Pausing(event.Listener):
        def on_start(self, _: object) -> None:
            meter.pause()

        def on_end(self, _: object) -> None:
            meter.resume()

    return event.install_listener("numba:compiler_lock", Pausing())
