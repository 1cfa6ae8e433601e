"""Rounds on this process's own threads."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

from dtrace._engine.cache import ChunkCache, default_budget
from dtrace._engine.execution.collection import compute_together, persisted, share_work
from dtrace._engine.execution.placement import split
from dtrace._engine.execution.sweep import Sweeper, Swept
from dtrace._engine.settings import Settings
from dtrace._engine.threads import local_pool


class LocalBackend:
    """Gives each thread a lasting share of the chunks."""

    processes = 1
    memory = math.inf
    round_seconds = 0.0

    def __init__(self, parts: Sequence[Any], settings: Settings) -> None:
        self._pool = local_pool()
        self.threads = self._pool.threads
        parts = list(parts)
        budget = settings.cache_bytes
        if budget is None:
            largest = max((part.nbytes for part in parts), default=0)
            budget = default_budget(math.inf, min(self.threads, len(parts)), largest)
        if not persisted(parts) and share_work(parts):
            parts = _untangled(parts, budget)
        self._parts = parts
        self._shares = split(parts, self.threads)
        self._sweeper = Sweeper(ChunkCache(budget), None, settings.read_retries)

    def keep_on_one(self, on_one: bool) -> None:
        """There is only one."""

    def prepare(self, fn: Callable[[Any], Any]) -> None:
        old = self._sweeper
        old.cache.keep_only()
        self._sweeper = Sweeper(ChunkCache(old.cache.budget), fn, old.retries)

    def map_reduce(
        self, mapper: Callable[..., Any], combine: Callable[..., Any], name: str, features: bool
    ) -> Swept:
        return self._sweeper.sweep_all(self._pool, mapper, combine, self._shares, features)

    def map_rows(self, fn: Callable[[Any], Any], name: str) -> Iterator[Any]:
        def apply(part: Any) -> Any:
            return fn(self._sweeper.load(part))

        if len(self._shares) == 1:
            yield from map(apply, self._parts)
            return
        in_flight: deque[Future[Any]] = deque()
        try:
            for part in self._parts:
                in_flight.append(self._pool.submit(apply, part))
                if len(in_flight) > self.threads:
                    yield in_flight.popleft().result()
            while in_flight:
                yield in_flight.popleft().result()
        finally:
            for future in in_flight:
                future.cancel()

    def close(self) -> None:
        self._sweeper.cache.keep_only()


def _untangled(parts: list[Any], budget: int) -> list[Any]:
    if 2 * sum(part.nbytes for part in parts) <= budget:  # A block, and the chunk made from it.
        return compute_together(parts)
    warnings.warn(
        "This Dask collection does not fit in memory and its chunks share work, such as a column "
        "mean, that is repeated for each of them. Compute the shared part first, or write the "
        "collection to zarr.",
        stacklevel=2,
    )
    return parts
