"""Train on a store 8 times the workers' memory, and on a tenth of it, and watch the memory.

Linux only. The larger store takes 6.4 GB of disk.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import dtrace
from benchmarks.harness import machine, publish, table
from benchmarks.running import peak_bytes
from dtrace._data import DatasetWriter
from dtrace._engine import connect, local_cluster

WORKERS, WORKER_BYTES, TIMES_MEMORY = 2, 400_000_000, 8
FEATURES, CLASSES = 256, 20


def write_store(path: Path, rows: int, features: int = FEATURES, classes: int = CLASSES) -> None:
    """Classes whose means span eight directions, in noise of unit variance."""
    rng = np.random.default_rng(0)
    means = rng.normal(size=(classes, 8)) @ rng.normal(size=(8, features))
    means = (means * 0.7 / np.sqrt(features)).astype(np.float32)
    step = 2**22 // features
    with DatasetWriter(path) as writer:
        for start in range(0, rows, step):
            y = rng.integers(classes, size=min(step, rows - start))
            X = rng.random((len(y), features), np.float32)  # Uniform is the quickest to draw.
            X *= np.float32(np.sqrt(12))
            X += means[y]
            writer.append(X, y)


def drive(address: str, path: Path) -> dict[str, float]:
    with connect(address) as client:
        model = dtrace.LogisticRegression(client=client)
        started = time.perf_counter()
        result = model.fit(dtrace.open_dataset(path)).result_
        seconds = time.perf_counter() - started
    return {"seconds": seconds, "passes": result.passes, "gap": result.gap, "peak": peak_bytes()}


def count_spills(dask_worker) -> int:
    return int(dask_worker.data.cumulative_metrics.get(("disk-write", "count"), 0))


def measure(path: Path) -> dict[str, float]:
    """One fit on a new cluster with Dask's usual memory policy, from a new driver process."""
    with local_cluster(WORKERS, threads_per_worker=1, memory_limit=WORKER_BYTES) as client:
        before = client.run(os.getpid)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(drive, client.scheduler.address, path).result()
        events = [event for worker in before for _, event in client.get_events(worker)]
        return found | {
            "worker peak": max(client.run(peak_bytes).values()),
            "killed": len(before.items() - client.run(os.getpid).items()),
            "paused": sum(event.get("status") == "paused" for event in events),
            "spills": sum(client.run(count_spills).values()),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder in which to keep the stores")
    parser.add_argument("--quick", action="store_true", help="a twentieth of the rows")
    parser.add_argument("--write", action="store_true", help="update the docs")
    parser.add_argument("--untimed", action="store_true", help="report no times, on a busy machine")
    options = parser.parse_args()

    most = TIMES_MEMORY * WORKERS * WORKER_BYTES // (4 * FEATURES) // (20 if options.quick else 1)
    runs = {}
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (most // 10, most):
            path = Path(options.data or scratch) / f"memory-{rows}.zarr"
            if not path.exists():
                write_store(path, rows)
            runs[rows] = measure(path)

    header = ["rows", "store / workers' memory", "passes", "gap", "driver's peak, MB"]
    header += ["largest worker's peak, MB", "killed", "paused", "spills"]
    lines = [
        [
            *(rows, 4 * FEATURES * rows / (WORKERS * WORKER_BYTES), run["passes"], run["gap"]),
            *(round(run[peak] / 1e6) for peak in ("peak", "worker peak")),
            *(run["killed"], run["paused"], run["spills"]),
        ]
        for rows, run in runs.items()
    ]
    publish("memory", table(header, lines), write=options.write)
    if not options.untimed:
        small, large = (run["seconds"] for run in runs.values())
        growth = f"The fits took {small:.1f} s and {large:.1f} s on {machine()}: "
        growth += f"{large / small:.1f} times as long for ten times the rows."
        publish("memory-growth", growth, write=options.write)
    if any(run["killed"] or run["paused"] or run["spills"] for run in runs.values()):
        raise SystemExit("a worker ran short of memory")


if __name__ == "__main__":
    main()
