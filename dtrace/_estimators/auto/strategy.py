"""Which candidates to try, in which order.

It tunes ridge first, and on standardised features too if their units differ. With tasks it tries a
common model. It then lowers the knee between ridge and the trace norm, and last it changes the
power of the features' spreads. Each change stays only if it helps, with alpha tuned again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import NamedTuple, Protocol

from dtrace._estimators.auto.candidates import Candidate, short
from dtrace._estimators.auto.climbing import MOST_LEAPS, Evaluator, Peak, climb

# The knees to try, as shares of the typical singular value of the best ridge model. On
# embeddings the first is usually the best.
KNEES = (1.1, 0.4, 0.1, 0.0)
# The best power was from -1/4 to 1/4 on real data in one unit, and -1 in mixed units.
POWERS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5)
# Tuning alpha again seldom makes up for a loss of this many times the best.
HOPELESS = 1.003
# Nor does it often gain this share, so a change that gains more is kept without tuning.
CLEAR = 0.015
# Where rows can be separated, the loss may creep down for as long as alpha does, while the passes
# of a fit grow into thousands. So a costly search goes at most this many steps below its first
# ridge. No real problem's best was more than 4 below.
MOST_WEAKER = 5
# The usual share of the time that goes before the final fit.
SEARCH_SHARE = 0.75


class Sizes(NamedTuple):
    """The typical singular values of a model's deviations, or all of it, and its common part."""

    own: float
    common: float


class Stages(Evaluator, Protocol):
    def begin(self, stage: str, done: float, then: float) -> None:
        """The next candidates take the search from the share `done` of its way to `then`."""

    def sizes(self, candidate: Candidate) -> Sizes:
        """Of a candidate that was tried."""


@dataclass(frozen=True)
class Scope:
    """The ridge penalties to start from, and which other penalties are worth trying."""

    starts: list[Candidate]
    n_tasks: int
    low_rank: bool
    powers: bool
    is_costly: bool


def search(trials: Stages, scope: Scope) -> Candidate:
    stages: list[tuple[str, Callable[[Stages, Peak], Peak]]] = []
    stages += [("common model", partial(_with_common_model, scope.n_tasks))] * (scope.n_tasks > 1)
    stages += [("low rank", _with_lower_rank)] * scope.low_rank
    stages += [("spreads", _with_other_power)] * scope.powers
    count = len(stages) + 1
    share = SEARCH_SHARE / count
    trials.begin(f"step 1 of {count} (ridge)", 0, share)
    trials.floor = -MOST_WEAKER if scope.is_costly else -inf
    peak = _ridge(trials, scope.starts)
    is_held = scope.is_costly and peak.best in [
        each.stronger(-MOST_WEAKER) for each in scope.starts
    ]
    trials.floor = 0 if is_held else -inf
    for number, (name, improved) in enumerate(stages, 2):
        trials.begin(f"step {number} of {count} ({name})", (number - 1) * share, number * share)
        peak = improved(trials, peak)
    return refined(trials, peak)


def refined(trials: Evaluator, peak: Peak) -> Candidate:
    return peak.vertex if _loss(trials, peak.vertex, peak.best) < peak.loss else peak.best


def _ridge(trials: Stages, starts: list[Candidate]) -> Peak:
    """The user's own units stand, unless standardised ones are clearly better."""
    own, standardised = starts[0], starts[-1]
    if len(starts) == 1 or _loss(trials, standardised, own) > _loss(trials, own, own):
        return climb(trials, own.stronger, own, way=-1, leaps=MOST_LEAPS)
    other = climb(trials, standardised.stronger, standardised, way=-1, leaps=MOST_LEAPS)
    return _better(trials, climb(trials, own.stronger, own, way=-1, rival=other.promised), other)


def _with_common_model(n_tasks: int, trials: Stages, peak: Peak) -> Peak:
    """With the weight of all the tasks together, a common model changes nothing."""
    shared = replace(peak.vertex, common_weight=n_tasks).with_stronger_common(-1)
    found = climb(trials, shared.with_stronger_common, peak.best, way=-1, top=0)
    if _better(trials, peak, found) is peak:
        return peak
    # With the common model taking its share, less is left for each task.
    return climb(trials, found.best.with_stronger_deviations, found.best)


def _with_lower_rank(trials: Stages, peak: Peak) -> Peak:
    ridge, sizes = peak.vertex, trials.sizes(peak.best)
    if not sizes.own > 1e-3 * sizes.common:
        return peak
    # At the typical singular value, the first Huber function is as steep as that ridge.
    alpha, is_tuned = ridge.alpha * sizes.own, True
    for knee in KNEES:
        centre = _with_knee(ridge, sizes, knee * sizes.own, alpha)
        loss = _loss(trials, centre, peak.best)
        if loss < (1 - CLEAR) * peak.promised:
            peak, is_tuned = Peak(centre, centre, loss, loss), False
            continue
        # After the first knee alpha hardly moves, so one candidate can show that this is too far.
        if knee != KNEES[0] and loss > HOPELESS * peak.promised:
            break
        found = climb(trials, centre.stronger, centre, rival=peak.promised)
        if _better(trials, peak, found) is peak:
            break
        alpha, peak, is_tuned = found.vertex.alpha, found, True
    return peak if is_tuned else climb(trials, peak.best.stronger, peak.best)


def _with_other_power(trials: Stages, peak: Peak) -> Peak:
    """Try the neighbouring powers at the same alpha, and go on the way that helps."""
    best, loss = peak.best, peak.loss
    at = POWERS.index(best.power)
    ways = [way for way in (POWERS[:at][::-1], POWERS[at + 1 :]) if way]
    if trials.width > 1:
        trials([replace(best, power=way[0]) for way in ways], best)
    for way in ways:
        for power in way:
            (seen,) = trials([candidate := replace(best, power=power)], best)
            if not seen.loss < loss - trials.negligible(loss):
                break
            best, loss = candidate, seen.loss
        if best is not peak.best:
            return _better(trials, peak, climb(trials, best.stronger, best))
        if seen.loss < loss + trials.negligible(loss):  # The other way is as level.
            break
    return peak


def _loss(trials: Evaluator, candidate: Candidate, near: Candidate) -> float:
    return trials([candidate], near)[0].loss


def _better(trials: Evaluator, standing: Peak, other: Peak) -> Peak:
    is_better = other.promised < standing.promised - trials.negligible(standing.promised)
    return other if is_better else standing


def _with_knee(ridge: Candidate, sizes: Sizes, knee: float, alpha: float) -> Candidate:
    """The Huber function with this knee, which shrinks the common model as much as `ridge` does."""
    candidate = replace(ridge, alpha=short(alpha), ridge_weight=short(1 / knee) if knee else inf)
    if ridge.common_weight is None:
        return candidate
    weight = ridge.common_weight * ridge.alpha / alpha * max(sizes.common, knee)
    return replace(candidate, common_weight=short(weight) or 1.0)
