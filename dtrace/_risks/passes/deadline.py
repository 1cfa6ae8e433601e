"""When a job must end with the best model so far: after `max_time`, or sooner if interrupted."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any

_interruption: ContextVar[Event | None] = ContextVar("brings deadlines forward", default=None)


class Deadline:
    """`has_struck` says whether `is_up` has said yes, and so whether any work was cut short.

    A job that ends just late, without having asked, is whole.
    """

    def __init__(self, seconds: float | None = None) -> None:
        self.has_struck = False
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)
        self._interruption = _interruption.get() or Event()

    @property
    def is_interrupted(self) -> bool:
        return self._interruption.is_set()

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.is_interrupted else max(self._end - time.monotonic(), 0.0)

    def is_up(self) -> bool:
        """Ask only with work left to do: after a yes, the job counts as cut short."""
        self.has_struck = self.has_struck or not self.seconds_left
        return self.has_struck

    def __reduce__(self) -> tuple[Any, ...]:
        """Another machine has another clock, so it is told the time left."""
        return Deadline, (self.seconds_left,)


@contextmanager
def interruptible() -> Iterator[Event]:
    """Setting this event brings forward to now the deadline of each job that begins within."""
    token = _interruption.set(event := Event())
    try:
        yield event
    finally:
        _interruption.reset(token)
