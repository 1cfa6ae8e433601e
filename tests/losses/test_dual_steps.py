"""One row's dual step, against the equation that defines it, solved by SciPy."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit, softmax, wrightomega

from dtrace._losses import dual_loops
from dtrace._losses.lane_loops import LANES, exp, load, log, log_from_above, store
from dtrace._risks.dual import loops


@numba.njit
def compiled_step(link, row, width, q):
    dual_loops.step(link, row, width, np.float32(q))


@numba.njit
def functions_of(x, found):
    for k in range(0, len(x), LANES):
        store(found[0], k, exp(load(x, k)))
        store(found[1], k, log(load(found[0], k)))
        store(found[2], k, log_from_above(load(found[0], k)))


def room_for(width):
    return dual_loops.Row(*np.zeros((5, width + LANES), np.float32))


def step(link, z, old, q):
    row, width = room_for(len(z)), len(z)
    row.z[:], row.z[:width], row.old[:width] = dual_loops.NOTHING, z, old
    compiled_step(link, row, width, q)
    return row.p[:width].astype(float)


def best_softmax(z, old, q):
    def means(nu):
        return wrightomega(z + q * old - nu + np.log(q)) / q

    return means(brentq(lambda nu: means(nu).sum() - 1, z.min() - q - 9, z.max() + q + 9))


def best_sigmoid(z, old, q):
    def log_odds(goal):
        return brentq(lambda u: u + q * expit(u) - goal, goal - q - 1, goal + 1)

    return expit([log_odds(goal) for goal in z + q * old])


ROWS = {
    "seed": st.integers(0, 999),
    "width": st.integers(2, 70),
    "spread": st.sampled_from([0.01, 1, 10, 100]),
    "q": st.sampled_from([1e-3, 1, 30, 3e3]),
    "surprise": st.sampled_from([0, 0.01, 3, 300]),
}


def test_exp_and_log_are_good_to_float32():
    x, found = np.linspace(-80, 80, 64 * LANES, dtype=np.float32), np.zeros((3, 64 * LANES), "f4")
    functions_of(x, found)
    np.testing.assert_allclose(found[0], np.exp(x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(found[1], x, atol=2e-5)
    assert ((found[2] >= x) & (found[2] <= x + 0.07)).all()


@settings(max_examples=300)
@given(**ROWS)
def test_a_softmax_step_comes_near_the_best(seed, width, spread, q, surprise):
    rng = np.random.default_rng(seed)
    z = rng.normal(0, spread, width)
    old = softmax(z + rng.normal(0, surprise, width))
    found, best = step(dual_loops.Softmax(), z, old, q), best_softmax(z, old, q)
    assert abs(found.sum() - 1) < 1e-5 and (found >= 0).all()
    assert np.abs(found - best).sum() <= 0.25 * np.abs(best - old).sum() + 1e-4


@settings(max_examples=200)
@given(**ROWS)
def test_a_sigmoid_step_comes_near_the_best(seed, width, spread, q, surprise):
    rng = np.random.default_rng(seed)
    z = rng.normal(0, spread, width)
    old = expit(z + rng.normal(0, surprise, width))
    found, best = step(dual_loops.Sigmoid(), z, old, q), best_sigmoid(z, old, q)
    assert (np.abs(found - best) <= 0.25 * np.abs(best - old) + 1e-5).all()


def test_means_in_slots_keep_their_sum_and_large_entries_and_have_no_bias():
    p = softmax(np.random.default_rng(0).normal(0, 2, 500)).astype(np.float32)
    rows, read = np.tile(p, (2_000, 1)), np.zeros((2_000, 500), np.float32)
    slots = np.zeros((2_000, 40), np.float32)
    means = loops.Means(slots, slots.astype(np.uint16), slots[:, :0].copy())
    loops.write_means(means, 0, rows, room_for(500))
    loops.read_means(means, 0, read, room_for(500))
    np.testing.assert_array_equal(read, rows)
    np.testing.assert_allclose(read.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_array_equal(read[:, p.argmax()], p.max())
    np.testing.assert_allclose(read.mean(axis=0), p, atol=1e-4)
