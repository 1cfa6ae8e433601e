"""The figures and the table of `benchmarks.papers.dudik`, from its traces."""

from pathlib import Path
from typing import Any, TypedDict

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from PIL import Image

from benchmarks.harness import table

#: Each solver's colour and dashes, which differ so that the lines can be told apart in grey too.
SOLVERS = {
    "contr1d": ("#D55E00", "-"),
    "auto": ("#000000", "-"),
    "prox": ("#0072B2", "--"),
    "rescaling": ("#009E73", "-."),
    "alternating": ("#CC79A7", ":"),
}
TARGET, FLOOR = 1e-3, 1e-7

#: One dict a certificate: the fields of its record, its iteration and, at times, the test error.
Trace = list[dict[str, Any]]


class Race(TypedDict):
    seconds: float
    alpha_ratio: float
    traces: dict[str, Trace]


def draw(races: dict[str, Race], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    panels = [("iteration", "accuracy"), ("seconds", "accuracy")]
    tested = {name: race for name, race in races.items() if "error" in race["traces"]["auto"][0]}
    untested = {name: race for name, race in races.items() if name not in tested}
    _figure(untested, panels, folder / "dudik-1.png")
    _figure(tested, [*panels, ("seconds", "error")], folder / "dudik-2.png")


def summary(races: dict[str, Race]) -> str:
    rows = []
    for name, race in races.items():
        best, doubt = _optimum(race)
        cells = [_outcome(trace, race["seconds"]) for trace in _accuracies(race).values()]
        limit = f"{race['seconds']:g} s"
        rows.append([name, race["alpha_ratio"], limit, *cells, f"{doubt:.0e}", best["rank"]])
    return table(["problem", "alpha_ratio", "limit", *SOLVERS, "f* known to", "rank"], rows)


def _optimum(race: Race) -> tuple[dict[str, Any], float]:
    """The lowest point of any solver, and how far below it the gaps allow the optimum to be."""
    points = [point for trace in race["traces"].values() for point in trace]
    best = min(points, key=lambda point: point["objective"])
    bound = max(point["objective"] * (1 - point["gap"]) for point in points)
    return best, 1 - bound / best["objective"]


def _accuracies(race: Race) -> dict[str, Trace]:
    """Each trace with its relative accuracy, up to the end of the step in which time ran out."""
    least, traces = _optimum(race)[0]["objective"], {}
    for solver, trace in race["traces"].items():
        in_time = sum(point["seconds"] <= race["seconds"] for point in trace)
        traces[solver] = [
            point | {"accuracy": max(point["objective"] / least - 1, FLOOR)}
            for point in trace[: in_time + 1]
        ]
    return traces


def _outcome(trace: Trace, seconds: float) -> str:
    trace = [point for point in trace if point["seconds"] <= seconds]
    for point in trace:
        if point["accuracy"] <= TARGET:
            return f"{point['seconds']:.2f} s ({point['passes']:,})"
    return f"*{min(point['accuracy'] for point in trace):.2g}*" if trace[1:] else "no step"


def _figure(races: dict[str, Race], panels: list[tuple[str, str]], path: Path) -> None:
    figure = Figure((3.1 * len(races), 2.5 * len(panels) + 0.5), dpi=90, layout="constrained")
    grid = figure.subplots(len(panels), len(races), squeeze=False)
    for column, (name, race) in zip(grid.T, races.items(), strict=True):
        column[0].set_title(name, fontsize=11)
        for axes, (x, y) in zip(column, panels, strict=True):
            _panel(axes, _accuracies(race), x, y)
    for axes, (_, y) in zip(grid[:, 0], panels, strict=True):
        axes.set_ylabel("test error, %" if y == "error" else "(f - f*) / f*")
    lines, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside lower center", ncols=len(SOLVERS), frameon=False)
    save(figure, path)


def _panel(axes: Axes, traces: dict[str, Trace], x: str, y: str) -> None:
    for solver, (colour, dashes) in SOLVERS.items():
        points = [point for point in traces[solver] if y in point and point[x] > 0]
        xs, ys = [point[x] for point in points], [point[y] for point in points]
        axes.plot(
            xs, ys, dashes, color=colour, label=solver, marker=".", markevery=[-1] if xs else None
        )
    axes.set(xlabel="iterations" if x == "iteration" else x)
    if x == "iteration":
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(left=0)
    if y == "accuracy":
        axes.set(yscale="log", ylim=(FLOOR / 2, max(axes.get_ylim()[1], 1)))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save(figure: Figure, path: Path) -> None:
    """A palette makes the file a third of the size."""
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    image.quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
