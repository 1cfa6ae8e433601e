"""Measure the constants of a model of a pass, check it on other fits, and project it."""

import argparse
import math
import operator
import statistics
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import dtrace
from benchmarks.harness import machine, publish, table
from benchmarks.memory import write_store
from benchmarks.processes import Processes
from dtrace._data import as_dataset
from dtrace._engine import Engine, local_threads
from dtrace._risks.source import sample_sizes

# Assumed of the projected machines: 8 threads and 64 GB each, on a 10 Gbit/s network.
THREADS, CACHE_BYTES, STORAGE_RATE, NETWORK_RATE = 8, 32e9, 250e6, 1.25e9
# A quarter of a worker thread's memory, which limits the sample before the driver's does.
SAMPLE_MEMORY = 64e9 / THREADS / 4
# Sweeps of the sample in a typical Newton step, on the factors and on the whole of W.
FACTORED_SWEEPS, WHOLE_SWEEPS = 15, 4


@dataclass(frozen=True)
class Job:
    rows: int
    features: int
    classes: int
    workers: int = 2
    threads: int = 1
    streamed: float = 0.0
    rank: int = 8

    @property
    def shape(self) -> str:
        return f"{self.rows:,} x {self.features:,} x {self.classes:,}"

    @property
    def sample(self) -> float:
        """The rows of the driver's Newton model, or 0 if a large enough sample does not fit."""
        d, K = self.features, self.classes
        return sample_sizes(self.rows, d, K, 4 * d + 8 * K / 3, SAMPLE_MEMORY)[0]

    @property
    def transfers(self) -> int:
        """Copies of the model and its gradient on the longest path down and up the tree."""
        return 1 + min(self.workers - 1, 3) * math.ceil(math.log(self.workers, 4))


@dataclass(frozen=True)
class Costs:
    """Seconds for each unit. docs/cost.md explains them."""

    product: float
    score: float
    value: float
    read: float = 0.0
    round: float = 0.0
    task: float = 0.0
    transfer: float = 0.0

    def row(self, job: Job) -> float:
        d, K = job.features, job.classes
        return self.product * d * K + self.score * K + self.value * d

    def factored_row(self, job: Job) -> float:
        d, K = job.features, job.classes
        return self.product * job.rank * (d + 1.5 * K) + self.score * K + self.value * d

    def predict(self, job: Job, driver_threads: int) -> dict[str, float]:
        tasks = job.workers * job.threads
        moved = 12 * job.features * job.classes * job.transfers
        step = FACTORED_SWEEPS * self.factored_row(job) + WHOLE_SWEEPS * self.row(job)
        return {
            "read": self.read * 4 * job.rows * job.features * job.streamed / tasks,
            "compute": self.row(job) * job.rows / tasks,
            "reduce": self.round + self.task * tasks + self.transfer * moved,
            "driver": step * job.sample / driver_threads,
        }


@contextmanager
def stopwatch() -> Iterator[list[tuple[float, float]]]:
    """Note when each gradient round of a fit starts and ends."""
    spans, map_reduce = [], Engine.map_reduce

    def timed(engine: Engine, *arguments: Any, name: str) -> Any:
        started = time.perf_counter()
        result = map_reduce(engine, *arguments, name=name)
        if name == "gradient":
            spans.append((started, time.perf_counter()))
        return result

    Engine.map_reduce = timed
    try:
        yield spans
    finally:
        Engine.map_reduce = map_reduce


def open_store(job: Job, folder: Path) -> dtrace.Dataset:
    path = folder / f"cost-{job.rows}-{job.features}-{job.classes}.zarr"
    if not path.exists():
        write_store(path, job.rows, job.features, job.classes)
    return dtrace.open_dataset(path)


def time_product() -> float:
    """The seconds for each row and model entry of a gradient's two products, when K is large."""
    X, W = np.ones((1_024, 2_048), np.float32), np.ones((2_048, 512), np.float32)
    with threadpool_limits(1):
        seconds = timeit.repeat(lambda: X.T @ (X @ W), number=1, repeat=5)
    return statistics.median(seconds) / (len(X) * W.size)


def time_read(store: dtrace.Dataset) -> float:
    """The seconds that one thread takes to read and verify a byte."""
    started = time.perf_counter()
    size = sum(part.load().X.nbytes for part in store._parts)
    return (time.perf_counter() - started) / size


def time_fit(job: Job, folder: Path, client: Any) -> tuple[float, float]:
    """The median seconds of a gradient round in a real fit, and the mean between two of them."""
    store = open_store(job, folder)
    cache = {"dtrace.cache-bytes": 0 if job.streamed else "4GB"}
    with stopwatch() as spans, dask.config.set(cache), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # A few passes are enough.
        dtrace.LogisticRegression(client=client, max_passes=4).fit(store)
    starts, ends = np.array(spans).T
    return float(np.median(ends - starts)), float(np.mean(starts[1:] - ends[:-1]))


def echo(model: np.ndarray, chunks: Any) -> np.ndarray:
    return model.astype(np.float64)


def time_round(client: Any, entries: int) -> float:
    """The seconds of a round that only sends a model out and a sum back."""
    mapper, seconds = partial(echo, np.ones(entries, np.float32)), []
    with Engine(as_dataset(np.ones((64, 1)), chunk_rows=1), client) as engine:
        for _ in range(11):
            started = time.perf_counter()
            engine.map_reduce(mapper, operator.add, name="echo")
            seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


@contextmanager
def cluster_of(workers: int, threads: int = 1) -> Iterator[Any]:
    with Processes() as cluster:
        for _ in range(workers):
            cluster.add_worker(nthreads=threads)
        yield cluster.client


def calibrate(folder: Path, shrink: int) -> Costs:
    shapes = [(100_000, 384, 4), (100_000, 8, 60), (40_000, 128, 60)]
    jobs = [Job(rows // shrink, d, K) for rows, d, K in shapes]
    with dask.config.set(num_workers=1):
        rounds = [time_fit(job, folder, "threads")[0] for job in jobs]
    product = time_product()
    work = np.array([[job.rows * job.classes, job.rows * job.features] for job in jobs])
    products = product * np.array([job.rows * job.features * job.classes for job in jobs])
    costs = Costs(product, *nnls(work / np.array(rounds)[:, None], 1 - products / rounds)[0])

    with cluster_of(2) as client:
        empty, loaded = time_round(client, 1), time_round(client, 2_000_000)
    with cluster_of(2, 16) as client:
        task = max(0, time_round(client, 1) - empty) / 30
    return replace(
        costs,
        read=time_read(open_store(jobs[0], folder)),
        round=empty - 2 * task,
        task=task,
        transfer=(loaded - empty) / (12 * 2_000_000 * 2),
    )


def check(costs: Costs, folder: Path, shrink: int) -> str:
    jobs = [
        Job(400_000 // shrink, 256, 20, workers=1),
        Job(400_000 // shrink, 256, 20),
        Job(400_000 // shrink, 256, 20, streamed=1),
        Job(2_000_000 // shrink, 32, 10),
        Job(80_000 // shrink, 192, 50),
    ]
    lines = []
    for job in jobs:
        with cluster_of(job.workers) as client:
            measured, driver = time_fit(job, folder, client)
        *terms, predicted_driver = costs.predict(job, local_threads()).values()
        milliseconds = [
            round(1e3 * s) for s in (*terms, sum(terms), measured, predicted_driver, driver)
        ]
        ratio = (measured + driver) / (sum(terms) + predicted_driver)
        lines.append(
            [job.shape, job.workers, "yes" if job.streamed else "no", *milliseconds, ratio]
        )
    header = ["n x d x K", "workers", "streamed", "read", "compute", "reduce", "round, model"]
    header += ["round, measured", "driver, model", "driver, measured", "pass, measured / model"]
    return table(header, lines)


def project(costs: Costs) -> str:
    read = max(costs.read, THREADS / STORAGE_RATE)
    costs = replace(costs, read=read, transfer=max(costs.transfer, 1 / NETWORK_RATE))
    lines = []
    for rows, d, K, workers in [
        (1_300_000, 4_096, 1_000, 2),
        (1_300_000, 4_096, 1_000, 16),
        (10**9, 256, 100, 100),
        (10**9, 4_096, 1_000, 100),
    ]:
        streamed = max(0, 1 - workers * CACHE_BYTES / (4 * rows * d))
        job = Job(rows, d, K, workers, THREADS, streamed, rank=50)
        terms = costs.predict(job, THREADS)
        total, bottleneck = sum(terms.values()), max(terms, key=terms.get)
        lines.append([job.shape, workers, f"{streamed:.0%}", *terms.values(), total, bottleneck])
    header = ["n x d x K", "workers", "streamed", *terms, "projected pass", "first bottleneck"]
    return table(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder in which to keep the stores")
    parser.add_argument("--quick", action="store_true", help="half of the rows")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder, shrink = Path(options.data or scratch), 2 if options.quick else 1
        costs = calibrate(folder, shrink)
        checked = check(costs, folder, shrink)
    units = dict.fromkeys(["product", "score", "value", "read", "transfer"], (1e9, "ns"))
    units |= {"round": (1e3, "ms"), "task": (1e3, "ms")}
    values = [f"{getattr(costs, name) * scale:.3g} {unit}" for name, (scale, unit) in units.items()]
    constants = f"{table(list(units), [values])}\n\nMeasured on {machine()}."
    publish("cost-constants", constants, write=options.write)
    publish("cost-check", checked, write=options.write)
    publish("cost-projection", project(costs), write=options.write)


if __name__ == "__main__":
    main()
