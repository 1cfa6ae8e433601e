"""How far a classifier's probabilities can be trusted: histograms of held-out rows, and their cuts.

The bins are fixed, so histograms of different chunks add up, in any order, and hold no row. Saved
models keep them, so a change of the bins needs a new version of that format.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import ceil
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax

from dtrace._data import Rows
from dtrace._data.targets.schema import Schema
from dtrace._losses.base import ratio
from dtrace._models import metrics
from dtrace._models.predictor import Predictor

# Sums of weights that differ by this share are equal but for rounding: 1 - 0.9 is below 0.1.
_ROUNDING = 1e-12
# New rows may be scored in float32, which moves a probability by a few parts in 10,000.
_FLOAT32_MARGIN = 1e-3
# A label's own best cut is noisy. The common cut counts for as much as this many of its rows.
_PRIOR_ROWS = 20
# With fewer labels that apply, one more or less moves F1 by a tenth.
_FEWEST_POSITIVES = 10


@dataclass(frozen=True)
class Reliability:
    """`counts` has the weight in each bin, a histogram a row. `rows` have a positive weight.

    `weight` is their total, and `heaviest` the largest.
    """

    counts: Any
    rows: int
    weight: float
    heaviest: float

    @classmethod
    def of(cls, schema: Schema, rows: Rows, scores: np.ndarray) -> Self:
        weight = metrics.weights(rows)
        kept = np.flatnonzero(weight > 0)
        if len(kept) < rows.count:
            rows, scores, weight = replace(rows, X=None).select(kept), scores[kept], weight[kept]
        if not len(kept):
            return cls(sparse.csr_array(cls._shape(schema)), 0, 0.0, 0.0)
        weights, places = cls._bin(schema, rows, scores, weight)
        counts = sparse.csr_array((weights, places), shape=cls._shape(schema))
        return cls(counts, len(kept), float(weight.sum()), float(weight.max()))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.counts + other.counts,
            self.rows + other.rows,
            self.weight + other.weight,
            max(self.heaviest, other.heaviest),
        )

    @property
    def stored(self) -> dict[str, Any]:
        """Plain values, for a file. `restore` reads them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def cut_for_error(self, error: float) -> float:
        raise ValueError(
            "a threshold for an error needs one class a row. With several labels a row, ask for "
            "the metric f1_micro or f1_macro"
        )

    def cut_for_coverage(self, coverage: float) -> float:
        raise ValueError(
            "prediction sets need one class a row. With several labels a row, predict with a "
            "threshold"
        )

    def cut_for_metric(self, metric: str) -> Any:
        raise ValueError(
            "a threshold for a metric needs several labels a row. With one class a row, ask for "
            "an error"
        )

    @classmethod
    def _shape(cls, schema: Schema) -> tuple[int, int]:
        raise NotImplementedError

    @classmethod
    def _bin(cls, schema: Schema, rows: Rows, scores: np.ndarray, weight: np.ndarray) -> Any:
        """Weights, and the histogram and the bin that each goes to."""
        raise NotImplementedError


class OfClasses(Reliability):
    """Histograms of the top probability where it was right, and wrong; and of the true class's.

    A row of a class that the model lacks is wrong, and is absent from the third.
    """

    #: The least probability of each bin. A step changes the odds by less than 1%.
    CUTS: ClassVar = np.append(0, expit(np.arange(-40, 24, 1 / 128)))

    def error_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """At each of `CUTS`, the weight of the answered rows, and of the wrong ones among them."""
        right, wrong = _from_the_top(self.counts[:2].toarray())
        return right + wrong, wrong

    def cut_for_error(self, error: float) -> float:
        """One more row counts as answered and wrong, so that a few lucky ones prove nothing."""
        answered, wrong = self.error_curve()
        errors = (wrong + self.heaviest) / (answered + self.heaviest)
        allowed = np.flatnonzero((errors <= error + _ROUNDING) & (answered > 0))
        if len(allowed):
            if answered[allowed[0]] == answered[0]:
                return 0.0
            # Below the lowest row that is answered, nothing is known.
            return float(self.CUTS[np.flatnonzero(answered == answered[allowed[0]])[-1]])
        self._require_rows(error, f"an error of {error:g}")
        best = errors.argmin()
        raise ValueError(
            f"no threshold reaches an error of {error:g} on the {self.rows:,} held-out rows. The "
            f"least that they support is {ceil(errors[best] * 1e4) / 1e4:g}, answering "
            f"{answered[best] / self.weight:.0%} of them"
        )

    def cut_for_coverage(self, coverage: float) -> float:
        """The quantile of split conformal prediction, rounded down, which only adds classes.

        The new row counts as the heaviest, which makes it conformal risk control under weights.
        """
        cuts, missed = self._misses
        allowed = (1 - coverage + _ROUNDING) * (self.weight + self.heaviest) - self.heaviest
        if allowed < missed[0] or not cuts:
            self._require_rows(1 - coverage, f"a coverage of {coverage:g}")
            raise ValueError(
                f"no sets reach a coverage of {coverage:g}: {missed[0] / self.weight:.1%} of the "
                "held-out rows are of classes that the model lacks"
            )
        place = min(bisect_right(missed, allowed), len(cuts)) - 1
        return cuts[place]

    @cached_property
    def _misses(self) -> tuple[list[float], list[float]]:
        """A cut for each bin that holds a true class, and the weight that it misses.

        Lists are quicker than arrays for the one search that each call of `predict_set` makes.
        """
        true = self.counts[2:].toarray()[0]
        bins, unknown = np.flatnonzero(true), self.weight - true.sum()
        unknown *= unknown > _ROUNDING * self.weight
        cuts = self.CUTS[bins] * (1 - _FLOAT32_MARGIN)
        return cuts.tolist(), (unknown + np.append(0, true[bins].cumsum())).tolist()

    def _require_rows(self, share: float, goal: str) -> None:
        if (share + _ROUNDING) * (self.weight + self.heaviest) < self.heaviest:
            even = self.weight >= self.rows * self.heaviest * (1 - _ROUNDING)
            raise ValueError(
                f"{self.rows:,} held-out rows are too few to tell {goal}: it takes at least "
                f"{ceil(1 / (share + _ROUNDING)) - 1:,}{'' if even else ' of equal weight'}. "
                "Give more to conformalize"
            )

    @classmethod
    def _shape(cls, schema: Schema) -> tuple[int, int]:
        return 3, len(cls.CUTS)

    @classmethod
    def _bin(cls, schema: Schema, rows: Rows, scores: np.ndarray, weight: np.ndarray) -> Any:
        y, guess = metrics.class_codes(schema, rows), scores.argmax(axis=1)
        known = np.flatnonzero(y < schema.width)
        places = np.append(np.arange(len(y)), known), np.append(guess, y[known])
        bins = cls.CUTS.searchsorted(softmax(scores, axis=1)[places], "right") - 1
        return weight[places[0]], (np.append(guess != y, np.full(len(known), 2)), bins)


class OfLabels(Reliability):
    """Histograms of each label's log-odds where it applies; then of each one's where it does not.

    Bin j is above cut j - 1, and not above cut j. No cut admits bin 0, so its negatives, which are
    most entries, are not counted.
    """

    #: F1 is flat near its peak, which is at a probability of about half that F1.
    LOG_ODDS: ClassVar = np.arange(-9, 6, 1 / 8)

    def f1_curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The precision, recall and F1 over all labels, at each of `LOG_ODDS`."""
        positive, negative = (_from_the_top(each.sum(axis=0)) for each in self._halves())
        hits, predicted, true = positive[1:], (positive + negative)[1:], positive[0]
        return ratio(hits, predicted), ratio(hits, true), ratio(2 * hits, predicted + true)

    def cut_for_metric(self, metric: str) -> Any:
        positive, negative = self._halves()
        support = positive.sum(axis=1) * self.rows / self.weight
        if support.sum() < _FEWEST_POSITIVES:
            raise ValueError(
                f"the {self.rows:,} held-out rows have fewer than {_FEWEST_POSITIVES} labels in "
                "all, too few to tell the best threshold. Give more to conformalize"
            )
        if metric == "f1_micro":
            return float(expit(self._peak(self.f1_curve()[2])))
        seen = np.flatnonzero(support)
        hits, false = (_from_the_top(each[seen].toarray()) for each in (positive, negative))
        f1 = 2 * hits[:, 1:] / (hits[:, :1] + (hits + false)[:, 1:])
        cuts = np.full(len(support), common := self._peak(f1.mean(axis=0)))
        # Of a label's equally good cuts, take the nearest to the common one.
        distances = np.where(_is_best(f1), np.abs(self.LOG_ODDS - common), np.inf)
        cuts[seen] = self.LOG_ODDS[distances.argmin(axis=1)]
        return expit(common + (cuts - common) * support / (support + _PRIOR_ROWS))

    def _peak(self, f1: np.ndarray) -> float:
        """The middle one of the best cuts."""
        best = np.flatnonzero(_is_best(f1))
        return self.LOG_ODDS[best[len(best) // 2]]

    def _halves(self) -> tuple[Any, Any]:
        n_labels = self.counts.shape[0] // 2
        return self.counts[:n_labels], self.counts[n_labels:]

    @classmethod
    def _shape(cls, schema: Schema) -> tuple[int, int]:
        return 2 * schema.width, len(cls.LOG_ODDS) + 1

    @classmethod
    def _bin(cls, schema: Schema, rows: Rows, scores: np.ndarray, weight: np.ndarray) -> Any:
        y, measured = metrics.measured_targets(schema, rows)
        lowest, step = cls.LOG_ODDS[0], cls.LOG_ODDS[1] - cls.LOG_ODDS[0]
        counted = y | (measured & (scores > lowest))
        bins = np.ceil((scores[counted] - lowest) / step).clip(0, len(cls.LOG_ODDS))
        places = (np.arange(schema.width) + schema.width * ~y)[counted] * (len(cls.LOG_ODDS) + 1)
        places += bins.astype(np.intp)
        weights = np.repeat(weight, np.count_nonzero(counted, axis=1))
        if np.prod(cls._shape(schema)) < len(places):  # Counting is quicker than sorting.
            totals = np.bincount(places, weights)
            places = np.flatnonzero(totals)
            weights = totals[places]
        return weights, np.divmod(places, len(cls.LOG_ODDS) + 1)


_FOR_KIND: dict[str, type[Reliability]] = {"classes": OfClasses, "labels": OfLabels}


def measure_scores(schema: Schema, rows: Rows, scores: np.ndarray) -> metrics.Sums:
    """The histograms, as sums under "reliability". Amounts have none."""
    kind = _FOR_KIND.get(schema.kind)
    return {} if kind is None else {"reliability": kind.of(schema, rows, scores)}


def measure(predictor: Predictor, rows: Rows, ks: Sequence[int] = ()) -> metrics.Sums:
    """The sums of `metrics.measure` and the histograms, from the same scores."""
    schema, total = predictor.schema, metrics.Sums()
    for piece in predictor.pieces(rows):
        scores = predictor.scores(piece)
        sums = metrics.measure_scores(schema, piece, scores, ks)
        total = metrics.add(total, sums | measure_scores(schema, piece, scores))
    return total


def restore(schema: Schema, stored: dict[str, Any] | None) -> Reliability | None:
    return None if stored is None else _FOR_KIND[schema.kind](**stored)


def pooled(parts: Iterable[Reliability | None]) -> dict[str, Any] | None:
    """The sum of those that exist, as it is stored."""
    known = [each for each in parts if each is not None]
    return sum(known[1:], known[0]).stored if known else None


def _from_the_top(counts: np.ndarray) -> np.ndarray:
    """The weight in each bin and all above it."""
    return counts[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _is_best(f1: np.ndarray) -> np.ndarray:
    return f1 >= f1.max(axis=-1, keepdims=True) - _ROUNDING
