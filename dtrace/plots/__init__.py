"""Plots of what a model learned and how, in the manner of scikit-learn's displays."""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError(
        "plots and reports need matplotlib: pip install 'dtrace-learn[plot]'"
    ) from None

from dtrace.plots._convergence import ConvergenceDisplay
from dtrace.plots._path import PathDisplay
from dtrace.plots._report import report
from dtrace.plots._subspace import SubspaceDisplay
from dtrace.plots._validation import ValidationCurveDisplay

__all__ = [
    "ConvergenceDisplay",
    "PathDisplay",
    "SubspaceDisplay",
    "ValidationCurveDisplay",
    "report",
]
