"""Predicting for a plain array, with none of the machinery that data out of core needs."""

from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._data.validation import check_finite
from dtrace._models.predictor import Predictor

# Enough rows for a product to run at full speed, and few enough that what it makes stays in cache.
_MOST_ROWS = 2_048


def is_plain(X: Any, n_features: int) -> bool:
    """Whether X is an array of real numbers, of a shape that has nothing wrong with it."""
    is_matrix = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "biuf"
    return is_matrix and X.shape[1] == n_features and X.size > 0 and X.itemsize <= 8


def apply(predictor: Predictor, method: str, X: np.ndarray, *arguments: int) -> np.ndarray:
    """The predictor's method, on the calling thread and those of BLAS."""
    function, size = getattr(predictor, method), min(predictor.piece_rows, _MOST_ROWS)
    if len(X) <= size:
        return function(_checked(X, 0), *arguments)
    trailing, dtype = predictor.layout(method, *arguments)
    output = np.empty((len(X), *trailing), dtype)
    for start in range(0, len(X), size):
        output[start : start + size] = function(
            _checked(X[start : start + size], start), *arguments
        )
    return output


def _checked(X: np.ndarray, start: int) -> Rows:
    # Through BLAS, the sum of squares takes a fraction of the time of NumPy's plain sum.
    is_quick = X.flags.c_contiguous and X.dtype.char in "fd"
    if X.dtype.kind == "f" and not (is_quick and np.vdot(X, X) < np.inf):
        check_finite(X, "X", start)
    return Rows(start, len(X), X)
