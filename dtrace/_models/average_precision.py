"""Each label's average precision, from two passes that never hold the scores of all rows.

A label's precision matters only at the scores of its positive rows. The first pass collects those
as thresholds, and the second counts the rows from each threshold up to the next.

A label and a score make one integer key, the label in its upper half, so that one sorted array and
one search serve all labels.
"""

from dataclasses import dataclass

import numpy as np

from dtrace._data import Rows
from dtrace._losses.base import ratio
from dtrace._models.metrics import measured_targets, weights
from dtrace._models.predictor import Predictor

#: Past this many thresholds, and as many again for every 128 labels, neighbours are merged. That
#: bounds the memory whatever the rows, and leaves hundreds of steps in each label's curve.
MOST_THRESHOLDS = 2**16
_LABELS_AN_ALLOWANCE = 128
_SCORE_BITS = 32


@dataclass(frozen=True)
class Thresholds:
    """Sorted keys, whose lowest `dropped` bits are zero. Those of different chunks add up."""

    n_labels: int
    keys: np.ndarray
    dropped: int = 0

    @classmethod
    def of(cls, predictor: Predictor, rows: Rows) -> "Thresholds":
        width = predictor.schema.width
        # Each label starts with a threshold below all scores.
        keys = [_first_keys(width)]
        for piece in predictor.pieces(rows):
            positive = measured_targets(predictor.schema, piece)[0] & (weights(piece) > 0)[:, None]
            keys.append(_keys(predictor.scores(piece))[positive])
        return cls._merged(width, np.concatenate(keys), 0)

    def __add__(self, other: "Thresholds") -> "Thresholds":
        keys = np.concatenate([self.keys, other.keys])
        return self._merged(self.n_labels, keys, max(self.dropped, other.dropped))

    def count(self, predictor: Predictor, rows: Rows) -> np.ndarray:
        """The weight of the negative rows, and of the positive ones, in each threshold's step."""
        counts = np.zeros(2 * len(self.keys))
        for piece in predictor.pieces(rows):
            # Label by label, successive searches look at the same few keys.
            steps = np.searchsorted(self.keys, _keys(predictor.scores(piece)).T, side="right") - 1
            y, measured = measured_targets(predictor.schema, piece)
            steps += len(self.keys) * y.T
            counts += np.bincount(steps.ravel(), (measured.T * weights(piece)).ravel(), len(counts))
        return counts.reshape(2, -1)

    def average_precisions(self, counts: np.ndarray) -> np.ndarray:
        """One value a label, as in scikit-learn. NaN for a label that no row has."""
        starts = np.searchsorted(self.keys, _first_keys(self.n_labels))
        found = np.full(self.n_labels, np.nan)
        for label, (negative, positive) in enumerate(np.split(counts, starts[1:], axis=1)):
            if positive.any():
                hits, misses = positive[::-1].cumsum(), negative[::-1].cumsum()
                found[label] = positive[::-1] @ ratio(hits, hits + misses) / hits[-1]
        return found

    @classmethod
    def _merged(cls, n_labels: int, keys: np.ndarray, dropped: int) -> "Thresholds":
        """Drop the fewest bits that will do, so that the order of the rows does not matter."""
        most = MOST_THRESHOLDS + MOST_THRESHOLDS * n_labels // _LABELS_AN_ALLOWANCE
        keys = np.sort(keys)
        while True:
            keys = keys >> dropped << dropped
            keys = keys[np.diff(keys, prepend=-1) > 0]
            if len(keys) <= most:
                return cls(n_labels, keys, dropped)
            dropped += 1


def mean_over_labels(precisions: np.ndarray) -> float:
    """The mean average precision, over the labels that occur."""
    known = precisions[~np.isnan(precisions)]
    return float(known.mean()) if known.size else np.nan


def _first_keys(n_labels: int) -> np.ndarray:
    return np.arange(n_labels, dtype=np.int64) << _SCORE_BITS


def _keys(scores: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        bits = (scores.astype(np.float32) + 0).view(np.uint32)  # Adding 0 turns -0 into 0.
    # A float's bits rise with its size, so those of the negative ones are turned around.
    sign = np.uint32(1 << (_SCORE_BITS - 1))
    return np.where(bits < sign, bits | sign, ~bits) + _first_keys(scores.shape[1])
