"""Sweeps of dual coordinate ascent over sparse and dense rows. Needs numba.

An example's step moves W by its rate times x (old - p)', and b as if it were a feature whose
square is `bias`. `examples` are `packing.EXAMPLE` records, in the order of their visits.
"""

from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from numba import carray, types
from numba.extending import get_cython_function_address, intrinsic

from dtrace._losses.dual_loops import NOTHING, Row, step
from dtrace._losses.jit import bare, compiled, inlined
from dtrace._losses.lane_loops import (
    LANES,
    if_less,
    load,
    load_first,
    prefetch,
    spread,
    store,
    store_first,
    total,
)

Array = np.ndarray
# While one row is worked on, this many cache lines of a later one's coefficients are fetched.
PREFETCHED_LINES = 96
# Each refinement of a row's rounding unit leaves fewer of its slots unused.
REFINEMENTS = 4
GOLDEN_RATIO = (5**0.5 - 1) / 2

# SciPy's BLAS, under a name that cached code can find in any process.
llvmlite.binding.add_symbol(
    "dtrace_sgemm", get_cython_function_address("scipy.linalg.cython_blas", "sgemm")
)
_sgemm = types.ExternalFunction("dtrace_sgemm", types.void(*[types.uintp] * 13))


class Model(NamedTuple):
    """The coefficients are `base` + W, and the intercept `b` + `shift`. A sweep moves the second.

    Small changes would be lost in the sum. Where that does no harm, `base` is empty.
    """

    base: Array
    W: Array
    b: Array
    shift: Array


class Means(NamedTuple):
    """The dual variables. With any `columns`, each row has only a few slots, in those columns.

    `offsets` are those of the rows' scores, in no column, one for all, or one for each.
    """

    values: Array
    columns: Array
    offsets: Array


@inlined
def _fetch(means: Means, place: int, width: int, old: Array) -> None:
    slots = means.values.shape[1]
    for k in range(0, width, LANES):
        whole = not means.columns.size
        store(
            old, k, load_first(means.values, place * slots + k, width - k) if whole else spread(0)
        )
    for slot in range(means.columns.shape[1]):
        old[means.columns[place, slot]] += means.values[place, slot]


@inlined
def _keep(means: Means, place: int, width: int, p: Array) -> None:
    if means.columns.size:
        _keep_rounded(means, place, width, p)
    else:
        for k in range(0, width, LANES):
            store_first(means.values, place * means.values.shape[1] + k, width - k, load(p, k))


@bare
def _keep_rounded(means: Means, place: int, width: int, p: Array) -> None:
    """Round the small means to 0 or one unit, without bias or a change in their sum."""
    slots, unit = means.values.shape[1], np.inf
    for _ in range(REFINEMENTS):
        small = large = spread(0)
        for k in range(0, width, LANES):
            small += if_less(load(p, k), unit, load(p, k), 0.0)
            large += if_less(load(p, k), unit, 0.0, 1.0)
        unit = max(total(small) / max(slots - 1 - total(large), 1), 1e-30)
    running, slot = (place * GOLDEN_RATIO + 0.5) % 1 * unit, 0
    for k in range(width):
        if p[k] < unit:
            running += p[k]
            p[k] = unit if running >= unit else 0
            running -= p[k]
        if p[k] > 0 and slot < slots:
            means.values[place, slot], means.columns[place, slot] = p[k], k
            slot += 1
        else:
            p[k] = 0
    for unused in range(slot, slots):
        means.values[place, unused] = 0


@bare
def read_means(means: Means, first: int, rows: Array, row: Row) -> None:
    for i in range(len(rows)):
        _fetch(means, first + i, rows.shape[1], row.old)
        for k in range(rows.shape[1]):
            rows[i, k] = row.old[k]


@bare
def write_means(means: Means, first: int, rows: Array, row: Row) -> None:
    """`rows` become what was kept of them."""
    width = rows.shape[1]
    for i in range(len(rows)):
        for k in range(0, width, LANES):
            store(row.p, k, load_first(rows, i * width + k, width - k))
        _keep(means, first + i, width, row.p)
        for k in range(0, width, LANES):
            store_first(rows, i * width + k, width - k, load(row.p, k))


@inlined
def _visit(link: Any, example: Any, means: Means, row: Row, q: float) -> None:
    """Take the example's step from the scores in `row.z`, which then holds old - p."""
    width = example.width
    for k in range(width if means.offsets.size else 0):
        row.z[k] += means.offsets[example.place, min(k, means.offsets.shape[1] - 1)]
    for k in range(width, -(-width // LANES) * LANES):
        row.z[k] = NOTHING
    _fetch(means, example.place, width, row.old)
    divergence, conjugate = step(link, row, width, np.float32(max(q, 1e-12)))
    _keep(means, example.place, width, row.p)
    # A probability near 1 is rounded alike in thousands of like rows. The others know it better.
    changes = spread(0)
    for k in range(0, width if link.sums_to_one else 0, LANES):
        changes += load(row.old, k) - load(row.p, k)
    rounding = total(changes)
    for k in range(0, width, LANES):
        store(row.z, k, load(row.old, k) - load(row.p, k) - rounding * load(row.p, k))
    example.divergence, example.conjugate = example.weight * divergence, example.weight * conjugate


@inlined
def _prefetch_means(means: Means, place: int) -> None:
    for k in range(0, min(means.values.shape[1], PREFETCHED_LINES * LANES), LANES):
        prefetch(means.values, place * means.values.shape[1] + k)


@bare
def sweep_sparse(
    link: Any,
    examples: Array,
    values: Array,
    indices: Array,
    means: Means,
    model: Model,
    pulls: Array,
    row: Row,
    rate: float,
    bias: float,
) -> None:
    """Rows are centred implicitly: with m their mean, the coefficients are W - m `pulls`'.

    `b` is the score of a row of zeros, and `bias` includes m'm.
    """
    base, W, b, shift = model
    K, z = W.shape[1], row.z
    for t in range(len(examples)):
        own, near = examples[t], examples[min(t + 1, len(examples) - 1)]
        far = examples[min(t + 3, len(examples) - 1)]
        for at in range(far.start, far.start + min(far.count, PREFETCHED_LINES) + LANES, LANES):
            prefetch(values, at), prefetch(indices, at)
        _prefetch_means(means, far.place)
        for at in range(near.start, near.start + min(near.count, PREFETCHED_LINES * LANES // K)):
            for k in range(0, near.width, LANES):
                prefetch(W, np.intp(indices[at]) * K + near.column + k)

        along, own_rate = own.along_mean, np.float32(rate * own.weight)
        for k in range(0, own.width, LANES):
            left, column = own.width - k, own.column + k
            moved = load_first(shift, column, left) - along * load_first(pulls, column, left)
            store(z, k, load_first(b, column, left) + moved)
        _add_scores(own, values, indices, W, z)
        if base.size:
            _add_scores(own, values, indices, base, z)

        _visit(link, own, means, row, own_rate * (own.squares - 2 * along + bias))

        for k in range(0, own.width, LANES):
            left, column, change = own.width - k, own.column + k, load(z, k) * own_rate
            store(z, k, change)
            store_first(pulls, column, left, load_first(pulls, column, left) + change)
            moved = load_first(shift, column, left) + (bias - along) * change
            store_first(shift, column, left, moved)
        _move(own, values, indices, W, z)


@inlined
def _add_scores(own: Any, values: Array, indices: Array, W: Array, z: Array) -> None:
    K, first, stop = W.shape[1], np.uintp(own.start), np.uintp(own.start + own.count)
    if own.width == 1:
        score = np.float32(0)
        for at in range(first, stop):
            score += values[at] * W[np.uintp(indices[at]), np.uintp(own.column)]
        store(z, 0, load(z, 0) + score)
        return
    for k in range(0, own.width, LANES):
        left, column = own.width - k, own.column + k
        this = other = spread(0)  # Two sums take turns, so that neither waits for itself.
        for at in range(first, stop):
            term = values[at] * load_first(W, np.intp(indices[at]) * K + column, left)
            this, other = other, this + term
        store(z, k, load(z, k) + (this + other))


@inlined
def _move(own: Any, values: Array, indices: Array, W: Array, changes: Array) -> None:
    K, first, stop = W.shape[1], np.uintp(own.start), np.uintp(own.start + own.count)
    if own.width == 1:
        for at in range(first, stop):
            W[np.uintp(indices[at]), np.uintp(own.column)] += values[at] * changes[0]
        return
    for k in range(0, own.width, LANES):
        left, change = own.width - k, load(changes, k)
        for at in range(first, stop):
            place = np.intp(indices[at]) * K + own.column + k
            store_first(W, place, left, load_first(W, place, left) + values[at] * change)


@intrinsic
def _pointer(_: Any, address: Any, like: Any) -> Any:
    kind = types.CPointer(like.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(address, like), lower


@compiled
def gather(addresses: Array, like: Array, mean: Array, factor: Array, X: Array) -> None:
    """Centre and scale the rows at these addresses, whose type is that of `like`, into X."""
    d = np.uintp(len(mean))
    for i in range(len(addresses)):
        source, target = carray(_pointer(addresses[i], like), len(mean)), X[i]
        ahead = carray(_pointer(addresses[min(i + 1, len(addresses) - 1)], like), len(mean))
        for j in range(0, len(mean), 64 // like.itemsize):
            prefetch(ahead, j)
        if like.itemsize == 2 and like[0]:  # numba has no float16, so these are its bits.
            for j in range(d):
                bits = np.int32((np.int32(source[j]) << 13) & np.int32(-0x70000001))
                target[j] = (bits.view(np.float32) * np.float32(2.0**112) - mean[j]) * factor[j]
        else:
            for j in range(d):
                target[j] = (source[j] - mean[j]) * factor[j]


@compiled
def _multiply(A: Array, B: Array, C: Array, flip_A: bool, flip_B: bool, keep: float) -> None:
    """C = A B + keep C, where either factor may be transposed. To BLAS, that is C' = B'A'."""
    letters = np.array([ord("T" if flip_B else "N"), ord("T" if flip_A else "N")], np.uint8)
    inner = A.shape[0] if flip_A else A.shape[1]
    sizes = np.array([C.shape[1], C.shape[0], inner, B.shape[1], A.shape[1]], np.int32)
    factors = np.array([1.0, keep], np.float32)
    t, n, f = letters.ctypes.data, sizes.ctypes.data, factors.ctypes.data
    a, b, c = A.ctypes.data, B.ctypes.data, C.ctypes.data
    _sgemm(t, t + 1, n, n + 4, n + 8, f, b, n + 12, a, n + 16, f + 4, c, n)
    return letters[0] + sizes[0] + factors[0]  # They must outlive the call.


@compiled
def sweep_dense(
    link: Any,
    examples: Array,
    X: Array,
    means: Means,
    model: Model,
    row: Row,
    rate: float,
    bias: float,
    batch: int,
) -> None:
    """Two matrix products serve a batch, whose Gram matrix brings each row's scores up to date."""
    base, W, b, shift = model
    K, z = W.shape[1], row.z
    scores, grams = np.empty((batch, K), np.float32), np.empty((batch, batch), np.float32)
    for first in range(0, len(examples), batch):
        rows = X[first : min(first + batch, len(examples))]
        Z, gram = scores[: len(rows)], grams.ravel()[: len(rows) ** 2].reshape(len(rows), -1)
        _multiply(rows, W, Z, False, False, 0.0)
        if base.size:
            _multiply(rows, base, Z, False, False, 1.0)
        _multiply(rows, rows, gram, False, True, 0.0)
        for t in range(len(rows)):
            own = examples[first + t]
            _prefetch_means(means, examples[min(first + t + 1, len(examples) - 1)].place)
            for k in range(0, K, LANES):
                left = K - k
                one, two = load_first(shift, k, left), spread(0)
                three = four = spread(0)
                for u in range(0, t - 3, 4):  # The rows before t hold their changes by now.
                    one += gram[t, u] * load_first(Z, u * K + k, left)
                    two += gram[t, u + 1] * load_first(Z, (u + 1) * K + k, left)
                    three += gram[t, u + 2] * load_first(Z, (u + 2) * K + k, left)
                    four += gram[t, u + 3] * load_first(Z, (u + 3) * K + k, left)
                for u in range(t - t % 4, t):
                    one += gram[t, u] * load_first(Z, u * K + k, left)
                stale = load_first(Z, t * K + k, left) + load_first(b, k, left)
                store(z, k, one + two + (three + four) + stale)

            own_rate = np.float32(rate * own.weight)
            _visit(link, own, means, row, own_rate * (gram[t, t] + bias))
            for k in range(0, K, LANES):
                change = load(z, k) * own_rate
                store_first(Z, t * K + k, K - k, change)
                store_first(shift, k, K - k, load_first(shift, k, K - k) + bias * change)
        _multiply(rows, Z, W, True, False, 1.0)


@compiled
def measure_sparse(examples: Array, values: Array, indices: Array, mean: Array) -> None:
    for own in examples:
        squares, along = 0.0, 0.0
        for at in range(own.start, own.start + own.count):
            squares += values[at] * values[at]
            along += values[at] * mean[indices[at]]
        own.squares, own.along_mean = squares, along


@bare
def subtract_outer(W: Array, left: Array, right: Array) -> None:
    K = W.shape[1]
    for j in range(len(W)):
        for k in range(0, K, LANES):
            change = left[j] * load_first(right, k, K - k)
            store_first(W, j * K + k, K - k, load_first(W, j * K + k, K - k) - change)
