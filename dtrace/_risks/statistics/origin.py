"""Origins near the data, about which sums of squares lose no digits to a large offset."""

from typing import Any

import numpy as np
import scipy.sparse

# A sparse column is shifted if its mean is this many deviations from zero. It then has next to no
# zeros to fill in, and a column that is left alone loses at most two digits.
LARGE_OFFSET = 10.0
# Rows that outweigh all before them by this factor get an origin of their own. An origin taken
# from a share p of the weight is within 1 / sqrt(p) deviations of the mean of the whole.
OUTWEIGHS = 1e3


def origin_of(X: Any, weight: np.ndarray, features: Any, n_features: int) -> np.ndarray:
    """The rows' weighted mean, or zero in the sparse columns that can do without."""
    origin, total = np.zeros(n_features), weight.sum()
    if not total > 0:
        return origin
    shares, X = weight / total, X.astype(float, copy=False)
    mean = shares @ X
    if scipy.sparse.issparse(X):
        mean *= mean**2 > LARGE_OFFSET**2 * (shares @ X.power(2) - mean**2)
    origin[features] = mean
    return origin


def shifted(X: Any, features: Any, origin: np.ndarray) -> tuple[Any, Any]:
    """A block's X - origin in float64, and the features that its columns are."""
    if not scipy.sparse.issparse(X):
        return X - origin, features
    moved, n = np.flatnonzero(origin), X.shape[0]
    if not len(moved):
        return X.astype(float), features
    both = np.union1d(features, moved)
    shape = n, len(both)
    stored = X.data.astype(float), np.searchsorted(both, features)[X.indices], X.indptr
    places = np.tile(np.searchsorted(both, moved), n)
    origins = np.tile(origin[moved], n), places, len(moved) * np.arange(n + 1)
    return scipy.sparse.csr_array(stored, shape) - scipy.sparse.csr_array(origins, shape), both
