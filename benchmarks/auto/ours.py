"""dtrace's searches, at their defaults. An earlier release runs `search` too."""

import tempfile
import time
from typing import Any

import numpy as np

import dtrace
from benchmarks.auto import held_out
from benchmarks.auto.problems import embeddings
from benchmarks.problems import Problem, Rows
from benchmarks.real.meter import Meter
from benchmarks.real.ours import compiling_is_free, warm_up

# The share of the rows that the model had seen before a refit.
EARLIER_ROWS = 0.9
# Two certified fits of one problem have objectives this close.
AGREEMENT = 2e-4


def search(problem: Problem, meter: Meter, per_target: bool = False) -> None:
    (X, y, task), test = problem.train, problem.test
    is_regression = per_target or task is not None
    estimator = dtrace.LinearRegressionCV if is_regression else dtrace.LogisticRegressionCV
    model = estimator(penalty="auto", client="threads", missing_targets=held_out.missing(y))
    if per_target:
        model.set_params(alpha_per_target=True)
    _metered(meter, model.fit, X, y, task=task)
    if is_regression:
        quality = held_out.regression(model.predict(test.X, task=test.task), test.y)
    else:
        quality = _classification(model, y, test)
    _end(meter, model, **quality)


def from_store(meter: Meter, sizes: list[int]) -> None:
    *batches, test = embeddings(*sizes)
    y = np.concatenate([batch.y for batch in batches])
    with tempfile.TemporaryDirectory() as folder:
        store = dtrace.write_dataset(f"{folder}/store", (batch[:2] for batch in batches))
        batches.clear()
        model = dtrace.LogisticRegressionCV(penalty="auto", client="threads")
        _metered(meter, model.fit, store)
    _end(meter, model, **_classification(model, y, test))


def bare_pass(meter: Meter, sizes: list[int]) -> None:
    """X W and X'R in float32 and nothing else, on one block that stands for all the rows."""
    rows, features, classes, _ = sizes
    W, times = np.ones((features, classes), np.float32), []
    for block_rows in (1_024, 4_096) * 3:
        block = np.ones((block_rows, features), np.float32)
        started = time.process_time()
        block.T @ (block @ W)
        times.append((time.process_time() - started) * rows / block_rows)
    meter.end("finished", a_pass=min(times))


def refit(problem: Problem, meter: Meter) -> None:
    """The cold fit has the refit's settings, so it makes no search either."""
    X, y, _ = problem.train
    earlier = np.flatnonzero(np.random.default_rng(0).random(X.shape[0]) < EARLIER_ROWS)
    searched = dtrace.LogisticRegressionCV(penalty="auto", client="threads")
    searched.fit(X[earlier], y[earlier])
    new = _metered(meter, searched.refit, X, y)
    refitted = meter.seconds
    cold = dtrace.LogisticRegression(penalty=searched.penalty_, alpha=new.alpha_, client="threads")
    cold = _metered(meter, cold.fit, X, y)
    np.testing.assert_allclose(new.result_.objective, cold.result_.objective, AGREEMENT)
    meter.end(
        "finished" if new.result_.certified and cold.result_.certified else "uncertified",
        refit=refitted,
        passes=new.result_.passes,
        cold_passes=cold.result_.passes,
    )


def _metered(meter: Meter, fit: Any, *args: Any, **kwargs: Any) -> Any:
    warm_up()
    with compiling_is_free(meter), meter.running():
        return fit(*args, **kwargs)


def _classification(model: Any, y: Any, test: Rows) -> dict[str, float]:
    return held_out.classification(lambda X: held_out.all_scores(model, X, y, test.y), test)


def _end(meter: Meter, model: Any, **quality: float) -> None:
    result = model.result_
    status = "finished" if result.certified else "uncertified"
    meter.end(status, passes=result.passes, gap=result.gap, chosen=_name(model.penalty_), **quality)


def _name(penalty: Any) -> str:
    """Without its settings: `Weighted(l2)`."""
    if isinstance(penalty, str):
        return penalty
    inner = f"({_name(penalty.penalty)})" if hasattr(penalty, "penalty") else ""
    return type(penalty).__name__ + inner
