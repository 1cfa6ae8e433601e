"""The area under the ROC curve, from counts that add up over chunks, with no sort of all rows.

Scores are rounded to float16, about three digits, and the rows at each value are counted.
"""

from typing import Any

import numpy as np
from scipy import sparse

_BINS = 2**16
_LARGEST = float(np.finfo(np.float16).max)


def count(actual: np.ndarray, odds: np.ndarray, weight: np.ndarray) -> Any:
    """For each label's negative and positive rows, the weight at each float16, in rising order.

    All three arrays have a column for each label.
    """
    rounded = np.clip(odds, -_LARGEST, _LARGEST).astype(np.float16) + 0  # Turns -0 into 0.
    bits = rounded.view(np.uint16).astype(np.intp)
    # A float's bits rise with its size, so those of the negative ones are turned around.
    bins = np.where(bits < _BINS // 2, bits + _BINS // 2, _BINS - 1 - bits)
    n_labels = odds.shape[1]
    places = ((2 * np.arange(n_labels) + actual).ravel(), bins.ravel())
    return sparse.csr_array((weight.ravel(), places), shape=(2 * n_labels, _BINS))


def areas(counts: Any) -> np.ndarray:
    """One value a label. NaN for a label that all rows have, or none."""
    found = np.full(counts.shape[0] // 2, np.nan)
    for label in range(len(found)):
        negative, positive = counts[2 * label : 2 * label + 2].toarray()
        if negative.any() and positive.any():
            beaten = negative.cumsum() - negative / 2
            found[label] = positive @ beaten / (positive.sum() * negative.sum())
    return found
