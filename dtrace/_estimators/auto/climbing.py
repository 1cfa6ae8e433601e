"""The best place on one line of candidates, along which the penalty grows."""

from collections.abc import Callable, Sequence
from math import inf, isfinite
from typing import NamedTuple, Protocol

import numpy as np

from dtrace._estimators.auto.candidates import Candidate

# Steps double after this many one way, unless the gains are fading.
# No climb tries more than the second number of candidates.
SINGLE_STEPS, MOST_TRIED = 2, 16
# A step that gains less than this share of the one before is near the peak.
FADING = 0.5
# Features on a large scale can hide others, and the loss then stays level over many alphas before
# it falls again. A climb may leap this many steps to look, and so many times.
LEAP, MOST_LEAPS = 4, 3
# So does a climb whose best is still within this share of a model without features.
NOTHING = 0.01
# A loss that falls by this share a step is followed even below the floor.
STEEP = 0.1
# If the calibrating scale changes by less, the held-out scores are the same at both alphas.
SAME_SCALE = 1.03


class Seen(NamedTuple):
    """A candidate's held-out loss, and the scale that calibrated it."""

    loss: float
    scale: float = 1.0


class Evaluator(Protocol):
    #: The lowest place on a line that is worth its fit.
    floor: float

    @property
    def width(self) -> int:
        """How many candidates cost little more together than one alone."""

    @property
    def baseline(self) -> float:
        """The loss of a model that ignores the features."""

    def negligible(self, loss: float) -> float:
        """A difference from this loss that is too small to matter."""

    def __call__(self, candidates: Sequence[Candidate], near: Candidate) -> list[Seen]:
        """New candidates are fitted together, starting from `near`."""


class Peak(NamedTuple):
    """The `best` candidate tried on a line with its `loss`, and the `vertex` with its promise."""

    best: Candidate
    vertex: Candidate
    loss: float
    promised: float


def climb(
    evaluate: Evaluator,
    line: Callable[[float], Candidate],
    near: Candidate,
    *,
    way: int = 1,
    rival: float = inf,
    leaps: int = 0,
    top: float = inf,
) -> Peak:
    """Step from 0, first the given `way`, until the loss has turned on both sides or is flat.

    Where it is flat the stronger penalty wins, since its fit is quicker and its model simpler.
    Gains shrink on the way, so it gives up once two more like the last would not beat `rival`.
    It goes no further than the place `top`.
    """
    seen: dict[int, Seen] = {}
    wanted = [place for place in (0, way, -way) if place <= top][: evaluate.width]
    while wanted and len(seen) < MOST_TRIED:
        near = line(min(seen, key=lambda place: abs(place - wanted[0]))) if seen else near
        seen |= zip(wanted, evaluate([*map(line, wanted)], near), strict=True)
        wanted = [way] if len(seen) == 1 else _next(evaluate, seen, rival, leaps, top)

    losses = {place: seen[place].loss for place in sorted(seen)}
    places, lowest = list(losses), min(losses, key=losses.__getitem__)
    best = max(p for p in places if losses[p] <= _flat_up_to(evaluate, losses[lowest]))
    if places[0] < lowest < places[-1]:
        around = places[places.index(lowest) - 1 :][:3]
        vertex, promised = _vertex(around, [losses[place] for place in around])
        if _flat_up_to(evaluate, promised) < losses[best]:
            return Peak(line(best), line(vertex), losses[best], promised)
    return Peak(line(best), line(best), losses[best], losses[best])


def _next(
    evaluate: Evaluator, seen: dict[int, Seen], rival: float, leaps: int, top: float
) -> list[int]:
    """The places to try next, if any."""
    places = sorted(seen)
    losses = [seen[place].loss for place in places]
    lowest = min(losses)
    small = evaluate.negligible(lowest)
    wanted = []
    for way in (1, -1):
        (*_, before, end), gains = places[::way], -np.diff(losses[::way])
        if seen[end].loss > lowest + small or seen[end].loss - 2 * max(gains[-1], 0) > rival:
            continue
        if way < 0:
            wanted += [end - step] if (step := _weaker(evaluate, seen, small, leaps)) else []
        elif end < top and max(abs(gains[-1]), abs(seen[end].loss - evaluate.baseline)) > small:
            # That way ends where the model has all but vanished.
            wanted.append(end + (1 if end < SINGLE_STEPS else min(2 * (end - before), LEAP)))
    at, has_leaps = losses.index(lowest), _leaps_among(places) < leaps
    if not wanted and has_leaps and lowest > (1 - NOTHING) * evaluate.baseline:
        return [places[0] - LEAP]
    if not wanted and lowest < rival and at > 0:  # Long steps may have passed over the peak.
        sides = [i for i in (at - 1, at + 1) if i < len(places) and losses[i] > lowest + small]
        wanted = [(places[at] + places[i]) // 2 for i in sides if abs(places[at] - places[i]) > 1]
    return wanted[: evaluate.width]


def _weaker(evaluate: Evaluator, seen: dict[int, Seen], small: float, leaps: int) -> int:
    """How far to go beyond the weakest penalty so far. Such fits are slow, so steps stay short."""
    places = sorted(seen)
    steps, (end, before) = np.diff(places), (seen[place] for place in places[:2])
    gains = np.diff([seen[place].loss for place in places])
    gain, earlier = gains[0] / steps[0], gains[1] / steps[1] if len(gains) > 1 else np.nan
    leapt = _leaps_among(places)
    # Under a penalty that is far too strong, gains are tiny, but they grow.
    is_level = abs(gains[0]) <= small and not gain > 2 * earlier > 0
    has_faded = gain**2 < small * earlier and gain < earlier / 4
    if is_level or has_faded:
        is_still = abs(np.log(end.scale / before.scale)) < np.log(SAME_SCALE)
        return LEAP if is_still and leapt < leaps else 0
    step = 1 if -places[0] < SINGLE_STEPS or 0 < gain < FADING * earlier else 2
    return (
        step
        if leapt or gain > STEEP * end.loss
        else int(np.clip(places[0] - evaluate.floor, 0, step))
    )


def _leaps_among(places: list[int]) -> int:
    return int(np.count_nonzero(np.diff([place for place in places if place <= 0]) >= LEAP))


def _flat_up_to(evaluate: Evaluator, loss: float) -> float:
    return loss + evaluate.negligible(loss)


def _vertex(places: list[int], losses: list[float]) -> tuple[float, float]:
    """The lowest point of the parabola through three points, of which the middle one is lowest."""
    if all(map(isfinite, losses)):
        parabola = np.polyfit(places, np.subtract(losses, losses[1]), 2)
        if parabola[0] > 0:
            vertex = float(-parabola[1] / (2 * parabola[0]))
            return vertex, losses[1] + float(np.polyval(parabola, vertex))
    return places[1], losses[1]
