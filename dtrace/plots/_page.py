"""The pieces of an HTML page. Every function escapes the text that it is given."""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping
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
h2 { font-size: 1.05rem; margin: 0 0 .5rem; padding-bottom: .25rem;
     border-bottom: 1px solid #d5dae1; }
main { display: grid; gap: 2rem 3rem; margin: 2rem 0;
       grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); }
section { break-inside: avoid; }
svg { width: 100%; height: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .5rem; overflow-wrap: anywhere; vertical-align: top; }
th { font-weight: normal; text-align: left; }
td { text-align: right; min-width: 6rem; }
tr:nth-child(even) { background: #f4f6f8; }
p { margin: .5rem 0; }
.note { color: #566070; font-size: .88rem; }
.good, .warning { padding: .6rem .9rem; border-left: 4px solid; margin-top: 1rem; }
.good { border-color: #1a7f4b; background: #eaf6ef; }
.warning { border-color: #b45309; background: #fdf3e4; }
"""
_SVG = {"svg.fonttype": "none", "font.family": "sans-serif", "svg.hashsalt": "dtrace"}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def page(title: str, header: str, sections: Iterable[str], footer: str) -> str:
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
{"".join(sections)}</main>
<footer>{footer}</footer>
</body>
</html>
"""


def paragraph(text: str, style: str = "note") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if text else ""


def table(title: str, rows: Mapping[str, object] | list[tuple[str, object]], note: str = "") -> str:
    lines = (
        f'<tr><th scope="row">{_cell(name)}</th><td>{_cell(value)}</td></tr>\n'
        for name, value in (rows.items() if isinstance(rows, Mapping) else rows)
    )
    return _section(title, f"<table>\n{''.join(lines)}</table>", note)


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


def _section(title: str, content: str, note: str) -> str:
    return f"<section><h2>{escape(title)}</h2>\n{content}{paragraph(note)}</section>\n"


def _cell(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{int(value):,}" if isinstance(value, Integral) else f"{float(value):.6g}"
    return escape(shorten(value, 200))
