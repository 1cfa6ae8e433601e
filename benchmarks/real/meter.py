"""The CPU time and peak memory of the work that counts, and the cap on it. Linux only."""

import ctypes
import json
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

# A run that is past its cap has this share of it again to reach a point where it can be scored.
GRACE = 0.1


class Capped(Exception):
    """Ends a run at the first step that it reports after its cap."""


class Meter:
    """Writes each fact as a line of JSON at once, so that a killed run leaves what it knew.

    The kill is SIGPROF's default action, which compiled code cannot put off.
    """

    def __init__(self, log: TextIO, cap: float) -> None:
        self._log, self._cap = log, cap
        self._pauses, self._since = 1, 0.0
        self.seconds, self._base, self._peak = 0.0, 0, 0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Measure from zero. The memory held on entry, which includes the data, does not count."""
        ctypes.CDLL(None).malloc_trim(0)  # Or the fit would reuse what loading freed, unseen.
        self.seconds, self._base, self._peak = 0.0, _memory("VmRSS"), 0
        self.resume()
        try:
            yield
        finally:
            self.pause()

    def pause(self) -> None:
        self._pauses += 1
        if self._pauses == 1:
            self.seconds += time.process_time() - self._since
            signal.setitimer(signal.ITIMER_PROF, 0)
            self._peak = max(self._peak, _memory("VmHWM") - self._base)

    def resume(self) -> None:
        self._pauses -= 1
        if self._pauses == 0:
            Path("/proc/self/clear_refs").write_text("5")  # Resets VmHWM.
            left = (1 + GRACE) * self._cap - self.seconds
            signal.setitimer(signal.ITIMER_PROF, max(left, 1e-3))
            self._since = time.process_time()

    def step(self, **facts: Any) -> None:
        """Note a point of the trajectory."""
        self.pause()
        self.note(step=self._spent() | facts)
        self.resume()

    def over(self, times: float = 1) -> bool:
        """Whether this multiple of the time at the last step is beyond the cap."""
        return times * self.seconds > self._cap

    def check(self) -> None:
        if self.over():
            raise Capped

    def end(self, status: str, **facts: Any) -> None:
        self.note(status=status, **self._spent(), **facts)

    def note(self, **facts: Any) -> None:
        print(json.dumps(facts, default=lambda scalar: scalar.item()), file=self._log, flush=True)

    def _spent(self) -> dict[str, float]:
        return {"seconds": self.seconds, "bytes": self._peak}


def _memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
