"""Measure the constants of a model of a fit's time, check it on other fits, and project it."""

import argparse
import statistics
import tempfile
import time
import timeit
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import dtrace
from benchmarks import rounds
from benchmarks.harness import machine, publish, table
from benchmarks.processes import Processes
from benchmarks.scaling import warm_up
from dtrace._engine import Engine
from dtrace._engine.cluster.trees import FAN_OUT, depth
from dtrace._risks import source
from dtrace._risks.passes.sweeps import LocalSweep
from dtrace._risks.sketch.sketcher import Sketcher
from dtrace.datasets import make_embeddings

# Assumed of the projected machines: 8 threads each, on a 10 Gbit/s network.
THREADS, STORAGE_RATE, NETWORK_RATE = 8, 250e6, 1.25e9
# Fits that are timed stop here, by when the rank has settled.
MOST_PASSES = 7
TERMS = "read", "passes", "sweeps", "rounds", "driver"


@dataclass(frozen=True)
class Fit:
    """A fit's shape, and how much it does. docs/cost.md explains the fields."""

    rows: int
    features: int
    classes: int
    passes: int
    sweeps: int
    entries: float
    rank: float
    sample: int
    guesses: int

    @property
    def shape(self) -> str:
        return f"{self.rows:,} x {self.features:,} x {self.classes:,}"

    @property
    def steps(self) -> int:
        """The rounds between which the driver moves W."""
        return self.sweeps + self.guesses

    @property
    def work(self) -> dict[str, dict[str, float]]:
        """For each term that is arithmetic, how often it pays each constant."""
        d, K, steps = self.features, self.classes, self.steps
        swept = self.passes * self.rows + self.guesses * self.sample
        entries = self.sweeps * self.entries
        return {
            "read": {"read": 4 * self.rows * d},
            "passes": {"product": swept * d * K, "score": swept * K, "value": swept * d},
            "sweeps": {"gather": entries * d, "entry": entries},
            "driver": {
                "step": steps,
                "cell": steps * d * K,
                "algebra": steps * self.rank * (d + K) ** 2,
            },
        }


#: ImageNet's shape with a ResNet's features, at an alpha that predicts well. docs/cost.md says
#: where the counts come from.
PROBE = Fit(
    1_280_000, 2_048, 1_000, passes=25, sweeps=400, entries=2e7, rank=900, sample=50_000, guesses=30
)
# The driver's terms that its threads share.
THREADED = {"algebra"}

Costs = dict[str, float]


def predict(costs: Costs, fit: Fit, workers: int, threads: int) -> dict[str, float]:
    """The seconds of each term, where the driver has as many threads as a worker."""
    seconds = {}
    for term, counts in fit.work.items():
        sharers = {name: threads if name in THREADED else 1 for name in counts}
        if term != "driver":
            sharers = dict.fromkeys(counts, workers * threads)
        seconds[term] = sum(costs[name] * count / sharers[name] for name, count in counts.items())
    levels = depth(workers)
    copies = workers if workers <= FAN_OUT else 1 + FAN_OUT * (levels - 1)
    moved = fit.features * fit.classes * (12 * fit.passes + 8 * fit.steps)
    hops = levels * (fit.passes + fit.steps)
    seconds["rounds"] = costs["hop"] * hops + costs["transfer"] * moved * copies
    return {term: seconds[term] for term in TERMS}


@contextmanager
def watching(owner: Any, name: str, note: Callable[..., object]) -> Iterator[None]:
    """Call `note(result, seconds, *arguments)` after each call of a function or a method."""
    original = getattr(owner, name)

    def watched(*args: Any, **options: Any) -> Any:
        started = time.perf_counter()
        result = original(*args, **options)
        note(result, time.perf_counter() - started, *args, **options)
        return result

    with patch.object(owner, name, watched):
        yield


def observe(store: dtrace.Dataset, ratio: float, client: Any) -> tuple[Fit, dict[str, float]]:
    """What a real fit did, and its seconds in passes, in sweeps and on the driver."""
    spans: dict[str, list[float]] = defaultdict(list)
    entries, samples = [], [0]

    def on_driver(_: Any, seconds: float, sweep: Any, mapper: Any, name: str) -> None:
        if name != "sketch":
            spans["sample"].append(seconds)

    with (
        watching(LocalSweep, "__call__", on_driver),
        watching(Engine, "map_reduce", lambda _, seconds, *a, name: spans[name].append(seconds)),
        watching(Sketcher, "evaluate", lambda found, *_: entries.append(found[0][1].entries)),
        watching(source, "sample_risk", lambda *a: samples.append(a[-2].size)),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        dask.config.set(num_workers=1),
    ):
        model = dtrace.LogisticRegression(
            alpha_ratio=ratio, max_passes=MOST_PASSES, client=client, solver="block-r1d"
        )
        started = time.perf_counter()
        history = model.fit(store).result_.history
        whole = time.perf_counter() - started
    passes, sweeps, guesses = spans["gradient"], spans["sketch"], spans["sample"]
    shape = store.n_rows, store.n_features, len(model.classes_)
    rank = statistics.fmean(record.rank for record in history[1:])
    counts = len(passes), len(sweeps), statistics.fmean(entries), rank, max(samples), len(guesses)
    fit = Fit(*shape, *counts)
    driver = whole - sum(map(sum, spans.values()))
    seconds = {"passes": sum(passes + guesses), "sweeps": sum(sweeps), "driver": driver}
    return fit, seconds | {"read": sum(spans["statistics"]), "whole": whole}


def write_store(folder: Path, rows: int, features: int, classes: int, rank: int) -> dtrace.Dataset:
    X, y = make_embeddings(rows, features, classes, rank=rank, separation=(24 / rank) ** 0.5)
    path = folder / f"{rows}-{features}-{classes}"
    return dtrace.write_dataset(path, X.astype(np.float32), y, chunk_rows=rows // 8)


def time_products() -> Costs:
    """The constants that only matrices larger than those of the timed fits would show."""
    X, W = np.ones((1_024, 2_048), np.float32), np.ones((2_048, 512), np.float32)
    with threadpool_limits(1):
        seconds = timeit.repeat(lambda: X.T @ (X @ W), number=1, repeat=5)
    return {"product": statistics.median(seconds) / (len(X) * W.size)}


def time_network(folder: Path) -> Costs:
    with Processes() as cluster:
        for _ in range(2):
            cluster.add_worker()
        with rounds.engine_on(cluster, rounds.write_rows(folder / "rows", 2), direct=True) as on:
            empty, loaded = (rounds.time_rounds(cluster, on, n).seconds for n in (1, 2_000_000))
    return {"hop": empty, "transfer": (loaded - empty) / (2 * 8 * 2_000_000)}


def calibrate(folder: Path, shrink: int) -> Costs:
    """Fit the constants of each term, for the least relative error, to fits on one thread."""
    costs = time_products() | time_network(folder)
    warm_up("threads")
    observed = [
        observe(write_store(folder, rows // shrink, *shape), ratio, "threads")
        for rows, *shape, ratio in [
            (160_000, 384, 12, 8, 0.01),
            (80_000, 32, 300, 16, 0.01),
            (100_000, 64, 40, 24, 0.01),
            (40_000, 256, 500, 24, 0.03),
            (30_000, 1_024, 100, 100, 0.01),
            (24_000, 768, 400, 400, 0.01),
        ]
    ]
    for term, counts in PROBE.work.items():
        unknown = [name for name in counts if name not in costs]
        shares = [{n: c / s[term] for n, c in fit.work[term].items()} for fit, s in observed]
        rest = [1 - sum(costs.get(name, 0) * each[name] for name in each) for each in shares]
        matrix = np.array([[each[name] for name in unknown] for each in shares])
        scale = matrix.max(axis=0)
        costs |= zip(unknown, nnls(matrix / scale, rest)[0] / scale, strict=True)
    return costs


def check(costs: Costs, folder: Path, shrink: int) -> str:
    lines = []
    for workers, rows, *shape, ratio in [
        (1, 200_000, 256, 100, 24, 0.03),
        (2, 400_000, 128, 50, 24, 0.01),
        (2, 60_000, 192, 1_000, 24, 0.03),
        (2, 40_000, 1_280, 250, 250, 0.01),
    ]:
        store = write_store(folder, rows // shrink, *shape)
        with Processes() as cluster:
            for _ in range(workers):
                cluster.add_worker()
            with dask.config.set(num_workers=1):
                warm_up(cluster.client)
            fit, measured = observe(store, ratio, cluster.client)
        model = predict(costs, fit, workers, 1)
        total, whole = sum(model.values()), measured["whole"]
        line = [fit.shape, round(fit.rank), workers, total - model["driver"]]
        line += [whole - measured["driver"], model["driver"], measured["driver"], whole / total]
        lines.append(line)
    header = ["n x d x K", "rank", "workers", "cluster, model", "cluster, measured"]
    return table([*header, "driver, model", "driver, measured", "fit, measured / model"], lines)


def project(costs: Costs) -> str:
    costs = costs | {
        "read": max(costs["read"], THREADS / STORAGE_RATE),
        "transfer": max(costs["transfer"], 1 / NETWORK_RATE),
    }
    lines = []
    for fit in PROBE, replace(PROBE, rows=100 * PROBE.rows):
        for workers in (1, 16, 100) if fit is PROBE else (100,):
            terms = predict(costs, fit, workers, THREADS)
            lines.append([fit.shape, workers, *terms.values(), sum(terms.values())])
    return table(["n x d x K", "workers", *TERMS, "projected fit"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a quarter of the rows")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder, shrink = Path(scratch), 4 if options.quick else 1
        costs = calibrate(folder, shrink)
        checked = check(costs, folder, shrink)
    constants = table(list(costs), [[float(1e9 * seconds) for seconds in costs.values()]])
    constants += f"\n\nNanoseconds, measured on {machine()}."
    publish("cost-constants", constants, write=options.write)
    publish("cost-check", checked, write=options.write)
    publish("cost-projection", project(costs), write=options.write)


if __name__ == "__main__":
    main()
