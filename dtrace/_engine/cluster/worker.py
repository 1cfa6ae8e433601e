"""What runs on a cluster's workers.

All that a fit keeps on a worker is the result of a task. Dask therefore frees it when the driver
lets go or dies, and nothing has to be cleaned up by hand.
"""

import math
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from types import MethodType
from typing import Any

from distributed import get_worker

from dtrace._engine.cache import ChunkCache, default_budget
from dtrace._engine.cluster import relay
from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.cluster.plugin import WorkerInfo
from dtrace._engine.execution.allocator import reusing_memory
from dtrace._engine.execution.collection import ComputedPart
from dtrace._engine.execution.placement import split
from dtrace._engine.execution.sweep import Sweeper, Swept
from dtrace._engine.settings import Settings
from dtrace._engine.threads import Pool, blas
from dtrace._internals import add_handler, cancellation


@dataclass(frozen=True)
class _Cached:
    """Stands for a part whose chunk is in the cache."""

    start: int
    kind = "memory"

    def load(self, features: bool) -> Any:
        raise LookupError(f"the chunk at row {self.start} has made way for another fit's")


class WorkerCache:
    """One fit's prepared chunks on one worker. If Dask spills or moves it, it arrives empty.

    `conductor` is the thread that does, for a direct round, what a task's thread would.
    """

    def __init__(
        self, prepare: Pickled, info: WorkerInfo, settings: Settings, chunk_bytes: int
    ) -> None:
        self._arguments = prepare, info, settings, chunk_bytes
        self._host_share = info.host_share
        self.pool = Pool(info.threads)
        self.conductor = Pool(1)
        self._last: tuple[int, list[list[_Cached]]] | None = None
        self._lock = threading.Lock()
        self._sweeper: Sweeper | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerCache, self._arguments

    def sweeper(self) -> Sweeper:
        with self._lock:
            if self._sweeper is None:
                prepare, info, settings, chunk_bytes = self._arguments
                fn = prepare.contents  # First, so that the budget allows for what it imports.
                if (budget := settings.cache_bytes) is None:
                    budget = default_budget(
                        info.memory_limit, info.threads, chunk_bytes, self._host_share
                    )
                self._sweeper = Sweeper(ChunkCache(budget), fn, settings.read_retries)
                held = ExitStack()
                held.enter_context(reusing_memory())
                # The traceback of a read that was tried again may still refer to the chunks.
                held.callback(self._sweeper.cache.close)
                weakref.finalize(self, held.close)
            return self._sweeper

    def share_host(self, host_share: float) -> None:
        """Without a limit of its own, make room for workers that have joined on this machine."""
        _, info, settings, _ = self._arguments
        with self._lock:
            is_shared = settings.cache_bytes is None and math.isinf(info.memory_limit)
            if is_shared and host_share < self._host_share:
                if self._sweeper is not None:
                    cache = self._sweeper.cache
                    cache.budget = int(cache.budget * host_share / self._host_share)
                self._host_share = host_share

    def remember(self, serial: int, runs: list[list[Any]]) -> None:
        """Note which thread swept which chunks, without keeping their parts' rows alive."""
        self._last = serial, [[_Cached(part.start) for part in run] for run in runs]

    def sweep_again(self, request: relay.Request, is_abandoned: Callable[[], bool]) -> Swept | None:
        serial, runs = self._last or (None, [])
        if serial != request.serial:
            return None
        functions = request.mapper.contents, request.combine.contents
        with blas.limited(1):
            return self.sweeper().sweep_all(self.pool, *functions, runs, True, is_abandoned)

    def clear(self) -> None:
        with self._lock:
            if self._sweeper is not None:
                self._sweeper.cache.close()
                self._sweeper = None


@dataclass(frozen=True)
class Share:
    """What one task is to sweep. Parts go by their first rows.

    `serial` numbers the driver's attempts at rounds. `owned` is all that the worker still owns,
    and is given only when that has changed.
    """

    serial: int
    starts: tuple[int, ...]
    features: bool
    owned: frozenset[int] | None
    host_share: float


def sweep(
    cache: WorkerCache,
    share: Share,
    mapper: Pickled,
    combine: Pickled,
    batches: Sequence[Pickled],
    blocks: Sequence[Sequence[Any]],
) -> Swept | None:
    """Sweep a share on the worker's threads. `blocks` has its parts' inputs, if Dask made them."""
    by_start = {part.start: part for batch in batches for part in batch.contents}
    parts = _with_blocks([by_start[start] for start in share.starts], blocks)
    # First, since unpickling may use memory or load another BLAS.
    functions = mapper.contents, combine.contents
    cache.share_host(share.host_share)
    sweeper = cache.sweeper()
    if share.owned is not None:
        sweeper.cache.keep_only(share.owned)
    worker = get_worker()
    runs, is_cancelled = split(parts, cache.pool.threads), cancellation(worker)
    if share.features:
        cache.remember(share.serial, runs)
        add_handler(worker, relay.OPERATION, MethodType(relay.serve, worker))
    try:
        with blas.limited(1):
            return sweeper.sweep_all(cache.pool, *functions, runs, share.features, is_cancelled)
    except BaseException as error:
        if isinstance(error, CancelledError) and is_cancelled():
            return None  # Nobody will look, and the chunks may yet be needed.
        cache.clear()  # The traceback will keep the cache alive until some garbage collection.
        raise


def apply(fn: Pickled, batch: Pickled, blocks: Sequence[Sequence[Any]], retries: int) -> Swept:
    """`fn` of the rows of the batch's only part."""
    mapper = partial(_on_only_chunk, fn.contents)
    parts = _with_blocks(batch.contents, blocks)
    with blas.limited(1):
        return Sweeper(ChunkCache(0), None, retries).sweep(mapper, parts, True, lambda: False)


def _on_only_chunk(fn: Callable[[Any], Any], chunks: Any) -> Any:
    return fn(next(chunks))


def _with_blocks(parts: list[Any], blocks: Sequence[Sequence[Any]]) -> list[Any]:
    return [ComputedPart(*pair) for pair in zip(parts, blocks, strict=True)] if blocks else parts
