"""How close fits and passes come to what the machine allows, and how they scale."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
from sklearn.datasets import load_iris
from threadpoolctl import threadpool_limits

import dtrace
from benchmarks import workloads
from benchmarks.harness import machine, publish, table
from benchmarks.running import capped_fit, in_new_process, on_cluster
from dtrace._engine import local_map, local_threads
from dtrace._risks import Point
from dtrace.datasets import make_embeddings
from dtrace.penalties import Trace

Row = list[Any]


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def bare_pass(X: np.ndarray, K: int) -> float:
    """X W and X'R in float32 and nothing else: the better of threaded BLAS and threaded blocks."""
    W, threads = np.ones((X.shape[1], K), np.float32), local_threads()

    def sweep(rows: int, first: int = 0, stride: int = 1) -> None:
        for start in range(first * rows, len(X), stride * rows):
            block = X[start : start + rows]
            block.T @ (block @ W)

    by_blas = fastest(lambda: sweep(2**15), 2)
    with threadpool_limits(1):
        by_blocks = fastest(
            lambda: local_map(lambda i: sweep(2**11, i, threads), range(threads)), 2
        )
    return min(by_blas, by_blocks)


@contextmanager
def gradient_pass(*data: Any) -> Iterator[tuple[Callable[[], object], Any]]:
    """A pass at a W of full rank, which gains nothing from factors, and the engine that runs it."""
    X, y = (*data, None)[:2]
    with dtrace.LogisticRegression()._training(X, y, None, None, [Trace()]) as training:
        training.begin({})
        risk = training.source.risk()
        point = Point(np.random.default_rng(0).standard_normal(risk.shape), np.zeros(risk.shape[1]))
        yield lambda: risk.evaluate(point), training.engine


def passes(name: str, X: np.ndarray, y: np.ndarray, bare: float) -> Row:
    with gradient_pass(X, y) as (run, _):
        return _ratio(
            f"a gradient pass over cached chunks of `{name}`", fastest(run, 2), "a bare pass", bare
        )


def streaming(store: Path) -> Row:
    dataset = dtrace.open_dataset(store)
    with gradient_pass(dataset) as (run, _):
        computing = fastest(run)
    with dask.config.set({"dtrace.cache-bytes": 0}), gradient_pass(dataset) as (run, engine):
        both = fastest(run)
        reading = fastest(
            lambda: engine.map_reduce(lambda chunks: sum(1 for _ in chunks), max, name="read")
        )
    longer = "reading alone" if reading > computing else "computing alone"
    return _ratio("a streamed pass of `tall`", both, longer, max(reading, computing))


def growth(quick: bool) -> Iterator[Row]:
    rows = 10_000 if quick else 150_000
    shapes = {"base": (64, 20), "features": (640, 20), "classes": (64, 200)}
    seconds = {
        name: capped_fit(
            dtrace.LogisticRegression(alpha_ratio=0.03), *make_embeddings(rows, *shape)
        )[2]
        for name, shape in shapes.items()
    }
    for name in ("features", "classes"):
        yield _ratio(f"ten times the {name}", seconds[name], f"{rows:,} x 64 x 20", seconds["base"])


def starting() -> Iterator[Row]:
    python, iris = [sys.executable, "-c", "import sklearn.linear_model"], load_iris(return_X_y=True)
    shell = [sys.executable, "-m", "dtrace", "--help"]
    ours, theirs = (
        fastest(lambda c=c: subprocess.run(c, check=True, capture_output=True))
        for c in (shell, python)
    )
    yield _ratio("`dtrace-learn --help`", ours, "importing scikit-learn", theirs)

    from sklearn.linear_model import LogisticRegression

    ours = fastest(lambda: dtrace.LogisticRegression().fit(*iris))
    theirs = fastest(lambda: LogisticRegression(max_iter=1_000).fit(*iris))
    yield _ratio("a fit on iris", ours, "scikit-learn's ridge fit", theirs)


def measure(options: argparse.Namespace, store: Path) -> Iterator[Row]:
    X, y, ratio = workloads.load("tall", options)
    dtrace.write_dataset(store, X, y)
    bare = bare_pass(X, y.max() + 1)
    dtrace.LogisticRegression().fit(np.eye(2), [0, 1])  # Imports are no part of a fit's time.
    whole = capped_fit(dtrace.LogisticRegression(alpha_ratio=ratio), X, y)[2]
    yield _ratio("a whole fit of `tall`", whole, "a bare pass", bare)
    yield passes("tall", X, y, bare)
    X, y, _ = workloads.load("tall-1000", options)
    yield passes("tall-1000", X, y, bare_pass(X, y.max() + 1))
    del X, y
    yield streaming(store)

    one, two = (
        on_cluster(store, {"alpha_ratio": ratio}, workers=count).seconds for count in (1, 2)
    )
    yield _ratio("`tall` on one worker", one, "on two", two)
    yield _ratio(
        "`tall` on two workers", two, "on local threads", in_new_process(_local, store, ratio)
    )
    yield from growth(options.quick)
    yield from starting()


def _local(store: Path, ratio: float) -> float:
    return capped_fit(dtrace.LogisticRegression(alpha_ratio=ratio), dtrace.open_dataset(store))[2]


def _ratio(what: str, seconds: float, against: str, reference: float) -> Row:
    row = [what, seconds, against, reference, seconds / reference]
    print(*row, sep="  ", flush=True)
    return row


def main() -> None:
    options = workloads.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = list(measure(options, Path(scratch) / "tall.zarr"))
    text = table(["what", "seconds", "against", "seconds", "ratio"], rows)
    publish("limits", f"{text}\n\nMeasured on {machine()}.", write=options.write)


if __name__ == "__main__":
    main()
