"""Which penalties `penalty="auto"` tries, and in what order. It knows nothing of data or solvers.

The family is `TracePlusRidge`, a Huber function of the singular values whose knee is at
1 / ridge_weight. With the knee above them all it is ridge, and with the knee at zero the trace
norm. The search tunes ridge first, and then lowers the knee for as long as that helps, tuning alpha
each time. With tasks it also tries a common model, and keeps it from then on if that helps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf, isfinite
from typing import NamedTuple, Protocol

import numpy as np

from dtrace.penalties import Penalty, TracePlusRidge
from dtrace.penalties._common import CommonPlus

# The factors between neighbouring alphas. Each moves the score by about a percent near its peak.
RIDGE_STEP, TRACE_STEP, COMMON_STEP = 3.0, 2.0, 8.0
# The knees to try, as shares of the typical singular value of the best ridge model. On
# embeddings the first is usually the best.
KNEES = (1.1, 0.4, 0.1, 0.0)
# A gain below this share of the loss is well within the noise of any held-out set.
NEGLIGIBLE = 1.5e-3
# Tuning alpha again seldom makes up for a loss of this many times the best.
HOPELESS = 1.003
# After this many steps one way, a climb takes double steps, and after the second number it ends.
SINGLE_STEPS, MOST_STEPS = 2, 10


@dataclass(frozen=True)
class Candidate:
    """`ridge_weight` is 0 for "l2" and infinite for "trace". `common_weight` may be None."""

    alpha: float
    ridge_weight: float = 0.0
    common_weight: float | None = None

    @property
    def penalty(self) -> str | Penalty:
        own = {0: "l2", inf: "trace"}.get(self.ridge_weight) or TracePlusRidge(self.ridge_weight)
        return own if self.common_weight is None else CommonPlus(own, self.common_weight)

    def has_penalty_of(self, other: "Candidate") -> bool:
        return replace(self, alpha=other.alpha) == other

    def stronger(self, steps: float) -> "Candidate":
        step = TRACE_STEP if self.ridge_weight else RIDGE_STEP
        return replace(self, alpha=_short(self.alpha * step**steps))

    def with_stronger_common(self, steps: float) -> "Candidate":
        assert self.common_weight is not None
        return replace(self, common_weight=_short(self.common_weight * COMMON_STEP**steps))

    def with_stronger_deviations(self, steps: float) -> "Candidate":
        """The common model's own strength, alpha times its weight, stays as it is."""
        assert self.common_weight is not None
        moved = self.stronger(steps)
        return replace(moved, common_weight=_short(self.common_weight * self.alpha / moved.alpha))


class Sizes(NamedTuple):
    """The typical singular values of a model's deviations, or all of it, and its common part."""

    own: float
    common: float


class Evaluator(Protocol):
    @property
    def resolution(self) -> float:
        """A difference in loss that is too small to matter, however small the losses are."""

    @property
    def saves_passes(self) -> bool:
        """Whether a fit that may be wasted is better than another round of passes."""

    def losses(self, candidates: Sequence[Candidate], near: Candidate, stage: str) -> list[float]:
        """The held-out losses. New candidates are fitted together, starting from `near`."""

    def sizes(self, candidate: Candidate) -> Sizes:
        """Of a candidate that was tried."""


class Peak(NamedTuple):
    """The `best` candidate tried on a line with its `loss`, and the `vertex` with its promise."""

    best: Candidate
    vertex: Candidate
    loss: float
    promised: float


def search(evaluator: Evaluator, start: Candidate, *, common: bool, low_rank: bool) -> None:
    """Try candidates from `start` on, until the best is known."""
    names = ["ridge"] + ["common model"] * 2 * common + ["low rank"] * len(KNEES) * low_rank
    stages = (f"step {i} of at most {len(names)} ({name})" for i, name in enumerate(names, 1))
    follow = partial(climb, evaluator)

    evaluator.losses([start], start, stage := next(stages))
    peak = follow(start.stronger, start, stage)
    if common:
        # With the common model taking its share, less is left for each task.
        shared = replace(peak.vertex, common_weight=1.0).with_stronger_deviations(1)
        found = follow(shared.with_stronger_deviations, peak.best, next(stages))
        found = follow(found.best.with_stronger_common, found.best, next(stages))
        peak = min(peak, found, key=lambda each: each.promised)

    ridge, sizes = peak.vertex, evaluator.sizes(peak.best)
    # At the typical singular value, the first Huber function is as steep as that ridge.
    alpha, last = ridge.alpha * sizes.own, peak
    for knee in KNEES if low_rank and sizes.own > NEGLIGIBLE * sizes.common else ():
        centre = _with_knee(ridge, sizes, knee * sizes.own, alpha)
        stage = next(stages)
        # After the first knee alpha hardly moves, so one candidate can show that this is too far.
        is_later = knee != KNEES[0]
        if is_later and evaluator.losses([centre], last.best, stage)[0] > HOPELESS * peak.promised:
            break
        last = follow(centre.stronger, last.best, stage, rival=peak.promised)
        if not last.promised < peak.promised - _negligible(evaluator, peak.loss):
            peak = min(peak, last, key=lambda each: each.promised)
            break
        alpha, peak = last.vertex.alpha, last

    if peak.promised < peak.loss - _negligible(evaluator, peak.loss):
        evaluator.losses([peak.vertex], peak.best, "refining")


def climb(
    evaluator: Evaluator,
    line: Callable[[float], Candidate],
    near: Candidate,
    stage: str,
    rival: float = inf,
) -> Peak:
    """Step along a line from 0 until the loss turns, or stops falling by enough to matter.

    Gains shrink on the way, so it gives up once one more like the last would not beat `rival`.
    """
    # The weaker penalty is the slower fit, and often not needed.
    places = [-1, 0, 1] if evaluator.saves_passes else [0, 1]
    losses = dict(zip(places, evaluator.losses([*map(line, places)], near, stage), strict=True))
    for steps in range(MOST_STEPS + 1):
        best = min(places, key=lambda place: (losses[place], -place))
        if places[0] < best < places[-1]:
            around = places[places.index(best) - 1 :][:3]
            vertex, promised = _vertex(around, [losses[place] for place in around])
            return Peak(line(best), line(vertex), losses[best], min(promised, losses[best]))

        way = 1 if best == places[-1] else -1
        gains = -np.diff([losses[place] for place in places[::way]])
        # On the plateau where the penalty is far too strong, gains are tiny, but they grow.
        is_growing = way < 0 and gains[-1] > 0 and (len(gains) == 1 or gains[-1] > gains[-2] > 0)
        is_flat = not is_growing and not gains[-1] > _negligible(evaluator, losses[best])
        if is_flat or losses[best] - gains[-1] > rival or steps == MOST_STEPS:
            break
        place = best + way * (1 if steps < SINGLE_STEPS else 2)
        (losses[place],) = evaluator.losses([line(place)], line(best), stage)
        places = sorted(losses)
    return Peak(line(best), line(best), losses[best], losses[best])


def _with_knee(ridge: Candidate, sizes: Sizes, knee: float, alpha: float) -> Candidate:
    """The Huber function with this knee, which shrinks the common model as much as `ridge` does."""
    candidate = Candidate(_short(alpha), _short(1 / knee) if knee else inf)
    if ridge.common_weight is None:
        return candidate
    weight = ridge.common_weight * ridge.alpha / alpha * max(sizes.common, knee)
    return replace(candidate, common_weight=_short(weight) or 1.0)


def _vertex(places: list[int], losses: list[float]) -> tuple[float, float]:
    """The lowest point of the parabola through three points, of which the middle one is lowest."""
    if all(map(isfinite, losses)):
        parabola = np.polyfit(places, np.subtract(losses, losses[1]), 2)
        if parabola[0] > 0:
            vertex = float(-parabola[1] / (2 * parabola[0]))
            return vertex, losses[1] + float(np.polyval(parabola, vertex))
    return places[1], losses[1]


def _negligible(evaluator: Evaluator, loss: float) -> float:
    return NEGLIGIBLE * abs(loss) + evaluator.resolution


def _short(number: float) -> float:
    """To three digits, so that the choice can be read, and typed again."""
    return float(f"{number:.3g}")
