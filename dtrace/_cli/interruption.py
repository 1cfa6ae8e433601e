"""Ctrl-C during training: end with the best model so far, and save it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import PurePosixPath

import typer

from dtrace._cli import terminal
from dtrace._cli.command import Summary
from dtrace._cli.outputs import Output


class Destination:
    """Where a command that trains saves its result. `open_output(path, overwrite)` checks a path.

    The result of an interrupted command replaces nothing, since the user may have stopped it just
    to keep what was there.
    """

    def __init__(
        self, path: str, overwrite: bool, open_output: Callable[[str, bool], Output]
    ) -> None:
        self.output = open_output(path, overwrite)
        self._path, self._open, self._is_interrupted = path, open_output, False

    @contextmanager
    def training(self) -> Iterator[None]:
        """Within it, a first Ctrl-C ends the fit, and a second the command."""
        from dtrace._risks.passes.deadline import interruptible

        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def interrupt(number: int, frame: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            event.set()
            with suppress(RuntimeError):  # The signal came in the middle of another message.
                terminal.say("stopping", "saving the best model so far. Ctrl-C again quits at once")

        with interruptible() as event:
            signal.signal(signal.SIGINT, interrupt)
            try:
                yield
            finally:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if event.is_set():
            self.output, self._is_interrupted = self._free_output(), True

    def conclude(self, summary: Summary) -> Summary:
        """The command's result. After Ctrl-C it is printed here, and the exit status says so."""
        if not self._is_interrupted:
            return summary
        terminal.print_summary(summary)
        terminal.say("saved", f"the best so far is in {self.output.name}")
        raise typer.Exit(128 + signal.SIGINT)

    def _free_output(self) -> Output:
        path, suffix = self._path.rstrip("/"), PurePosixPath(self._path).suffix
        stem, numbers = path.removesuffix(suffix), count(1)
        while True:
            with suppress(FileExistsError):
                return self._open(path, False)
            path = f"{stem}.interrupted-{next(numbers)}{suffix}"
