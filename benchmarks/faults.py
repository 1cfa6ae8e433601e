"""Small fits among kills, busy workers and storage errors, each judged independently."""

import argparse
import itertools
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from distributed import Client

import dtrace
from benchmarks.harness import publish, table
from benchmarks.judge import certify
from benchmarks.processes import DiesAtTask, Processes
from benchmarks.storage import serving

TOL = 1e-4
WORKERS = 3
PATIENCE_SECONDS = 300
FAILED_REQUESTS = 0.03
# A fit spends much of its time waiting for a timeout, so a few overlap.
AT_ONCE = 3
TIGHT_TOL = 1e-7


class Route(NamedTuple):
    """A worker lives for fewer than `life` tasks or rounds."""

    parameters: dict[str, Any]
    life: int
    as_if_large: bool = False


PLAIN = Route({}, 20)
ROUTES = {
    "trace norm, default solver": PLAIN,
    "the same, with its samples on the workers": Route({}, 100, as_if_large=True),
    "trace norm, dual solver": Route({"solver": "dual"}, 100),
    "ridge, dual solver": Route({"solver": "dual", "penalty": "l2", "alpha": 0.01}, 100),
}


def make_problem(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian classes whose means span three directions, sorted by label as stores often are."""
    features, classes = rng.integers(8, 25), rng.integers(3, 9)
    y = np.sort(rng.integers(classes, size=rows))
    means = rng.normal(size=(classes, 3)) @ rng.normal(size=(3, features)) / np.sqrt(features)
    X = means[y] + rng.normal(size=(rows, features))
    return X.astype(rng.choice(["float32", "float64"])), y


@contextmanager
def sketches_on_workers() -> Iterator[None]:
    """Have a small fit do as a large one does, and not fetch its sketches to the driver."""
    with (
        patch("dtrace._risks.source.COMPILED_SCORES", 0),
        patch("dtrace._risks.sketch.sketcher.PRODUCTS_A_SECOND", 1),
    ):
        yield


@contextmanager
def guesses_on_workers() -> Iterator[None]:
    """The same for the sample of its first guess."""
    with patch.multiple(
        "dtrace._risks.statistics.guessing", PRODUCTS_A_SECOND=1, LEAST_BLOCK_ROWS=1
    ):
        yield


def drive(address: str, folder: Path, url: str | None = None, route: Route = PLAIN) -> None:
    with Client(address) as client, ExitStack() as stack:
        if route.as_if_large:
            stack.enter_context(sketches_on_workers())
            stack.enter_context(guesses_on_workers())
        model = dtrace.LogisticRegression(tol=TOL, client=client, checkpoint=folder / "checkpoint")
        model.set_params(**route.parameters).fit(dtrace.open_dataset(url or folder / "store")).save(
            folder / "model"
        )


def progress(checkpoint: Path) -> int:
    """A value that changes whenever a fit writes to its checkpoint."""
    return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0


def is_under_way(checkpoint: Path) -> bool:
    """Whether the checkpoint holds a solver's state, and not only a description of the job."""
    try:
        with np.load(checkpoint / "state.npz") as state:
            return len(state.files) > 3
    except FileNotFoundError:
        return False


def fit_under_fire(folder: Path, rng: np.random.Generator, route: Route) -> Counter[str]:
    """Run a fit to its end, and count the faults that landed before that.

    A worker dies as it starts a random one of its tasks, which reaches every phase. Other blows
    fall at a random time after the fit has made some progress: a worker or the driver is killed,
    or a worker is given a task that outlasts the fit. The store's server fails at random.
    """
    faults: Counter[str] = Counter()
    further = rng.choice(["driver", "worker"], rng.integers(3))
    blows = list(rng.permutation(["driver", "busy", *further]))
    [luck] = rng.spawn(1)

    def fail(request: object) -> int | None:
        if luck.random() >= FAILED_REQUESTS:
            return None
        faults["storage"] += 1
        return int(luck.choice([500, 503]))

    with serving(folder, fail) as url, Processes() as cluster:
        job = drive, cluster.scheduler.address, folder, f"{url}/store", route

        def hire():
            life = rng.integers(1, route.life)
            return cluster.add_worker(plugins=[DiesAtTask(count=life)])

        workers = [hire() for _ in range(WORKERS)]
        driver = cluster.start(*job)
        seen, writes_to_go = 0, rng.integers(1, 5)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while driver.is_alive() and time.monotonic() < deadline:
            time.sleep(0.01)
            for place, worker in enumerate(workers):
                if not worker.process.is_alive():
                    faults["worker"] += 1
                    workers[place] = hire()
            if (now := progress(folder / "checkpoint")) != seen:
                seen, writes_to_go = now, writes_to_go - 1
            if blows and writes_to_go <= 0:
                writes_to_go = rng.integers(1, 5)
                time.sleep(rng.uniform(0, 0.05))
                blow, victim = blows.pop(), workers[rng.integers(WORKERS)]
                if blow == "worker":
                    victim.kill()
                elif blow == "busy":
                    task = time.sleep, 2 * PATIENCE_SECONDS
                    other_work = cluster.client.submit(*task, workers=[victim.address])  # noqa: F841
                    faults["busy"] += 1
                elif not (folder / "model").exists():
                    driver.kill()
                    driver.join()
                    faults["driver"] += 1
                    driver = cluster.start(*job)
    return faults


def trial(seed: int, route: Route = PLAIN) -> tuple[Counter[str], float]:
    """The faults, and the judge's gap, which is infinite if the fit left no model."""
    rng = np.random.default_rng(seed)
    X, y = make_problem(rng, rng.integers(2_000, 8_000))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        dtrace.write_dataset(folder / "store", X, y, chunk_rows=int(rng.integers(200, 700)))
        faults = fit_under_fire(folder, rng, route)
        if not (folder / "model").exists():
            return faults, np.inf
        model = dtrace.load(folder / "model")
    assert route.parameters.get("solver", model.result_.solver) == model.result_.solver
    return faults, judged_gap(X, y, model)


def judged_gap(X: np.ndarray, y: np.ndarray, model: Any) -> float:
    """The judge takes its lower bound from the model, or from a tighter fit if that is higher.

    The dual solver's certificate rests on dual variables, which a model does not keep.
    """
    tight = dtrace.LogisticRegression(
        penalty=model.penalty, alpha=model.alpha_, tol=TIGHT_TOL, client="threads"
    ).fit(X.astype(float), y)
    verdicts = [
        certify(X, y, each.coef_, each.intercept_, model.alpha_, ridge=model.penalty == "l2")
        for each in (model, tight)
    ]
    return 1 - max(objective * (1 - gap) for objective, gap in verdicts) / verdicts[0][0]


def summary(trials: list[tuple[Counter[str], float]]) -> dict[str, Any]:
    total = sum((faults for faults, _ in trials), Counter())
    return {
        "fits": len(trials),
        "workers killed": total["worker"],
        "drivers killed": total["driver"],
        "workers made busy": total["busy"],
        "requests failed": total["storage"],
        "certified optima": sum(gap <= TOL for _, gap in trials),
        "largest gap": max(gap for _, gap in trials),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=15, help="how many fits on each route")
    parser.add_argument("--quick", action="store_true", help="one fit on each route")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    rows, count = [], 1 if options.quick else options.fits
    with ThreadPoolExecutor(AT_ONCE) as pool:
        seeds = itertools.count()
        started = {
            name: [pool.submit(trial, next(seeds), route) for _ in range(count)]
            for name, route in ROUTES.items()
        }
        for name, trials in started.items():
            rows.append({"route": name} | summary([each.result() for each in trials]))
            print(rows[-1], flush=True)
    text = table(list(rows[0]), [list(row.values()) for row in rows])
    publish("faults", text, write=options.write)
    if any(row["certified optima"] < count for row in rows):
        raise SystemExit("some fits were not certified")


if __name__ == "__main__":
    main()
