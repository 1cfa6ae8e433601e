"""One fit of a store on a new two-worker cluster, from a new driver, so that peaks are its own."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import dtrace
from dtrace._engine import connect, local_cluster
from dtrace._losses import Multinomial


@dataclass(frozen=True)
class Outcome:
    """`model` is None if the fit was stopped at its cap. `history` holds its certificates."""

    model: Any
    history: list[Any]
    seconds: float
    driver_bytes: int
    worker_bytes: int


class _Capped(Exception):
    pass


def peak_bytes() -> int:
    """Unlike `ru_maxrss`, this is not inherited from the parent process. Linux only."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def warm_up() -> None:
    """Imports are no part of a fit's time, and no peer is to meet BLAS's threads cold."""
    dtrace.LogisticRegression(client="threads").fit([[0.0], [1.0]], [0, 1])
    _import_dtrace()
    np.ones((1024, 1024), np.float32) @ np.ones((1024, 2048), np.float32)


def capped_fit(model: Any, *data: Any, cap: float = float("inf")) -> tuple[Any, Any, float]:
    """The fitted model or None, its records, and the time.

    A capped fit is charged only up to its last certificate, which it is known to have failed.
    """
    records = []

    def watch(record: Any, _: object) -> None:
        records.append(record)
        if record.seconds > cap and record.gap > model.tol:
            raise _Capped

    if cap < float("inf"):
        model._observer = watch
    started = time.perf_counter()
    with suppress(_Capped):
        model.fit(*data)
        vars(model).pop("_observer", None)
        return model, list(model.result_.history), time.perf_counter() - started
    return None, records, records[-1].seconds


def on_cluster(
    store: Path,
    parameters: dict[str, Any],
    cap: float = float("inf"),
    workers: int = 2,
    **options: Any,
) -> Outcome:
    # The driver starts first, or it would inherit the workers' thread and malloc settings.
    with (
        _new_process() as driver,
        local_cluster(workers, threads_per_worker=1, **options) as client,
    ):
        client.run(_import_dtrace)
        found = driver.submit(_drive, client.scheduler.address, store, parameters, cap).result()
        return Outcome(*found, max(client.run(peak_bytes).values()))


def in_new_process(fn: Callable[..., Any], *args: Any) -> Any:
    with _new_process() as pool:
        return pool.submit(fn, *args).result()


def _new_process() -> ProcessPoolExecutor:
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    pool.submit(warm_up).result()
    return pool


def _import_dtrace() -> None:
    """A cluster in use has done its imports."""
    import dtrace._estimators  # noqa: F401

    Multinomial().compiled().loops  # noqa: B018


def _drive(address: str, store: Path, parameters: dict[str, Any], cap: float) -> tuple[Any, ...]:
    with connect(address) as client:
        model = dtrace.LogisticRegression(client=client, **parameters)
        return *capped_fit(model, dtrace.open_dataset(store), cap=cap), peak_bytes()
