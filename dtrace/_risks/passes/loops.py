"""Products with X, whole or at a few entries of each row. Needs numba.

Sparse X is a CSR array's data, indices and row starts, and the feature that each index means.

In a sketch, row `rows[i]` of X has the entries from `starts[i]` to `starts[i + 1]`, in these
`columns`. Dense loops take the d x K matrices transposed, so that an entry reads one vector.
Unsigned indices spare numba the test for negative ones, which would stop it from vectorising.
"""

from typing import Any

import numpy as np

from dtrace._data.widening import MORE_BIAS, MORE_FRACTION_BITS, SIGN_AND_LOW_28_BITS
from dtrace._losses.jit import compiled

Array = np.ndarray
Sparse = tuple[Array, Array, Array, Array]


@compiled
def widen_float16(bits: Array, values: Array) -> None:
    """What `widened` does in four sweeps over the `bits` of float16 values, in one."""
    for i in range(np.uintp(len(bits))):
        moved = np.int32((np.int32(bits[i]) << MORE_FRACTION_BITS) & SIGN_AND_LOW_28_BITS)
        values[i] = moved.view(np.float32) * np.float32(2.0**MORE_BIAS)


@compiled
def _term(X: Sparse, matrix: Array, at: Any) -> tuple[Any, Array]:
    """A stored value of X, and its feature's row of the matrix."""
    values, indices, _, features = X
    return values[np.uintp(at)], matrix[np.uintp(features[np.uintp(indices[np.uintp(at)])])]


@compiled
def whole_products(X: Sparse, W: Array, products: Array) -> None:
    """Add X W to `products`. Four values at once share the visit to each sum."""
    row_starts = X[2]
    for i in range(len(products)):
        total, first, end = products[i], row_starts[i], row_starts[i + 1]
        fours = first + (end - first) // 4 * 4
        for at in range(first, fours, 4):
            (p, a), (q, b) = _term(X, W, at), _term(X, W, at + 1)
            (r, c), (s, d) = _term(X, W, at + 2), _term(X, W, at + 3)
            for k in range(np.uintp(len(total))):
                total[k] += p * a[k] + q * b[k] + r * c[k] + s * d[k]
        for at in range(fours, end):
            p, a = _term(X, W, at)
            for k in range(np.uintp(len(total))):
                total[k] += p * a[k]


@compiled
def whole_gradient(X: Sparse, G: Array, R: Array) -> None:
    """Add X'R to G. Four values at once share the loads of R."""
    row_starts = X[2]
    for i in range(len(R)):
        own, first, end = R[i], row_starts[i], row_starts[i + 1]
        fours = first + (end - first) // 4 * 4
        for at in range(first, fours, 4):
            (p, a), (q, b) = _term(X, G, at), _term(X, G, at + 1)
            (r, c), (s, d) = _term(X, G, at + 2), _term(X, G, at + 3)
            for k in range(np.uintp(len(own))):
                residual = own[k]
                a[k] += p * residual
                b[k] += q * residual
                c[k] += r * residual
                d[k] += s * residual
        for at in range(fours, end):
            p, a = _term(X, G, at)
            for k in range(np.uintp(len(own))):
                a[k] += p * own[k]


@compiled
def dense_products(
    X: Array, rows: Array, starts: Array, columns: Array, Dt: Array, products: Array
) -> None:
    """Add X D to `products`."""
    for i in range(len(rows)):
        x, first, end = X[rows[i]], starts[i], starts[i + 1]
        # Four sums at once share the loads of x, and do not wait for each other.
        fours = first + (end - first) // 4 * 4
        for e in range(first, fours, 4):
            a, b, c, d = Dt[columns[e]], Dt[columns[e + 1]], Dt[columns[e + 2]], Dt[columns[e + 3]]
            xa, xb, xc, xd = products[e], products[e + 1], products[e + 2], products[e + 3]
            for j in range(np.uintp(len(x))):
                xa += x[j] * a[j]
                xb += x[j] * b[j]
                xc += x[j] * c[j]
                xd += x[j] * d[j]
            products[e], products[e + 1], products[e + 2], products[e + 3] = xa, xb, xc, xd
        for e in range(fours, end):
            a, xa = Dt[columns[e]], products[e]
            for j in range(np.uintp(len(x))):
                xa += x[j] * a[j]
            products[e] = xa


@compiled
def dense_gradient(
    X: Array, rows: Array, starts: Array, columns: Array, Gt: Array, slopes: Array
) -> None:
    """Add X'R to G, where R holds the `slopes`."""
    for i in range(len(rows)):
        x = X[rows[i]]
        for e in range(starts[i], starts[i + 1]):
            column, slope = Gt[columns[e]], slopes[e]
            for j in range(np.uintp(len(x))):
                column[j] += slope * x[j]


@compiled
def mixtures(starts: Array, columns: Array, slopes: Array, B: Array) -> Array:
    """R B, where R holds the `slopes`."""
    found = np.zeros((len(starts) - 1, B.shape[1]), B.dtype)
    for i in range(len(found)):
        total = found[i]
        for e in range(starts[i], starts[i + 1]):
            row, slope = B[columns[e]], slopes[e]
            for j in range(np.uintp(len(total))):
                total[j] += slope * row[j]
    return found


@compiled
def sparse_products(
    X: Sparse,
    rows: Array,
    starts: Array,
    columns: Array,
    D: Array,
    products: Array,
) -> None:
    values, indices, row_starts, features = X
    for i in range(len(rows)):
        first, last = np.uintp(starts[i]), np.uintp(starts[i + 1])
        for at in range(np.uintp(row_starts[rows[i]]), np.uintp(row_starts[rows[i] + 1])):
            value, row = values[at], D[np.uintp(features[np.uintp(indices[at])])]
            for e in range(first, last):
                products[e] += value * row[np.uintp(columns[e])]


@compiled
def sparse_gradient(
    X: Sparse,
    rows: Array,
    starts: Array,
    columns: Array,
    G: Array,
    slopes: Array,
) -> None:
    values, indices, row_starts, features = X
    for i in range(len(rows)):
        first, last = np.uintp(starts[i]), np.uintp(starts[i + 1])
        for at in range(np.uintp(row_starts[rows[i]]), np.uintp(row_starts[rows[i] + 1])):
            value, row = values[at], G[np.uintp(features[np.uintp(indices[at])])]
            for e in range(first, last):
                row[np.uintp(columns[e])] += value * slopes[e]


@compiled
def distances(X: Array, centre: Array, precision: Array) -> Array:
    """Each dense row's sum of `precision` times its squared distance from the `centre`."""
    found = np.empty(len(X))
    for i in range(len(X)):
        x, total = X[i], 0.0
        for j in range(len(x)):
            total += precision[j] * (x[j] - centre[j]) ** 2
        found[i] = total
    return found


@compiled
def sparse_distances(
    values: Array, indices: Array, row_starts: Array, twice_centre: Array, precision: Array
) -> Array:
    """What the stored values add to each row's distance."""
    found = np.zeros(len(row_starts) - 1)
    for i in range(len(found)):
        total = 0.0
        for at in range(np.uintp(row_starts[i]), np.uintp(row_starts[i + 1])):
            j = np.uintp(indices[at])
            total += precision[j] * values[at] * (values[at] - twice_centre[j])
        found[i] = total
    return found


@compiled
def systematic_sample(chances: Array, phases: Array) -> Array:
    """The flat places where a row's running sum of `chances`, from its phase, passes an integer."""
    rows, width = chances.shape
    places, count = np.empty(chances.size + 1, np.intp), 0
    for i in range(rows):
        running = phases[i]
        for k in range(width):
            running += chances[i, k]
            if running >= 1:
                running -= 1
                places[count] = i * width + k
                count += 1
    return places[:count].copy()
