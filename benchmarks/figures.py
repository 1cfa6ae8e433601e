"""The plots of the speed benchmarks, and how every plot in the docs is saved."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from PIL import Image

from benchmarks.harness import DOCS

LINES = {
    "auto": ("dtrace", "#000000", "o-"),
    "prox": ("accelerated proximal gradient", "#0072B2", "--"),
}


def save(figure: Figure, path: Path) -> None:
    """A palette makes the file a third of the size."""
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    image.quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw_convergence(histories: Mapping[str, Mapping[str, Sequence[Any]]], tol: float) -> None:
    """One panel a workload, from each solver's records."""
    figure = Figure((3.2 * len(histories), 3.1), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(histories), sharey=True, squeeze=False)[0]
    for axes, (name, by_solver) in zip(panels, histories.items(), strict=True):
        for solver, (label, colour, style) in LINES.items():
            seconds, gaps = zip(*((r.seconds, r.gap) for r in by_solver[solver]), strict=True)
            axes.loglog(seconds, gaps, style, color=colour, label=label, markersize=3)
        axes.axhline(tol, color="grey", linewidth=0.8)
        axes.set(title=name, xlabel="seconds")
        _tidy(axes)
    panels[0].set_ylabel("relative duality gap")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(LINES), frameon=False)
    save(figure, DOCS / "figures" / "convergence.png")


def _tidy(axes: Any) -> None:
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
