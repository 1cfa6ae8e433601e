"""The duality gap against the work done."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dtrace._solvers import Record
from dtrace.plots._drawing import GREY, Display, check_model, legend, shorten

_MEASURES = {"passes": "passes over the data", "seconds": "seconds", "steps": "solver steps"}
# A gap of zero has no place on a logarithmic axis.
_FLOOR = 1e-16


class ConvergenceDisplay(Display):
    """The relative duality gap at each certificate of a fit.

    Parameters
    ----------
    history : sequence of records
        As in `result_.history`.
    tol : float, optional
        Drawn as a dashed line.

    Attributes
    ----------
    line_, ax_, figure_
    """

    def __init__(self, history: Sequence[Record], *, tol: float | None = None) -> None:
        self.history = history
        self.tol = tol

    @classmethod
    def from_estimator(cls, model: Any, **options: Any) -> Self:
        """Plot a fitted model's history, with the options of `plot`."""
        check_model(model)
        return cls(model.result_.history, tol=model.tol).plot(**options)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        against: str = "passes",
        name: str | None = None,
        **line: Any,
    ) -> Self:
        """Draw the gap against "passes", "seconds" or "steps".

        `name` tells apart the fits that share an `ax`. Other options style the line.
        """
        if against not in _MEASURES:
            raise ValueError(f"against must be 'passes', 'seconds' or 'steps', not {against!r}")
        ax = self._begin(ax)
        steps = range(len(self.history))
        work = steps if against == "steps" else [getattr(each, against) for each in self.history]
        gaps = np.maximum([each.gap for each in self.history], _FLOOR)
        style: dict[str, Any] = {"marker": "o" if len(gaps) <= 60 else "", "markersize": 4}
        (self.line_,) = ax.plot(work, gaps, **style | line)
        if name is not None:
            self.line_.set_label(shorten(name))

        tolerance = f"tolerance {self.tol:g}" if self.tol else None
        if self.tol and all(each.get_label() != tolerance for each in ax.lines):
            ax.axhline(self.tol, color=GREY, ls="--", lw=1, label=tolerance)
        ax.set(yscale="log", xlabel=_MEASURES[against], ylabel="relative duality gap")
        if against != "seconds":
            ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True, min_n_ticks=1))
        # Matplotlib calls the lines that have no name "_child0" and so on.
        named = [each for each in ax.lines if not str(each.get_label()).startswith("_child")]
        named.sort(key=lambda each: each.get_label() == tolerance)
        if named:
            legend(ax, named, [str(each.get_label()) for each in named])
        return self
