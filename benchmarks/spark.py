"""Multinomial ridge on two cores: two Dask workers against Spark MLlib with a native BLAS.

Each side is timed to its first point within 1e-3 of the objective that dtrace certifies.
"""

import argparse
import os
import re
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from threading import Timer
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import dtrace
from benchmarks import scaling
from benchmarks.harness import HERE, machine, publish, table
from benchmarks.real.races import RIDGE_ERROR
from benchmarks.real.tables import Amount, ratio

NAMES = ["intents", "clinc", "cifar"]
CORES, CAP = 2, 60.0


class Arrival(NamedTuple):
    """`error` is the last objective's relative distance from the optimum."""

    seconds: Amount
    iterations: int
    error: float
    version: str


def for_spark(X: Any, y: np.ndarray, folder: Path) -> Path:
    if scipy.sparse.issparse(X):
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        dump_svmlight_file(X, y, str(file := folder / "rows.svm"), zero_based=False)
    else:
        x = pyarrow.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])
        columns = pyarrow.table({"label": y.astype(float), "x": x})
        pyarrow.parquet.write_table(columns, file := folder / "rows.parquet", row_group_size=2_000)
    return file


def follow(command: list[Any], scratch: Path, best: float, cap: float) -> Arrival:
    """Read Spark's log as it is written, and end the fit when it arrives or its time is up."""
    settings = {"TMPDIR": str(scratch), "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    settings["PATH"] = f"{Path(command[0]).parent}{os.pathsep}{os.environ['PATH']}"
    process = subprocess.Popen(
        [str(each) for each in command],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | settings,
        start_new_session=True,
    )

    def stop() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer, errors = Timer(cap, stop), []
    try:
        version = next((line[6:].strip() for line in process.stdout if line[:6] == "ready "), None)
        started = time.perf_counter()
        timer.start()
        for line in process.stdout:
            if found := re.search(r"Val and Grad Norm: (\S+)", line):
                errors.append(float(found[1]) / best - 1)
                if errors[-1] <= RIDGE_ERROR:
                    break
        seconds = time.perf_counter() - started
    finally:
        timer.cancel()
        stop()
        process.wait()
    if not errors or (errors[-1] > RIDGE_ERROR and seconds < cap):
        raise SystemExit("Spark ended before it had arrived")
    return Arrival(Amount(seconds, errors[-1] <= RIDGE_ERROR), len(errors), errors[-1], version)


def race(name: str, options: argparse.Namespace, scratch: Path) -> tuple[list[Any], str]:
    X, y, settings = scaling.load(name, options.data, 0.1 if options.quick else 1)
    store = dtrace.write_dataset(scratch / "store", X, y, chunk_rows=-(-len(y) // scaling.CHUNKS))
    run = scaling.measure(store, settings, CORES)
    result, best = run.result, run.result.objective
    if not result.certified:
        raise SystemExit(f"dtrace did not certify {name}, so its optimum is unknown")
    first = next(each for each in result.history if each.objective <= best * (1 + RIDGE_ERROR))
    ours = Amount(run.seconds - (result.history[-1].seconds - first.seconds))

    command = [options.python.absolute(), HERE / "spark_fit.py", for_spark(X, y, scratch)]
    command += [X.shape[1], settings["alpha"], CORES, options.blas.resolve()]
    theirs = follow(command, scratch, best, options.cap)
    row = [f"`{name}`", str(ours), first.passes, str(theirs.seconds), theirs.iterations]
    return [*row, f"{theirs.error:.1e}", ratio(theirs.seconds, ours)], theirs.version


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=f"by default {', '.join(NAMES)}")
    parser.add_argument("--data", type=Path, required=True, help="the folder of .npz files")
    parser.add_argument("--python", type=Path, required=True, help="a Python that has pyspark")
    parser.add_argument("--blas", type=Path, required=True, help="a library such as libopenblas.so")
    parser.add_argument("--cap", type=float, default=CAP, help="the most seconds of Spark's fit")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])  # Both sides inherit it.

    rows = []
    for name in options.names:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            row, version = race(name, options, Path(scratch))
        print(*row, flush=True)
        rows.append(row)
    header = ["problem", "dtrace, s", "passes", "Spark, s", "iterations", "its error"]
    text = f"{table([*header, 'times as fast'], rows)}\n\n{version}, on {machine()}."
    publish("spark", text, write=options.write)


if __name__ == "__main__":
    main()
