"""One sweep of coordinate descent on a quadratic in the scores. Needs numba.

X is (data, indices, indptr) by feature, and a feature that is stored in every row needs no indices.
A row's Hessian is diag(h) less, if the columns are coupled, what lies off the diagonal of w p p'.
q is the quadratic's gradient in the scores. The penalty is `levels` times each block's norm, plus
`ridge` times half its square. A sweep returns the largest distance of a block's slope from the
penalty's subdifferential, as it found them.
"""

from typing import Any

import numpy as np

from dtrace._losses.jit import compiled, inlined

# Newton's method on a row's norm rises to the root, and all but reaches it in three or four steps.
NORM_STEPS, NORM_ACCURACY = 30, 1e-12


@compiled
def _column(X: Any, j: int) -> Any:
    data, indices, indptr = X
    return data[indptr[j] : indptr[j + 1]], indices[indptr[j] : indptr[j + 1]]


@inlined
def _dot(x: Any, q: Any) -> Any:
    total = q.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * q[i]
    return total


@inlined
def _sparse_dot(x: Any, rows: Any, q: Any) -> Any:
    total = q.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * q[rows[i]]
    return total


@inlined
def _centre(z: Any) -> None:
    """Coupled columns ignore what they have in common, and the norm is least without it."""
    mean = 0.0
    for k in range(len(z)):
        mean += z[k] / len(z)
    for k in range(len(z)):
        z[k] -= mean


@compiled
def add_scores(X: Any, starts: Any, features: Any, values: Any, scores: Any) -> None:
    """Column k has the entries from `starts[k]`, and its scores are `scores[k]`."""
    for k in range(len(scores)):
        own = scores[k]
        for e in range(starts[k], starts[k + 1]):
            if values[e] == 0:
                continue
            (x, rows), value = _column(X, features[e]), own.dtype.type(values[e])
            if len(x) == len(own):
                for i in range(len(x)):
                    own[i] += value * x[i]
            else:
                for i in range(len(x)):
                    own[rows[i]] += value * x[i]


@compiled
def entry_moments(X: Any, starts: Any, features: Any, h: Any) -> Any:
    """The sums of h x and of h x^2 for each entry."""
    moments = np.empty((2, len(features)))
    for k in range(len(h)):
        own = h[k]
        for e in range(starts[k], starts[k + 1]):
            x, rows = _column(X, features[e])
            first = second = own.dtype.type(0)
            if len(x) == len(own):
                for i in range(len(x)):
                    first += own[i] * x[i]
                    second += own[i] * x[i] * x[i]
            else:
                for i in range(len(x)):
                    first += own[rows[i]] * x[i]
                    second += own[rows[i]] * x[i] * x[i]
            moments[0, e], moments[1, e] = first, second
    return moments


@compiled
def sweep_entries(
    X: Any, starts: Any, features: Any, model: Any, penalty: Any, z: Any, b: Any, zeros_too: bool
) -> float:
    """Each entry is a block. The arrays of the model have a row for each column of the scores.

    The intercept follows each entry, as if its feature were centred, and reaches q once a column.
    Coupled columns owe q the term -w p `owed` until their turn or the end of the sweep.
    """
    q, h, p, w, masses, centres, curvatures = model
    (levels, usual_ridge), real, worst = penalty, q.dtype.type, 0.0
    owed, before = np.zeros(p.shape[1], q.dtype), np.empty(p.shape[1], q.dtype)
    for k in range(len(q)):
        qk, hk, total = q[k], h[k], real(0)
        for i in range(len(owed)):
            qk[i] -= w[i] * p[k, i] * owed[i]
            before[i] = qk[i]
        for i in range(len(qk)):
            total += qk[i]
        shift = -total / masses[k]
        left = np.float64(total)
        for e in range(starts[k], starts[k + 1]):
            if z[e] == 0 and not zeros_too:
                continue
            x, rows = _column(X, features[e])
            product = _dot(x, qk) if len(x) == len(qk) else _sparse_dot(x, rows, qk)
            ridge = usual_ridge if levels[e] else 0.0
            slope = product - centres[e] * left + ridge * z[e]
            miss = abs(slope + np.sign(z[e]) * levels[e]) - (z[e] == 0) * levels[e]
            worst = max(worst, miss)
            pull = (curvatures[e] + ridge) * z[e] - slope
            new = np.sign(pull) * max(abs(pull) - levels[e], 0.0) / (curvatures[e] + ridge)
            if new == z[e]:
                continue
            shift -= centres[e] * (new - z[e])
            if centres[e]:  # Without an intercept it is zero, and the mass is infinite.
                left += centres[e] * masses[k] * (new - z[e])
            step, z[e] = real(new - z[e]), new
            if len(x) == len(qk):
                for i in range(len(x)):
                    qk[i] += step * hk[i] * x[i]
            else:
                for i in range(len(x)):
                    qk[rows[i]] += step * hk[rows[i]] * x[i]
        b[k] += shift
        for i in range(len(qk)):
            qk[i] += real(shift) * hk[i]
        for i in range(len(owed)):
            owed[i] += p[k, i] * (qk[i] - before[i]) / hk[i]
            qk[i] += w[i] * p[k, i] * owed[i]
    for k in range(len(q)):
        for i in range(len(owed)):
            q[k, i] -= w[i] * p[k, i] * owed[i]
    return worst


@inlined
def _row_step(z: Any, slope: Any, metric: Any, level: float, ridge: float, step: Any) -> Any:
    """The `step` to the row's optimum in a diagonal metric, whether it moves, and the row's miss.

    The optimum is pull / (metric + ridge + level / r), where r is its own norm.
    """
    length = miss = pulled = 0.0
    ridge = ridge if level else 0.0
    for k in range(len(z)):
        length += z[k] ** 2
    length = np.sqrt(length)
    for k in range(len(z)):
        miss += (slope[k] + (ridge + level / length) * z[k] if length else slope[k]) ** 2
        slope[k] = metric[k] * z[k] - slope[k]
        pulled += slope[k] ** 2
    miss = np.sqrt(miss) - (length == 0) * level
    r = 0.0
    for _ in range(NORM_STEPS if pulled > level**2 and level else 0):
        squares = fall = 0.0
        for k in range(len(z)):
            inverse = 1 / ((metric[k] + ridge) * r + level)
            squares += (slope[k] * inverse) ** 2
            fall += (slope[k] * inverse) ** 2 * inverse * (metric[k] + ridge)
        r += (np.sqrt(squares) - 1) * squares / fall
        if squares < 1 + NORM_ACCURACY:
            break
    for k in range(len(z)):
        stiffness = metric[k] + ridge + (level / r if level else 0.0)
        step[k] = slope[k] / stiffness - z[k]
    return length > 0 or pulled > level**2, miss


@compiled
def sweep_dense_rows(X: Any, model: Any, penalty: Any, Z: Any, b: Any, zeros_too: bool) -> float:
    """Each row of Z is a block, and X is an array by feature. The model is as for entries."""
    q, h, p, w, _, centres, metric = model
    (levels, ridge), real, (K, n), worst = penalty, q.dtype.type, q.shape, 0.0
    slope, step, common = np.empty(K), np.empty(K), np.empty(n, q.dtype)
    for j in range(len(Z)):
        if not (zeros_too or _dot(Z[j], Z[j])):
            continue
        x = X[j]
        for k in range(K):
            total, centre, qk = real(0), real(centres[j, k]), q[k]
            for i in range(n):
                total += (x[i] - centre) * qk[i]
            slope[k] = total
        moves, miss = _row_step(Z[j], slope, metric[j], levels[j], ridge, step)
        worst = max(worst, miss)
        if not moves:
            continue
        for i in range(n if p.size else 0):
            common[i] = 0
        for k in range(K):
            Z[j, k] += step[k]
            b[k] -= step[k] * centres[j, k]
            size, centre, qk, hk, pk = real(step[k]), real(centres[j, k]), q[k], h[k], p[k]
            for i in range(len(pk)):
                common[i] += size * (x[i] - centre) * pk[i]
            for i in range(0 if len(pk) else n):
                qk[i] += size * (x[i] - centre) * hk[i]
        for k in range(K if p.size else 0):
            size, centre, qk, hk, pk = real(step[k]), real(centres[j, k]), q[k], h[k], p[k]
            for i in range(n):
                own = size * (x[i] - centre)
                qk[i] += hk[i] * own - w[i] * pk[i] * (common[i] - pk[i] * own)
        if p.size:
            _centre(Z[j])
    return worst


@compiled
def sweep_sparse_rows(X: Any, model: Any, penalty: Any, Z: Any, zeros_too: bool) -> float:
    """As `sweep_dense_rows`, but the model has a row for each example, and nothing is centred."""
    q, h, p, w, _, _, metric = model
    (levels, ridge), real, K, worst = penalty, q.dtype.type, q.shape[1], 0.0
    slope, step, short = np.empty(K), np.empty(K), np.empty(K, q.dtype)
    for j in range(len(Z)):
        if not (zeros_too or _dot(Z[j], Z[j])):
            continue
        x, rows = _column(X, j)
        for k in range(K):
            short[k] = 0
        for place, i in enumerate(rows):
            for k in range(K):
                short[k] += x[place] * q[i, k]
        for k in range(K):
            slope[k] = short[k]
        moves, miss = _row_step(Z[j], slope, metric[j], levels[j], ridge, step)
        worst = max(worst, miss)
        if not moves:
            continue
        for k in range(K):
            Z[j, k] += step[k]
            short[k] = step[k]
        for place, i in enumerate(rows):
            value, common = x[place], real(0)
            if p.size:
                for k in range(K):
                    common += p[i, k] * short[k]
                for k in range(K):
                    others = w[i] * p[i, k] * (common - p[i, k] * short[k])
                    q[i, k] += value * (h[i, k] * short[k] - others)
            else:
                for k in range(K):
                    q[i, k] += value * h[i, k] * short[k]
        if p.size:
            _centre(Z[j])
    return worst
