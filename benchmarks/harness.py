"""What every benchmark shares: tables, and their place in the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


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
    for page in DOCS.rglob("*.md"):
        updated, found = marked.subn(
            lambda _: f"<!-- {name} -->\n{text}\n<!-- /{name} -->", page.read_text()
        )
        if found:
            page.write_text(updated)
            return
    raise LookupError(f"no page under {DOCS} has a place marked {name!r}")


def machine() -> str:
    return f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
