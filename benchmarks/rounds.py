"""What the engine adds to a fit as a cluster grows: trips to start, copies of a model, and time.

The workers are real processes, and the rounds compute nothing.
"""

import argparse
import operator
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from distributed import Client
from distributed.comm.tcp import TCP

import dtrace
from benchmarks.harness import machine, publish, table
from benchmarks.processes import Processes
from dtrace._engine import Engine
from dtrace._engine.cluster.trees import depth

THREADS, PROJECTED_WORKERS = 8, 1_000
# These go by the clock, and not by what the driver has to do.
_PERIODIC = {"heartbeat_worker", "dtrace_roster", "identity"}
_counts: Counter[str] = Counter()


class Round(NamedTuple):
    """The median seconds of a round, and the mean CPU seconds of the driver and the scheduler."""

    seconds: float
    central: float


def echo(model: np.ndarray, chunks: Any) -> np.ndarray:
    """Stands for a gradient, which is as large as the model."""
    for _ in chunks:
        pass
    return model.copy()


def norm(model: np.ndarray, chunks: Any) -> float:
    return float(np.linalg.norm(echo(model, chunks)))


def features(rows: Any) -> np.ndarray:
    return rows.X


@contextmanager
def engine_on(cluster: Processes, store: dtrace.Dataset, *, direct: bool) -> Iterator[Engine]:
    """An engine that has made its first pass, and whose later ones go `direct` or as tasks."""
    options = {"set_as_default": False, "direct_to_workers": None if direct else False}
    with Client(cluster.scheduler.address, **options) as client, Engine(store, client) as engine:
        engine.prepare(features)
        engine.map_reduce(partial(echo, np.ones(1)), operator.add, name="echo")
        yield engine


def trips_to_start(cluster: Processes, store: dtrace.Dataset) -> int:
    """The requests and graphs that the scheduler gets, up to the end of the first pass."""
    cluster.client.run_on_scheduler(_count_requests)
    before = cluster.client.run_on_scheduler(_read, "requests")
    with engine_on(cluster, store, direct=True):
        return cluster.client.run_on_scheduler(_read, "requests") - before - 1


def copies_sent(cluster: Processes, engine: Engine, model: np.ndarray) -> int:
    """The most copies of the model that any one process sends in a round."""

    def everywhere(fn: Callable[..., Any], *args: Any) -> list[Any]:
        workers = cluster.client.run(fn, *args)
        scheduler = cluster.client.run_on_scheduler(fn, *args)
        return [fn(*args), scheduler, *map(workers.get, sorted(workers))]

    write = TCP.write
    try:
        everywhere(_count_bytes)
        before = everywhere(_read, "bytes")
        engine.map_reduce(partial(norm, model), operator.add, name="echo")
        return round(max(np.subtract(everywhere(_read, "bytes"), before)) / model.nbytes)
    finally:
        TCP.write = write


def time_rounds(cluster: Processes, engine: Engine, entries: int = 1, count: int = 15) -> Round:
    """Rounds that send so many float32 numbers out, and as many back."""

    def central() -> float:
        return time.process_time() + cluster.client.run_on_scheduler(time.process_time)

    mapper, seconds, before = partial(echo, np.ones(entries, np.float32)), [], central()
    for _ in range(count):
        started = time.perf_counter()
        engine.map_reduce(mapper, operator.add, name="echo")
        seconds.append(time.perf_counter() - started)
    return Round(statistics.median(seconds), (central() - before) / count)


def write_rows(path: Path, chunks: int) -> dtrace.Dataset:
    return dtrace.write_dataset(path, np.ones((chunks, 1)), chunk_rows=1)


def _read(name: str) -> int:
    return _counts[name]


def _count_bytes() -> None:
    async def counted(*args: Any, **options: Any) -> int:
        size = await write(*args, **options)
        _counts["bytes"] += size
        return size

    if (write := TCP.write).__name__ != "counted":
        TCP.write = counted


def _count_requests(dask_scheduler: Any) -> None:
    class Counting(dict):
        def __getitem__(self, operation: str) -> Any:
            _counts["requests"] += self.is_counted(operation)
            return super().__getitem__(operation)

    for name, is_counted in [
        ("handlers", lambda operation: operation not in _PERIODIC and "register-" not in operation),
        ("stream_handlers", "update-graph".__eq__),
    ]:
        setattr(dask_scheduler, name, handlers := Counting(getattr(dask_scheduler, name)))
        handlers.is_counted = is_counted


def measure(sizes: list[int], folder: Path) -> dict[int, tuple[int, list[int], list[Round]]]:
    """For each size of cluster: the trips, and the copies and times as tasks and direct."""
    model, found = np.random.default_rng(0).random(125_000), {}
    with Processes() as cluster:
        for size, smaller in zip(sizes, [0, *sizes], strict=False):
            for _ in range(size - smaller):
                cluster.add_worker(nthreads=THREADS)
            store = write_rows(folder / f"{size}.zarr", size * THREADS)
            copies, times = [], []
            for direct in (False, True):
                with engine_on(cluster, store, direct=direct) as engine:
                    times.append(time_rounds(cluster, engine))
                    copies.append(copies_sent(cluster, engine, model))
            found[size] = trips_to_start(cluster, store), copies, times
    return found


def projected(rounds: dict[int, Round], workers: int) -> float:
    """Seconds: the driver's and the scheduler's CPU, as it grows with the workers, and the tree.

    Each level of the tree takes as long as a whole round on the smallest cluster, in which the
    driver deals with as many workers as a parent does.
    """
    each, _ = np.polyfit(list(rounds), [found.central for found in rounds.values()], 1)
    return float(max(each, 0) * workers + depth(workers) * rounds[min(rounds)].seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="up to 8 workers, and not 64")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        found = measure([4, 8] if options.quick else [4, 16, 32, 64], Path(scratch))
    header = ["workers", "trips to start", "most copies sent, tasks", "most copies sent, direct"]
    header += ["central CPU, ms, tasks", "central CPU, ms, direct"]
    lines = [
        [size, trips, *copies, *(1e3 * each.central for each in times)]
        for size, (trips, copies, times) in found.items()
    ]
    tasks, direct = (
        projected({size: times[way] for size, (*_, times) in found.items()}, PROJECTED_WORKERS)
        for way in (0, 1)
    )
    text = f"{table(header, lines)}\n\nMeasured on {machine()}. Projected to "
    text += f"{PROJECTED_WORKERS:,} workers, a round takes {tasks:.2f} s as tasks and "
    publish("rounds", f"{text}{direct:.2f} s direct.", write=options.write)


if __name__ == "__main__":
    from benchmarks.rounds import main  # The workers must find the counters by this name.

    main()
