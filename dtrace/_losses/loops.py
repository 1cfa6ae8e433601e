"""The multinomial loss's work on a float32 block, in one visit to each row. Needs numba.

R comes in as the products X W with rows contiguous, and is overwritten with weighted residuals,
whose columns are added to `sums`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from dtrace._losses.logistic import LOWEST_SCORE

MATRIX, VECTOR, CODES = "f4[:, ::1]", "f4[::1]", "intp[::1]"
# These let sums be vectorised. The rest of fastmath could turn a NaN into a number.
REORDER = {"reassoc", "contract"}
# The Taylor series of exp, from the highest power. It is exact in float32 up to log(2) / 2.
SERIES = tuple(np.float32(1 / np.prod(range(1, power + 1))) for power in range(7, -1, -1))


def _compile(*arguments: str) -> Callable[[Any], Any]:
    def decorate(loop: Any) -> Any:
        signature = f"({', '.join(arguments)},)"
        options: Any = {"nogil": True, "error_model": "numpy", "fastmath": REORDER}
        with suppress(RuntimeError, OSError):  # There may be nowhere to write the cache.
            return numba.njit(signature, cache=True, **options)(loop)
        return numba.njit(signature, **options)(loop)

    return decorate


@_compile("f4")
def _exp(x: Any) -> Any:
    """exp(x) = 2^n exp(r) for x <= 0. Numba would call the C library, one number at a time."""
    x = np.float32(LOWEST_SCORE) if x < np.float32(LOWEST_SCORE) else x
    n = np.int32(x * np.float32(1 / np.log(2)) - np.float32(0.5))
    r, series = x - np.float32(n) * np.float32(np.log(2)), np.float32(0)
    for coefficient in SERIES:
        series = series * r + coefficient
    return series * np.int32((n + 127) << 23).view(np.float32)


@_compile(MATRIX, VECTOR, CODES, VECTOR, VECTOR, VECTOR)
def residuals(
    R: np.ndarray,
    b: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """P - Y, with the weighted P (1 - P) added to `variances`. Returns each row's loss."""
    rows, columns = R.shape
    losses = np.empty(rows)
    for i in range(rows):
        top, total = R[i, 0] + b[0], np.float32(0)
        for k in range(columns):
            R[i, k] += b[k]
            top = max(top, R[i, k])
        own = R[i, y[i]] - top
        for k in range(columns):
            R[i, k] = _exp(R[i, k] - top)
            total += R[i, k]
        losses[i] = np.log(np.float64(total)) - own
        inverse, w = np.float32(1) / total, weight[i]
        for k in range(columns):
            p = R[i, k] * inverse
            R[i, k] = w * p
            sums[k] += w * p
            variances[k] += w * p * (np.float32(1) - p)
        R[i, y[i]] -= w
        sums[y[i]] -= w
    return losses


@_compile(MATRIX, VECTOR, MATRIX, VECTOR, VECTOR)
def hessian_products(
    R: np.ndarray, b: np.ndarray, means: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> float:
    """Each row's Hessian H times its scores s. Returns the weighted sum of s'H s."""
    rows, columns = R.shape
    squares = 0.0
    for i in range(rows):
        mean, square, w = np.float32(0), np.float32(0), weight[i]
        for k in range(columns):
            R[i, k] += b[k]
            mean += means[i, k] * R[i, k]
        for k in range(columns):
            centred = R[i, k] - mean
            R[i, k] = w * means[i, k] * centred
            sums[k] += R[i, k]
            square += R[i, k] * centred
        squares += float(square)
    return squares


@_compile("Array(f4, 2, 'C', readonly=True)", "f8[::1]", CODES, "f8[::1]", "f8[:, ::1]", "f8[::1]")
def moments(
    X: np.ndarray,
    origin: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    by_class: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add the weighted x - origin to its class's row of `by_class`, and likewise its square."""
    for i in range(len(X)):
        own, w = by_class[y[i]], weight[i]
        for j in range(len(origin)):
            z = X[i, j] - origin[j]
            own[j] += w * z
            squares[j] += w * z * z
