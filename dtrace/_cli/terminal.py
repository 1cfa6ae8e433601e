"""Everything that is printed: results to stdout, and progress and messages to stderr.

Text from users and their files passes through `plain`, and never through rich's markup.
"""

import io
import json
import math
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from dtrace._redaction import passwords, redact

shows_progress = True
prints_json = False

_secrets: set[str] = set()
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|sig|auth|connection", re.IGNORECASE)
# Control characters, and those that reverse the direction of the text after them.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_SECONDS_BETWEEN_LINES = 5


def start(arguments: Sequence[str]) -> None:
    """Note the credentials in URLs, since other libraries quote them in their errors."""
    _secrets.clear()
    for argument in arguments:
        _secrets.update(passwords(argument))


def is_secret(name: str) -> bool:
    return _SECRET_NAME.search(name) is not None


def hide(name: str, value: object) -> None:
    """Keep a storage option out of all messages, if its name suggests a credential."""
    if isinstance(value, Mapping):
        for inner_name, inner_value in value.items():
            hide(f"{name}.{inner_name}", inner_value)
    elif isinstance(value, str) and is_secret(name):
        _secrets.add(value)


def plain(text: str, stream: Any) -> str:
    """One line that a terminal will show rather than obey."""
    text = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def redacted(text: str) -> str:
    return redact(text, _secrets)


def say(level: str, message: str) -> None:
    message = redacted(re.sub(r"\s*\n\s*", " ", message.strip()))
    print(plain(f"{level}: {message}", sys.stderr), file=sys.stderr, flush=True)


def step(message: str) -> None:
    if shows_progress:
        print(plain(message, sys.stderr), file=sys.stderr, flush=True)


@contextmanager
def standard_output() -> Iterator[Any]:
    """For rows of data: as they are into a pipe, and with nothing for a terminal to obey."""
    global shows_progress
    if not sys.stdout.isatty():
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        yield sys.stdout
        return
    shows_progress = False
    yield SimpleNamespace(write=lambda row: print(plain(row.removesuffix("\n"), sys.stdout)))


def print_summary(summary: Mapping[str, Any]) -> None:
    summary = jsonable(summary)
    if prints_json:
        print(json.dumps(summary, indent=2))
        return
    tables = {key: rows for key, rows in summary.items() if _is_table(rows)}
    for rows in tables.values():
        _print_columns([[*map(_heading, rows[0])], *([*map(_text, row.values())] for row in rows)])
    rest = {key: value for key, value in summary.items() if key not in tables}
    concerns = rest.pop("concerns", [])  # Whole sentences, which need a line each.
    lines = [[_heading(key), _text(value)] for key, value in rest.items() if _text(value)]
    _print_columns(lines + [["concern", text] for text in concerns])


def jsonable(value: Any) -> Any:
    """NumPy values as Python's, NaN and infinity as None, and other objects as their repr."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else repr(value)


@contextmanager
def progress(is_wanted: bool = True) -> Iterator[Callable[[str, float], None]]:
    """A function of a stage and the share done: a bar on a terminal, otherwise a line at times."""
    is_wanted = is_wanted and shows_progress
    if is_wanted and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("starting", total=1)
            yield lambda stage, done: bar.update(task, description=stage, completed=done)
        return
    last = time.monotonic()

    def report(stage: str, done: float) -> None:
        nonlocal last
        if is_wanted and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            step(f"{stage}: {done:.0%}")

    yield report


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _heading(key: str) -> str:
    return key.replace("_", " ")


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, list):
        more = f", and {len(value) - 10:,} more" if len(value) > 10 else ""
        return ", ".join(str(entry) for entry in value[:10]) + more
    return "" if value is None else str(value)


def _print_columns(rows: list[list[str]]) -> None:
    rows = [[plain(cell, sys.stdout) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
