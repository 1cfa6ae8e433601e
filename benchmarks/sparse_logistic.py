"""Multinomial "group" against cyanure, and binary "l1" against dask-glm on one cluster.

Both use `tall` without an intercept, which the peers would penalise or treat otherwise.
"""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from scipy.special import log_softmax

import dtrace
from benchmarks import workloads
from benchmarks.harness import Race, race_table, timed
from dtrace._engine import local_cluster

TOL = 1e-4
# A peer is stopped once a run has taken this multiple of our time.
CAP = 1.5
# On a twentieth of the rows, "svrg" and "qning-ista" were far behind these.
CYANURE_SOLVERS = ("qning-miso", "catalyst-miso")
#: Runs so many iterations from zero, and returns the coefficients.
Peer = Callable[[int], np.ndarray]


def chase(job: str, ours: float, name: str, peer: Peer, excess: Callable[[Any], float]) -> Race:
    """Run the peer for longer and longer, until it is as low as we are or passes its cap."""
    iterations = 1
    while True:
        seconds, W = timed(peer, iterations)
        print(job, ours, name, iterations, seconds, above := excess(W), flush=True)
        if above <= TOL or seconds > CAP * ours:
            return Race(job, ours, name, seconds, above, stopped=above > TOL)
        iterations = math.ceil(iterations * np.clip(1.5 * CAP * ours / seconds, 1.3, 3))


def against_cyanure(X: np.ndarray, y: np.ndarray, ratio: float) -> Iterator[Race]:
    from cyanure.estimators import Classifier

    model = dtrace.LogisticRegression(alpha_ratio=ratio, penalty="group", fit_intercept=False)
    ours, _ = timed(model.fit, X, y)

    def objective(W: np.ndarray) -> float:
        W = W.astype(float)
        logs = np.concatenate([log_softmax(part @ W, axis=1) for part in np.array_split(X, 32)])
        return model.alpha_ * np.linalg.norm(W, axis=1).sum() - logs[np.arange(len(y)), y].mean()

    def peer(solver: str, epochs: int) -> np.ndarray:
        problem = {"loss": "multiclass-logistic", "penalty": "l1l2", "lambda_1": model.alpha_}
        settings = {"solver": solver, "max_iter": epochs, "tol": 1e-9, "verbose": False}
        return Classifier(**problem, **settings, fit_intercept=False).fit(X, y).coef_

    reached = objective(model.coef_.T)
    for solver in CYANURE_SOLVERS:
        name, excess = f"cyanure, {solver}", lambda W: objective(W) / reached - 1
        yield chase('multinomial `"group"` on `tall`', ours, name, partial(peer, solver), excess)


def against_dask_glm(X: np.ndarray, y: np.ndarray, ratio: float) -> Iterator[Race]:
    """Odd classes against even. Its arrays are in the workers' memory before its clock starts."""
    import dask.array as da
    from dask_glm import algorithms
    from distributed import wait

    X, y = (X - X.mean(axis=0)) / X.std(axis=0), y % 2
    with tempfile.TemporaryDirectory() as scratch, local_cluster(2) as client, client.as_current():
        dataset = dtrace.write_dataset(Path(scratch) / "train.zarr", X, y)
        model = dtrace.LogisticRegression(alpha_ratio=ratio, penalty="l1", fit_intercept=False)
        model.fit(X[:1_000], y[:1_000])  # Imports are no part of anyone's time.
        ours, _ = timed(model.fit, dataset)

        def objective(w: np.ndarray) -> float:
            scores = np.concatenate([part @ w.astype(float) for part in np.array_split(X, 32)])
            return np.mean(np.logaddexp(0, scores) - y * scores) + model.alpha_ * np.abs(w).sum()

        # It works in float64, and its ADMM does best with one chunk a worker.
        halves = (np.array_split(array.astype(float), 2) for array in (X, y))
        arrays = [
            da.concatenate([da.from_delayed(client.scatter(h), h.shape, float) for h in each])
            for each in halves
        ]
        wait(arrays := client.persist(arrays))
        client.run(_import_dask_glm)

        def peer(method: str, settings: dict[str, float], iterations: int) -> np.ndarray:
            problem = {"regularizer": "l1", "lamduh": model.alpha_ * len(y), "normalize": False}
            return getattr(algorithms, method)(*arrays, **problem, **settings, max_iter=iterations)

        reached = objective(model.coef_[1] - model.coef_[0])
        methods = {"admm": {"rho": len(y) / 50, "reltol": 0, "abstol": 0}, "proximal_grad": {}}
        for method, settings in methods.items():
            with dask.config.set(scheduler=client):
                name, excess = f"dask-glm, {method}", lambda w: objective(w) / reached - 1
                run = partial(peer, method, settings)
                yield chase('binary `"l1"` on `tall`, two workers', ours, name, run, excess)


def _import_dask_glm() -> None:
    import dask_glm.algorithms  # noqa: F401


def main() -> None:
    options = workloads.parser(__doc__, published=False).parse_args()
    tall = workloads.load("tall", options)
    with warnings.catch_warnings(action="ignore"):
        found = [*against_dask_glm(*tall), *against_cyanure(*tall)]
    print(race_table(found))


if __name__ == "__main__":
    main()
