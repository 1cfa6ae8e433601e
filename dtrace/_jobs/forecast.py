"""How long a job has left, from how much of it is done."""

import math
import operator
from collections import deque

from dtrace._solvers import Progress, Solution

# Until a job has been watched this long and has lately gained this share, its pace says little.
_LEAST_SECONDS, _LEAST_SHARE = 2.0, 0.02
# No gap falls below rounding, whatever the tolerance.
_LEAST_GAP = 1e-15


class Forecast:
    """It assumes that the job keeps the pace of the latter half of its time so far.

    The first steps are no guide, since a gap stays near 1 until the model is close.
    """

    def __init__(self) -> None:
        self.seconds_left: float | None = None
        self._span = (0.0, 1.0)
        self._stages: dict[str, float] = {}
        self._first: float | None = None
        self._recent: deque[tuple[float, float]] = deque()

    def done(self, share: float, then: float | None = None) -> None:
        """This share of the job is finished. The solves that follow will bring it to `then`."""
        self._span, self._stages = (share, share if then is None else then), {}

    def solved(self, stage: str, share: float) -> None:
        """One of the solves that are under way side by side has come this far."""
        self._stages[stage] = share

    def update(self, seconds: float, allowed: float = math.inf) -> None:
        """The job has run for `seconds`, and its deadline allows it so many more."""
        (start, end), stages = self._span, self._stages.values()
        share = start + (end - start) * sum(stages) / max(len(stages), 1)
        first = self._first = seconds if self._first is None else self._first
        recent, self.seconds_left = self._recent, None
        recent.append((seconds, share))
        while len(recent) > 1 and recent[1][0] <= (first + seconds) / 2:
            recent.popleft()
        taken, gained = seconds - recent[0][0], share - recent[0][1]
        if seconds - first >= _LEAST_SECONDS and gained >= _LEAST_SHARE:
            self.seconds_left = min((1 - share) * taken / gained, allowed)

    def __str__(self) -> str:
        if not (left := self.seconds_left):
            return ""
        size, unit = (1, "s") if left < 100 else (60, "min") if left < 6_000 else (3_600, "h")
        return f"  about {math.ceil(left / size):,} {unit} left"


def share_solved(progress: Progress, n_alphas: int, tol: float) -> float:
    """A gap falls by about the same factor each step, and a smaller alpha takes longer.

    So each problem is as far on as its gap's logarithm, and counts by the root of its place.
    """
    shares = [
        1.0 if isinstance(run, Solution) else _fallen(run.best.history[0].gap, run.best.gap, tol)
        for run in progress.runs
    ]
    weights = [math.sqrt(place) for place in range(1, n_alphas + 1)]
    return sum(map(operator.mul, shares, weights)) / sum(weights)


def _fallen(first: float, gap: float, tol: float) -> float:
    tol = max(tol, _LEAST_GAP)
    return math.log(first / max(gap, tol)) / math.log(first / tol) if first > tol else 0.0
