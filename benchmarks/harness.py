"""What every benchmark shares: tables, and their place in the docs."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

T = TypeVar("T")
#: Does something, and returns the seconds that count.
Trial = Callable[[], float]
HERE = Path(__file__).resolve().parent
PAGES = *HERE.rglob("*.md"), HERE.parent / "docs/benchmarks.md", HERE.parent / "README.md"


def timed(work: Callable[..., T], *args: Any) -> tuple[float, T]:
    started = time.perf_counter()
    result = work(*args)
    return time.perf_counter() - started, result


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
    for page in PAGES:
        updated, found = marked.subn(
            lambda _: f"<!-- {name} -->\n{text}\n<!-- /{name} -->", page.read_text()
        )
        if found:
            page.write_text(updated)
            return
    raise LookupError(f"no page has a place marked {name!r}")


def machine() -> str:
    about = Path("/proc/cpuinfo").read_text()
    name = next(iter(re.findall(r"model name\s*: (.*)", about)), platform.machine())
    vectors = " with AVX-512" if "avx512f" in about else ""
    return f"{os.cpu_count()} {name} cores{vectors}, Python {platform.python_version()}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
