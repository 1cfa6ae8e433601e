"""What a task does, wherever it runs: feed its chunks to a mapper, or add up partial results."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from typing import Any

from dtrace._engine.cache import ChunkCache
from dtrace._engine.reading import read_ahead, with_retries


@dataclass(frozen=True)
class BadRow:
    """An error about a row, carried as a result so that the first in the data can be chosen."""

    row: int
    error: ValueError


@dataclass(frozen=True)
class Swept:
    """A mapper's result or a `BadRow`, and whether all the chunks behind it are in a cache."""

    value: Any
    is_resident: bool


@dataclass(frozen=True)
class Sweeper:
    """One fit's access to its chunks in one process."""

    cache: ChunkCache
    prepare: Callable[[Any], Any] | None
    retries: int

    def sweep(
        self,
        mapper: Callable[[Any], Any],
        parts: Sequence[Any],
        features: bool,
        abandoned: Callable[[], bool],
    ) -> Swept:
        """The mapper's result over `parts`, which are in row order, or their first `BadRow`."""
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
            value = BadRow(row, error)
        return Swept(value, all(self.cache.get(part.start) is not None for part in parts))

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
    return Swept(total, all(result.is_resident for result in results))
