"""Reading chunks: patiently when storage falters, and one ahead of the computation."""

import logging
import random
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

logger = logging.getLogger(__name__)

_FIRST_DELAY = 0.25
_LONGEST_DELAY = 30.0
# Its own generator, so as not to disturb a seeded `random`.
_jitter = random.SystemRandom()


def with_retries(read: Callable[[], T], retries: int) -> T:
    """Call `read`, waiting twice as long after each OSError."""
    for attempt in range(retries):
        try:
            return read()
        except ValueError:  # A store that is absent raises an error of both kinds.
            raise
        except OSError as error:
            # Jitter keeps the workers of a throttled store from coming back all at once.
            delay = min(_FIRST_DELAY * 2**attempt, _LONGEST_DELAY) * _jitter.uniform(0.75, 1.25)
            logger.warning("A read failed (%s); trying again in %.1f s", error, delay)
            time.sleep(delay)
    return read()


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
