"""Sweeps for a fit that is only to be compared on held-out rows, and so needs no certificate."""

import logging
from collections.abc import Callable

import numpy as np

from dtrace._risks import EmpiricalRisk, Point
from dtrace._risks.dual.duals import DualsLost, DualsRefused
from dtrace._solvers.base import Problem
from dtrace._solvers.dual.iterate import Iterate

logger = logging.getLogger(__name__)

# At this estimated gap, the held-out loss was within a few tenths of a percent of the optimum's.
ROUGH_ERROR = 5e-3
# The first sweeps cannot tell how far they are. One that takes more than the most has a penalty far
# too weak, which even a model with the last error shows.
LEAST_SWEEPS, MOST_SWEEPS, LARGEST_ERROR = 3, 20, 0.2


def sweep_roughly(
    problem: Problem, start: Point, last: Iterate | None, goes_on: Callable[[Iterate], bool]
) -> Iterate | None:
    """Go on from the `last` iterate if its dual variables are intact, or else from `start`.

    `goes_on` is asked after each sweep. None means that another solver must do it.
    """
    assert isinstance(problem.risk, EmpiricalRisk)
    duals = problem.risk.duals
    if duals.are_useless:
        return None
    try:
        with np.errstate(all="ignore"):
            if (
                last is not None
                and last.problem.risk is problem.risk
                and last.serial == duals.serial
            ):
                (iterate := last).aim_at(problem)
            else:
                iterate = Iterate(problem, duals, start)
            for sweeps in range(1, MOST_SWEEPS + 1):
                iterate.sweep()
                if not np.isfinite(iterate.error):
                    break
                if not goes_on(iterate) or (sweeps >= LEAST_SWEEPS and iterate.error < ROUGH_ERROR):
                    return iterate
            if iterate.error < LARGEST_ERROR:
                return iterate
    except (DualsLost, DualsRefused, np.linalg.LinAlgError) as reason:
        logger.info("Dual coordinate ascent cannot go on: %r", reason)
        duals.are_useless = not isinstance(reason, DualsLost)
    duals.end()
    return None
