"""Showing a fit as it goes: one live line on a terminal or in a notebook, plain lines elsewhere."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dtrace._jobs.forecast import Forecast
from dtrace._solvers import Record

logger = logging.getLogger("dtrace")
# After the first lines, a log or a notebook gets one a second at most.
FIRST_LINES = 30


class Show:
    """Call it with each record. `done` tells it how far a job of several stages has come."""

    def __init__(self, write: Callable[[str, Record, str], None] | None = None) -> None:
        self._write, self.forecast = write, Forecast()
        self.done = self.forecast.done

    def __call__(self, label: str, record: Record) -> None:
        if logger.isEnabledFor(logging.INFO):
            logger.info("%s", describe(label, record))
        if self._write is not None:
            self._write(label, record, describe(label, record) + str(self.forecast))


def describe(label: str, record: Record) -> str:
    return (
        f"{label}passes {record.passes}  gap {record.gap:.2e}  rank {record.rank}  "
        f"objective {record.objective:.6g}  {record.seconds:.1f} s"
    )


def announce(line: str, verbose: bool) -> None:
    logger.info("%s", line)
    if verbose:
        _print(line)


@contextmanager
def display(verbose: bool) -> Iterator[Show]:
    if not verbose:
        yield Show()
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console = Console(stderr=True)
    if console.is_terminal and not (console.is_dumb_terminal or console.is_jupyter):
        spinner = Spinner("dots", "reading the data")

        def write(label: str, record: Record, line: str) -> None:
            spinner.update(text=Text(line))

        with Live(spinner, console=console, redirect_stdout=False) as live:
            try:
                yield Show(write)
            finally:
                live.update(spinner.text)
    else:
        lines = _Throttled(_notebook_line() if console.is_jupyter else _print)
        try:
            yield Show(lines)
        finally:
            lines.flush()


class _Throttled:
    """Writes lines no faster than they can be read, and holds the latest for `flush`."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._count, self._next, self._held = 0, 0.0, ""
        self._labels = {""}

    def __call__(self, label: str, record: Record, line: str) -> None:
        self._held = line
        # A search's fits take turns, so only the first line of each stage is news.
        is_news = not label or label not in self._labels
        self._labels.add(label)
        if (is_news and self._count < FIRST_LINES) or record.seconds >= self._next:
            self._count, self._next = self._count + 1, record.seconds + 1
            self.flush()

    def flush(self) -> None:
        if self._held:
            self._write(self._held)
        self._held = ""


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _notebook_line() -> Callable[[str], None]:
    """Rewrites one output of the cell. Unlike rich's live display, this needs no widgets."""
    from IPython.display import display

    handle = display({"text/plain": "reading the data"}, raw=True, display_id=True)
    return lambda line: handle.update({"text/plain": line}, raw=True)
