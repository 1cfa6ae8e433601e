"""What every benchmark shares: tables, and their place in the docs."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
#: Does something, and returns the seconds that count.
Trial = Callable[[], float]
DOCS = Path(__file__).resolve().parent.parent / "docs"


class Race(NamedTuple):
    """`excess` is the peer's objective over ours, less 1, and `stopped` says if it hit its cap."""

    job: str
    ours: float
    peer: str
    theirs: float
    excess: float | None
    stopped: bool = False


def timed(work: Callable[..., T], *args: Any) -> tuple[float, T]:
    started = time.perf_counter()
    result = work(*args)
    return time.perf_counter() - started, result


def clock(work: Callable[..., object], *args: Any) -> Trial:
    return lambda: timed(work, *args)[0]


def in_turns(*trials: Trial, turns: int = 3) -> list[float]:
    """Mean times. Best times would favour the shorter trial on a machine whose speed drifts."""
    times = [[trial() for trial in trials] for _ in range(turns)]
    return [fmean(each) for each in zip(*times, strict=True)]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, with floats to three significant digits."""
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(name: str, text: str, *, write: bool) -> None:
    """Print a result and, if `write`, put it between `<!-- name -->` and `<!-- /name -->`."""
    print(text, flush=True)
    if not write:
        return
    marked = re.compile(f"<!-- {re.escape(name)} -->.*?<!-- /{re.escape(name)} -->", re.DOTALL)
    for page in [*DOCS.rglob("*.md"), DOCS.parent / "README.md"]:
        updated, found = marked.subn(
            lambda _: f"<!-- {name} -->\n{text}\n<!-- /{name} -->", page.read_text()
        )
        if found:
            page.write_text(updated)
            return
    raise LookupError(f"no page under {DOCS} has a place marked {name!r}")


def race_table(races: Iterable[Race]) -> str:
    rows = []
    for job, ours, peer, theirs, excess, stopped in races:
        over = "over " if stopped else ""
        lead = f"{over}{theirs / ours:.1f}"
        above = "" if excess is None else f"{excess:.0e}"
        rows.append([job, f"{ours:.1f}", peer, f"{over}{theirs:.1f}", above, lead])
    header = ["job", "dtrace, s", "peer", "peer, s", "its objective over ours", "times as fast"]
    return table(header, rows)


def machine() -> str:
    return f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
