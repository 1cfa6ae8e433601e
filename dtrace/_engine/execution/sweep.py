"""What a task does, wherever it runs: feed its chunks to a mapper, or add up partial results."""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

from dask.sizeof import sizeof

from dtrace._data.retrying import with_retries
from dtrace._engine.cache import ChunkCache
from dtrace._engine.execution.process import PerProcess
from dtrace._engine.execution.reading import read_ahead
from dtrace._engine.threads import Pool


@dataclass(frozen=True)
class BadRow:
    """An error about a row, carried as a result so that the first in the data can be chosen."""

    row: int
    error: ValueError


@dataclass(frozen=True)
class Swept:
    """A mapper's result or a `BadRow`, with whether all the chunks behind it are in a cache.

    `seconds` is added up over the threads.
    """

    value: Any
    is_resident: bool
    seconds: float

    def __sizeof__(self) -> int:
        return sizeof(self.value)


@dataclass(frozen=True)
class Sweeper:
    """One fit's access to its chunks in one process."""

    cache: ChunkCache
    prepare: Callable[[Any], Any] | None
    retries: int

    def sweep_all(
        self,
        pool: Pool,
        mapper: Callable[[Any], Any] | PerProcess,
        combine: Callable[[Any, Any], Any],
        shares: Sequence[Sequence[Any]],
        features: bool,
        abandoned: Callable[[], bool] = lambda: False,
    ) -> Swept:
        """Sweep each share on a thread of the pool, and combine the results in order."""
        if isinstance(mapper, PerProcess):
            parts = [part for share in shares for part in share]
            return self.sweep(partial(mapper.over, parts, self.cache, pool), parts, True, abandoned)
        if len(shares) == 1:
            return self.sweep(mapper, shares[0], features, abandoned)
        over = threading.Event()
        futures = [
            pool.submit(self.sweep, mapper, share, features, lambda: over.is_set() or abandoned())
            for share in shares
        ]
        try:
            done = wait(futures, return_when=FIRST_EXCEPTION).done
            return fold(combine, *[future.result() for future in futures if future in done])
        finally:
            over.set()  # After an error or Ctrl-C, the other threads stop at their next chunk.

    def sweep(
        self,
        mapper: Callable[[Any], Any],
        parts: Sequence[Any],
        features: bool,
        abandoned: Callable[[], bool],
    ) -> Swept:
        """The mapper's result over `parts`, which are in row order, or their first `BadRow`."""
        started = time.perf_counter()
        source = self._prepared(parts) if features else self._targets(parts)

        def chunks() -> Generator[Any, None, None]:
            for chunk in source:
                if abandoned():
                    raise CancelledError
                yield chunk

        try:
            with closing(source):
                value = mapper(chunks())
        except ValueError as error:
            if (row := getattr(error, "row", None)) is None:
                raise
            # The traceback would keep the cache alive until some garbage collection.
            value = BadRow(row, error.with_traceback(None))
        is_resident = all(self.cache.get(part.start) is not None for part in parts)
        return Swept(value, is_resident, time.perf_counter() - started)

    def load(self, part: Any, features: bool = True) -> Any:
        return with_retries(lambda: part.load(features=features), self.retries)

    def _targets(self, parts: Sequence[Any]) -> Generator[Any, None, None]:
        return (self.load(part, features=False) for part in parts)

    def _prepared(self, parts: Sequence[Any]) -> Generator[Any, None, None]:
        self.cache.make_room()
        kept = [self.cache.get(part.start) for part in parts]
        missing = [part for part, chunk in zip(parts, kept, strict=True) if chunk is None]
        with closing(read_ahead(self.load, missing)) as loaded:
            for part, chunk in zip(parts, kept, strict=True):
                if chunk is None:
                    chunk = next(loaded) if self.prepare is None else self.prepare(next(loaded))
                    if hasattr(chunk, "nbytes"):
                        self.cache.offer(part.start, chunk)
                yield chunk


def fold(combine: Callable[[Any, Any], Any], *results: Swept) -> Swept:
    """Combine results from left to right, unless there is a `BadRow` among them."""
    values = [result.value for result in results]
    bad = [value for value in values if isinstance(value, BadRow)]
    total = min(bad, key=lambda value: value.row) if bad else reduce(combine, values)
    is_resident = all(result.is_resident for result in results)
    return Swept(total, is_resident, sum(result.seconds for result in results))
