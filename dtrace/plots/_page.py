"""The pieces of an HTML page. Every function escapes the text that it is given."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from numbers import Integral, Real

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtrace.plots._drawing import shorten

# The page runs no script and fetches nothing, whatever is in it.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1.25rem; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.25rem; margin: 2.25rem 0 1rem; padding-bottom: .25rem;
     border-bottom: 2px solid #d5dae1; }
h3 { font-size: 1rem; margin: 0 0 .4rem; }
.grid { display: grid; gap: 2rem 3rem;
        grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); }
section { break-inside: avoid; min-width: 0; overflow-x: auto; }
section.wide { grid-column: 1 / -1; }
svg { width: 100%; height: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .5rem; vertical-align: top; text-align: right; }
th { font-weight: normal; }
.text { text-align: left; }
.text, .long { overflow-wrap: anywhere; min-width: 6rem; }
thead th { color: #566070; font-size: .88rem; vertical-align: bottom; }
tbody tr:nth-child(odd) { background: #f4f6f8; }
p { margin: .5rem 0; }
footer { margin-top: 2rem; }
.note { color: #566070; font-size: .88rem; }
.lead, .warning { padding: .6rem .9rem; border-left: 4px solid; margin-top: 1rem; }
.lead { border-color: #1f5fa8; background: #edf3fb; font-size: 1.1rem; }
.warning { border-color: #b45309; background: #fdf3e4; }
"""
_SVG = {"svg.fonttype": "none", "font.family": "sans-serif", "svg.hashsalt": "dtrace"}
# A cell with more characters than this is no number, and may be broken anywhere.
_LONG = 16
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def page(title: str, header: str, chapters: Iterable[str], footer: str) -> str:
    """The whole document, from pieces that this module made."""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<header><h1>{escape(title)}</h1>{header}</header>
<main>
{"".join(chapters)}</main>
<footer>{footer}</footer>
</body>
</html>
"""


def paragraph(text: str, style: str = "note") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if text else ""


def chapter(title: str, sections: Iterable[str]) -> str:
    """Sections side by side under a heading. Without any, nothing."""
    content = "".join(sections)
    return content and f'<h2>{escape(title)}</h2>\n<div class="grid">\n{content}</div>\n'


def table(
    title: str,
    rows: Iterable[Sequence[object]],
    note: str = "",
    *,
    header: Sequence[str] = (),
    texts: int = 1,
    wide: bool = False,
) -> str:
    """Each row starts with its name. The first `texts` columns are words, so align to the left."""
    top = "".join(_cell("th", name, at < texts) for at, name in enumerate(header))
    lines = (
        "".join(_cell("td" if at else "th", value, at < texts) for at, value in enumerate(row))
        for row in rows
    )
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    content = f"<table>{top and f'<thead><tr>{top}</tr></thead>'}<tbody>\n{body}</tbody></table>"
    return body and _section(title, content, note, wide)


def figure(title: str, draw: Callable[[Axes], object], note: str) -> str:
    """A plot as inline SVG, whose words stay text that can be selected and searched."""
    stream = io.StringIO()
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        # The browser draws the text, with fonts for more scripts than matplotlib has.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = Figure(figsize=(5.8, 4.1), layout="constrained")
        draw(canvas.add_subplot())
        canvas.savefig(stream, format="svg", dpi=150, metadata=_NO_METADATA)
    drawing = stream.getvalue().partition("<svg")[2]
    return _section(title, f'<svg role="img" aria-label="{escape(title)}"{drawing}', note)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    return noun + ("es" if noun.endswith("s") else "s")


def _section(title: str, content: str, note: str, wide: bool = False) -> str:
    tag = '<section class="wide">' if wide else "<section>"
    return f"{tag}<h3>{escape(title)}</h3>\n{content}{paragraph(note)}</section>\n"


def _cell(tag: str, value: object, is_text: bool) -> str:
    text = _text(value)
    style = ' class="text"' if is_text else ' class="long"' * (len(text) > _LONG)
    return f"<{tag}{style}>{escape(text)}</{tag}>"


def _text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return shorten(value, 200)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return "undefined" if math.isnan(value) else f"{float(value):.6g}"
