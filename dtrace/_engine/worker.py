"""What runs on a cluster's workers.

All that a fit keeps on a worker is the result of a task. Dask therefore frees it when the driver
lets go or dies, and nothing has to be cleaned up by hand.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from distributed.worker import get_worker, thread_state

from dtrace._engine.allocator import reusing_memory
from dtrace._engine.cache import ChunkCache, default_budget
from dtrace._engine.graphs import ComputedPart
from dtrace._engine.parcel import Parcel
from dtrace._engine.reading import with_retries
from dtrace._engine.settings import Settings
from dtrace._engine.sweep import Sweeper, fold
from dtrace._engine.threads import serial_blas


class Site:
    """One fit's cache on one worker. If Dask spills or moves it, it arrives empty."""

    def __init__(self, settings: Settings, chunk_bytes: int, objection: str | None) -> None:
        self.settings = settings
        self.objection = objection
        self._chunk_bytes = chunk_bytes
        self._lock = threading.Lock()
        self._stage = -1
        self._sweeper = Sweeper(ChunkCache(0), None, settings.read_retries)

    def __reduce__(self) -> tuple[Any, ...]:
        return Site, (self.settings, self._chunk_bytes, self.objection)

    def budget(self) -> int:
        if self.settings.cache_bytes is not None:
            return self.settings.cache_bytes
        worker = get_worker()
        limit = worker.memory_manager.memory_limit
        return default_budget(limit, worker.state.nthreads, self._chunk_bytes)

    def sweeper(self, stage: int, prepare: Parcel) -> Sweeper:
        """The sweeper for the driver's `stage`-th way of preparing chunks."""
        with self._lock:
            if stage > self._stage:
                self._sweeper.cache.keep_only()
                fn = prepare.contents  # First, so that the budget allows for what it imports.
                self._sweeper = Sweeper(ChunkCache(self.budget()), fn, self.settings.read_retries)
                self._stage = stage
            return self._sweeper

    def clear(self) -> None:
        """Free the chunks now, and keep none of those that running tasks still offer."""
        with self._lock:
            self._sweeper.cache.budget = 0
            self._sweeper.cache.keep_only()
            self._stage = -1


@dataclass(frozen=True)
class Order:
    """What one task is to sweep. Parts go by their first rows.

    `owned` is all that the worker still owns, and is given only when that has changed.
    """

    starts: np.ndarray
    features: bool
    stage: int
    owned: np.ndarray | None


@dataclass(frozen=True)
class ComputedLot:
    """Stands in for a `Parcel` of parts."""

    contents: list[ComputedPart]

    def __sizeof__(self) -> int:
        return sum(sizeof(block) for part in self.contents for block in part.blocks)


def open_site(witness: Parcel, settings: Settings, chunk_bytes: int) -> Site:
    return Site(settings, chunk_bytes, _objection(witness, settings.read_retries))


def describe(site: Site) -> tuple[int, float, str | None]:
    """The cache's budget, the worker's memory limit, and any reason not to use the worker."""
    return site.budget(), get_worker().memory_manager.memory_limit or math.inf, site.objection


def bind(parts: Parcel, *blocks: list[Any]) -> ComputedLot:
    pairs = zip(parts.contents, blocks, strict=True)
    return ComputedLot([ComputedPart(part, tuple(own)) for part, own in pairs])


def sweep(site: Site, order: Order, prepare: Parcel, mapper: Parcel, *lots: Parcel) -> Any:
    parts = {part.start: part for lot in lots for part in lot.contents}
    function = mapper.contents  # First, since unpickling may use memory or load another BLAS.
    sweeper = site.sweeper(order.stage, prepare)
    if order.owned is not None:
        sweeper.cache.keep_only(frozenset(order.owned.tolist()))
    share = [parts[start] for start in order.starts.tolist()]
    try:
        with serial_blas, reusing_memory():
            return sweeper.sweep(function, share, order.features, _abandonment())
    except BaseException:
        site.clear()  # The traceback will keep the site alive until some garbage collection.
        raise


def reduce(combine: Parcel, *results: Any) -> Any:
    with serial_blas:
        return fold(combine.contents, *results)


def apply(site: Site, fn: Parcel, lot: Parcel) -> Any:
    sweeper = Sweeper(ChunkCache(0), None, site.settings.read_retries)
    mapper = partial(_on_only_chunk, fn.contents)
    with serial_blas:
        return sweeper.sweep(mapper, lot.contents, True, _abandonment()).value


def _on_only_chunk(fn: Callable[[Any], Any], chunks: Any) -> Any:
    return fn(next(chunks))


def _objection(witness: Parcel, retries: int) -> str | None:
    """Why this worker must not read the store, if there is a reason."""
    try:
        if (store := witness.contents) is None:
            return None
        if with_retries(store.observe, retries) != store.expected:
            return "sees different data at the path of {store}"
    except (OSError, ValueError, ImportError) as error:
        return f"cannot see {{store}} ({error})"
    return None


def _abandonment() -> Callable[[], bool]:
    """A test of whether the running task is still wanted. Dask cannot interrupt it."""
    task = get_worker().state.tasks.get(thread_state.key)
    return lambda: task is not None and task.state == "cancelled"
