"""Mappers that see all of a process's chunks at once, and keep things beside them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from dtrace._engine.cache import ChunkCache
from dtrace._engine.threads import Pool

T = TypeVar("T")


@dataclass(frozen=True)
class Process:
    """`chunks` begin at the rows `starts`. It is None unless they are all in the cache.

    What is kept counts against the cache's budget, and is dropped before any chunk is.
    """

    starts: tuple[int, ...]
    chunks: list[Any] | None
    _cache: ChunkCache
    _pool: Pool

    @property
    def threads(self) -> int:
        return self._pool.threads

    def map(self, fn: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        items = list(items)
        if len(items) == 1:
            return [fn(items[0])]
        return [future.result() for future in [self._pool.submit(fn, item) for item in items]]

    def keep(self, key: tuple[Hashable, ...], value: Any) -> bool:
        """Whether there was room for the value's `nbytes`."""
        self._cache.offer(key, value)
        if self._cache.get(key) is None:
            self.drop(lambda other: other == key)
        return self._cache.get(key) is not None

    def kept(self, key: tuple[Hashable, ...]) -> Any:
        return self._cache.get(key)

    def drop(self, is_stale: Callable[[tuple[Hashable, ...]], bool]) -> None:
        self._cache.drop(lambda key: isinstance(key, tuple) and is_stale(key))


@dataclass(frozen=True)
class PerProcess:
    """A mapper that runs once in each process, and shares out its work among the threads itself."""

    fn: Callable[[Process], Any]

    def over(self, parts: list[Any], cache: ChunkCache, pool: Pool, chunks: Iterable[Any]) -> Any:
        starts, held = tuple(part.start for part in parts), []
        for start, chunk in zip(starts, chunks, strict=True):
            if cache.get(start) is None:
                return self.fn(Process(starts, None, cache, pool))
            held.append(chunk)
        return self.fn(Process(starts, held, cache, pool))
