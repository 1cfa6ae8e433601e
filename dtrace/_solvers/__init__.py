"""Control loops on the driver, one algorithm a file. They see only a risk and a penalty."""

from dtrace._solvers.base import AnySolver, Problem, State
from dtrace._solvers.loop import Progress, Solution, Unverified, solve
from dtrace._solvers.methods import METHODS, Setting
from dtrace._solvers.result import Record, Result

__all__ = [
    "METHODS",
    "AnySolver",
    "Problem",
    "Progress",
    "Record",
    "Result",
    "Setting",
    "Solution",
    "State",
    "Unverified",
    "solve",
]
