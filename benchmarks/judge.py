"""An independent float64 judge of a multinomial fit. It shares no code with dtrace.

Under the trace norm, the dual problem is to maximise the mean entropy of class probabilities Q,
subject to the spectral norm of G = X'(Q - Y) / n being at most alpha and, with an intercept, to Q's
columns summing to the class counts. Under ridge, G is free, and costs its squared norm over
2 alpha. Any such Q bounds the optimum from below.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_softmax, xlogy


def certify(
    X: Any,
    y: np.ndarray,
    coef: np.ndarray,
    intercept: np.ndarray | None,
    alpha: float,
    ridge: bool = False,
) -> tuple[float, float]:
    """The objective, and a bound on its relative distance from the optimum. y holds 0..k-1."""
    n, own = len(y), (np.arange(len(y)), y)
    coef = np.asarray(coef, float)
    scores = np.concatenate([rows @ coef.T for _, rows in _slabs(X)])
    logs = log_softmax(scores if intercept is None else scores + intercept, axis=1)
    penalty = np.square(coef).sum() / 2 if ridge else np.linalg.norm(coef, "nuc")
    objective = -logs[own].mean() + alpha * penalty

    Q = np.exp(logs, out=logs)
    if intercept is not None:
        Q = _with_column_sums(Q, np.bincount(y, minlength=len(coef)))
    Q[own] -= 1
    gradient = sum(rows.T @ Q[which] for which, rows in _slabs(X)) / n
    cost = np.square(gradient).sum() / (2 * alpha) if ridge else 0
    Q *= 1 if ridge else min(1.0, alpha / np.linalg.norm(gradient, 2))
    Q[own] += 1
    np.maximum(Q, 0, out=Q)
    return float(objective), float(1 + (xlogy(Q, Q).sum() / n + cost) / objective)


def _slabs(X: Any) -> Iterator[tuple[slice, Any]]:
    for start in range(0, X.shape[0], 16_384):
        which = slice(start, start + 16_384)
        yield which, X[which].astype(float)


def _with_column_sums(Q: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Scale the columns and renormalise the rows until the sums fit, then round off exactly."""
    scale = np.ones(len(counts))
    for _ in range(2_000):
        rows = 1 / (Q @ scale)
        sums = scale * (rows @ Q)
        if np.abs(sums / counts - 1).max() < 1e-9:
            break
        scale *= counts / sums
    else:
        rows = 1 / (Q @ scale)
    # Altschuler, Weed and Rigollet's rounding: trim the columns that are over, share out the rest.
    Q *= rows[:, None] * scale
    Q *= np.minimum(counts / Q.sum(axis=0), 1)
    spare, short = np.maximum(1 - Q.sum(axis=1), 0), np.maximum(counts - Q.sum(axis=0), 0)
    if short.sum() > 0:
        Q += np.outer(spare, short / short.sum())
    return Q
