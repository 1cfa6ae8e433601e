"""Reading chunks one ahead of the computation."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def read_ahead(load: Callable[[Any], T], parts: Sequence[Any]) -> Generator[T, None, None]:
    """`map(load, parts)`, with the next part loading while the caller works on this one."""
    if len(parts) < 2 or parts[0].kind == "memory":
        yield from map(load, parts)
        return
    reader = ThreadPoolExecutor(1, "dtrace-read")
    try:
        pending = reader.submit(load, parts[0])
        for part in parts[1:]:
            ready, pending = pending.result(), reader.submit(load, part)
            yield ready
        yield pending.result()
    finally:
        reader.shutdown(wait=False, cancel_futures=True)
