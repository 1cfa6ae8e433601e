"""The losses' work on a block, in one visit to each row. Needs numba.

R comes in as the float32 products X W with rows contiguous, and is overwritten with weighted
residuals, whose columns are added to `sums`.
"""

from typing import Any

import numpy as np

from dtrace._losses.jit import compiled
from dtrace._losses.limits import LOWEST_SCORE, SURPRISE

# The Taylor series of exp, from the highest power. It is exact in float32 up to log(2) / 2.
SERIES = tuple(np.float32(1 / np.prod(range(1, power + 1))) for power in range(7, -1, -1))
# That of artanh(z) / z in z^2, which is as exact up to z = 1 / 3.
ARTANH_SERIES = tuple(np.float32(1 / power) for power in range(15, 0, -2))


@compiled
def _exp(x: Any) -> Any:
    """exp(x) = 2^n exp(r) for x <= 0. Numba would call the C library, one number at a time."""
    x = np.float32(LOWEST_SCORE) if x < np.float32(LOWEST_SCORE) else x
    n = np.int32(x * np.float32(1 / np.log(2)) - np.float32(0.5))
    r, series = x - np.float32(n) * np.float32(np.log(2)), np.float32(0)
    for coefficient in SERIES:
        series = series * r + coefficient
    return series * np.int32((n + 127) << 23).view(np.float32)


@compiled
def _log1p(x: Any) -> Any:
    """log(1 + x) = 2 artanh(x / (2 + x)) for x between 0 and 1."""
    z, series = x / (np.float32(2) + x), np.float32(0)
    for coefficient in ARTANH_SERIES:
        series = series * z * z + coefficient
    return np.float32(2) * z * series


@compiled
def softmax_residuals(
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


@compiled
def sigmoid_residuals(
    R: np.ndarray,
    b: np.ndarray,
    Y: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """The same for labels. Returns each row's four `LossSums`."""
    rows, columns = R.shape
    by_row = np.empty((rows, 4))
    zero, one, surprise = np.float32(0), np.float32(1), np.float32(SURPRISE)
    for i in range(rows):
        value, squares, quadratic, linear, w = zero, zero, zero, zero, weight[i]
        for k in range(columns):
            sign = one - np.float32(2 * Y[i, k])
            wrong = sign * (R[i, k] + b[k])  # The log odds against the row's own label.
            small = _exp(-abs(wrong))
            loss = _log1p(small) + (wrong if wrong > zero else zero)
            likely = one / (one + small)
            R[i, k] = w * sign * (likely if wrong > zero else small * likely)
            sums[k] += R[i, k]
            variances[k] += w * small * likely * likely
            odds = one / small if wrong > zero else small
            value += loss
            squares += loss * loss
            quadratic += zero if loss > surprise else odds
            linear += loss if loss > surprise else zero
        by_row[i] = value, squares, quadratic, linear
    return by_row


@compiled
def _exponentiate(values: np.ndarray) -> None:
    """Rows are too short to fill a vector, so this runs over all their entries at once."""
    if values.itemsize == 4:
        for e in range(len(values)):
            values[e] = _exp(np.float32(values[e]))
    else:
        for e in range(len(values)):
            values[e] = np.exp(max(values[e], LOWEST_SCORE))


@compiled
def softmax_normalisers(
    starts: np.ndarray, levels: np.ndarray, weights: np.ndarray, change: np.ndarray
) -> float:
    """The potential of a `SoftmaxDivergence`, whose derivatives replace `change`."""
    value = 0.0
    for i in range(len(weights)):
        entries = range(np.uintp(starts[i]), np.uintp(starts[i + 1]))
        top = change[starts[i]] + levels[starts[i]]
        for e in entries:
            change[e] += levels[e]
            top = max(top, change[e])
        for e in entries:
            change[e] -= top
        value += weights[i] * top
    _exponentiate(change)
    for i in range(len(weights)):
        entries, total = range(np.uintp(starts[i]), np.uintp(starts[i + 1])), 0.0
        for e in entries:
            total += change[e]
        value += weights[i] * np.log(total)
        for e in entries:
            change[e] *= weights[i] / total
    return value


@compiled
def sigmoid_normalisers(levels: np.ndarray, weights: np.ndarray, change: np.ndarray) -> float:
    """The potential of a `SigmoidDivergence`, whose derivatives replace `change`."""
    scores, value, single = levels + change, 0.0, change.itemsize == 4
    small = -np.abs(scores)
    _exponentiate(small)
    for e in range(len(change)):
        rest = _log1p(np.float32(small[e])) if single else np.log1p(small[e])
        value += np.float64(weights[e] * (max(scores[e], 0) + rest))
        change[e] = weights[e] * (1.0 if scores[e] > 0 else small[e]) / (1 + small[e])
    return value


@compiled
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


def try_out() -> None:
    """Raise if numba cannot compile."""
    _exp(np.float32(0))
