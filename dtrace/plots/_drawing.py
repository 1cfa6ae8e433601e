"""What the displays share: their axes, their colours, and users' words drawn as plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from sklearn.utils.validation import check_is_fitted

from dtrace._estimators.base import LinearModel

GREY = "0.45"
#: Text properties under which `$` and `\` mean themselves.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_FIT_ABOVE = 4
# An axis whose ends have a smaller ratio holds too few powers of ten to be read by those.
_NARROW = 50


class Display:
    ax_: Axes
    figure_: Any

    def _begin(self, ax: Axes | None) -> Axes:
        if ax is None:
            # Only here, so that a report needs neither pyplot's global state nor a screen.
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def check_model(model: object) -> None:
    if not isinstance(model, LinearModel):
        hint = "; for a pipeline, pass its last step" if hasattr(model, "steps") else ""
        raise TypeError(f"expected a fitted dtrace model, not {type(model).__name__}{hint}")
    check_is_fitted(model)


def check_search(model: object, instead: str) -> None:
    check_model(model)
    if not hasattr(model, "cv_results_"):
        raise TypeError(f"{type(model).__name__} was fitted at one alpha: {instead}")


def shorten(value: object, limit: int = 28) -> str:
    """One line of printable text. SVG cannot hold control characters."""
    text = str(value)
    text = text if len(text) <= limit else text[: limit - 1] + "…"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Outside the axes, where it covers nothing: above them if it is short, or else beside."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if len(labels) <= _FIT_ABOVE:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "borderaxespad": 0}
    # The words go in afterwards, as matplotlib may drop a label that starts with an underscore.
    box = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize="small", **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)


def alpha_axis(ax: Axes) -> None:
    """Largest alpha first, the way that a path is walked: models grow towards the right."""
    ax.set(xscale="log", xlabel="alpha")
    ax.xaxis.set_inverted(True)
    low, high = sorted(ax.get_xlim())
    if high < _NARROW * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:.3g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def mark_alpha(ax: Axes, alpha: Any) -> Artist:
    if np.ndim(alpha):
        middle = float(np.median(alpha))
        ax.axvspan(np.min(alpha), np.max(alpha), color=GREY, alpha=0.1, lw=0)
        return ax.axvline(middle, color=GREY, ls="--", lw=1, label=f"median alpha {middle:.3g}")
    return ax.axvline(alpha, color=GREY, ls="--", lw=1, label=f"chosen alpha {alpha:.3g}")


def say(ax: Axes, message: str) -> None:
    """Explain why there is nothing to draw."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set_yticks([])
