"""Predicting for a plain array, with none of the machinery that data out of core needs."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data import Rows
from dtrace._data.containers.memory import check_csr
from dtrace._data.validation import check_finite
from dtrace._models.predictor import Predictor

# Enough dense rows for a product at full speed, and few enough to be in cache after their check.
# A wide W is no longer in cache itself, so gets more rows for each time that it is read.
_DENSE_ROWS = 512
# With fewer multiplications than this, float32 saves no time.
_WORTH_FLOAT32 = 2**18
# In float32, x·w is off by up to about |x| |w| times the rounding unit, and usually by far less.
# That may be as much as a fit's default tolerance: in log-odds, or as a share of an amount.
_ROUNDING_UNIT, _MOST_ERROR = 2.0**-24, 1e-4
# Enough rows to tell the typical size of an amount.
_ROWS_FOR_SIZE = 64
_PLAIN = (np.ndarray, sparse.csr_array, sparse.csr_matrix)


def is_plain(X: Any, n_features: int) -> bool:
    """Whether X is a matrix of the right width, whose entries only need to be finite."""
    is_matrix = type(X) in _PLAIN and X.ndim == 2 and X.dtype.char in "fd?bBhHiIlLqQ"
    return is_matrix and X.shape[1] == n_features and X.shape[0] > 0


def apply(predictor: Predictor, method: str, X: Any, *arguments: Any) -> np.ndarray:
    """The predictor's method, on the calling thread and those of BLAS."""
    n_rows, size = X.shape[0], predictor.piece_rows
    if isinstance(X, np.ndarray):
        size = min(size, max(_DENSE_ROWS, predictor.schema.width))
    else:
        check_csr(X.indices, X.indptr, X.shape[1], "X")
    if n_rows <= size:
        return _of_piece(predictor, method, Rows(0, n_rows, X), arguments)
    trailing, dtype = predictor.layout(method, *arguments)
    output, rows = np.empty((n_rows, *trailing), dtype), Rows(0, n_rows, X)
    for start in range(0, n_rows, size):
        piece = slice(start, start + size)
        output[piece] = _of_piece(predictor, method, rows.select(piece), arguments)
    return output


def _of_piece(
    predictor: Predictor, method: str, rows: Rows, arguments: tuple[Any, ...]
) -> np.ndarray:
    """In float32 if the rows are, and that is quicker, and its rounding would not matter."""
    X, length = rows.X, _checked_length(rows)
    is_large = X.size * predictor.schema.width >= _WORTH_FLOAT32
    if X.dtype == np.float32 and is_large and length < np.inf and method != "transform":
        errors = _ROUNDING_UNIT * (length * predictor.gains + np.abs(predictor.b))
        if predictor.family.quadratic:  # Its scores are amounts, in the unit of y.
            amounts = predictor.in_float32.predict(rows)
            sizes = np.abs(amounts[:_ROWS_FOR_SIZE]).mean(axis=0)
            if (errors <= _MOST_ERROR * sizes).all() and np.isfinite(amounts).all():
                return amounts
        elif errors.max() <= _MOST_ERROR:
            predictor = predictor.in_float32
    return getattr(predictor, method)(rows, *arguments)


def _checked_length(rows: Rows) -> float:
    """Refuse NaN and infinity. Give the root mean square length of the rows, or else infinity."""
    values = rows.X if isinstance(rows.X, np.ndarray) else rows.X.data
    if values.dtype.char in "fd" and 0 < (squares := _sum_of_squares(values)) < np.inf:
        return math.sqrt(squares / rows.count)
    check_finite(rows.X, "X", rows.start)
    return np.inf


def _sum_of_squares(values: np.ndarray) -> float:
    """Through BLAS, it takes a fraction of the time of NumPy's plain sum."""
    if values.flags.c_contiguous or values.ndim == 1:
        return np.vdot(values, values)
    return np.einsum("ij,ij->", values, values)
