"""The list of commands, and how any of them ends: with a result, an error or a signal."""

import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from dtrace._cli import (
    conformalize,
    demo,
    evaluate,
    fit,
    import_,
    info,
    path,
    predict,
    refit,
    report,
    terminal,
)
from dtrace._cli.command import Group, register
from dtrace._version import __version__

app = typer.Typer(
    cls=Group,
    add_completion=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
    help="Train certified low-rank and sparse linear models on data of any size.",
    epilog="Example: dtrace-learn fit train.csv --target label --penalty auto -o model.dtrace",
)
for module in (import_, fit, refit, path, conformalize, predict, evaluate, info, report, demo):
    register(app, module.__name__.rpartition(".")[2].rstrip("_"), module.run)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dtrace-learn {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    terminal.start(arguments)
    with _terminate_as_interrupt() as received, warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: terminal.say("warning", str(message))
        try:
            status = app(arguments, prog_name="dtrace-learn", standalone_mode=False) or 0
        except KeyboardInterrupt:
            status = 128 + signal.SIGINT
        except Exception as error:
            if os.environ.get("DTRACE_TRACEBACK"):
                raise
            _explain(error, arguments)
            return getattr(error, "exit_code", 1)
    if status == 128 + signal.SIGINT:
        terminal.say("error", "interrupted")
        return 128 + received[0] if received else status
    return status


def _explain(error: Exception, arguments: list[str]) -> None:
    """One line for each problem and, where flags can settle them all, the command to run."""
    for problem in getattr(error, "problems", None) or [_describe(error)]:
        terminal.say("error", problem)
    if flags := getattr(error, "flags", None):
        end = arguments.index("--") if "--" in arguments else len(arguments)
        words = ["dtrace-learn", *arguments[:end], *flags, *arguments[end:]]
        terminal.say("try", shlex.join(map(terminal.redacted, words)))


def _describe(error: Any) -> str:
    if hasattr(error, "format_message"):
        return f"{error.format_message()} (see --help)"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OSError) and error.strerror:
        return ": ".join(map(str, filter(None, [error.filename, error.strerror])))
    if isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError):
        return str(error)
    return f"{type(error).__name__}: {error} (set DTRACE_TRACEBACK=1 to see where)"


@contextmanager
def _terminate_as_interrupt() -> Iterator[list[int]]:
    """Batch systems stop a job with SIGTERM: clean up after it as after Ctrl-C."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, previous)
