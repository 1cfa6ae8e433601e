"""The compact L-BFGS, against the textbook update and known minima."""

import numpy as np
import pytest
import scipy.optimize

from dtrace._solvers.numerics.lbfgs import _Pairs, lbfgs


def positive_definite(rng, size):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / size


@pytest.mark.parametrize("count", [0, 1, 4, 5, 11])
def test_the_direction_is_that_of_the_textbook_update_with_the_newest_pairs(count):
    rng = np.random.default_rng(count)
    M, gradient, pairs = positive_definite(rng, 9), rng.standard_normal(9), _Pairs(4, np.zeros(9))
    steps = rng.standard_normal((count, 9))
    history = [(s, positive_definite(rng, 9) @ s) for s in steps]
    for s, y in history:
        moved = bool(rng.integers(2))
        pairs.update((s, M @ y), gradient, gradient + y, moved=moved)
        gradient = gradient + y * moved
        drift = rng.standard_normal(9)  # A step that teaches nothing.
        pairs.update(None, gradient, gradient + drift, moved=True)
        gradient = gradient + drift

    inverse = M * (s @ y / (y @ M @ y) if history else 1)
    for s, y in history[-4:]:
        across = np.eye(9) - np.outer(s, y) / (s @ y)
        inverse = across @ inverse @ across.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(pairs.direction(M @ gradient), -inverse @ gradient)


@pytest.mark.parametrize("stretch", [1e-3, 1.0, 1e3])
def test_rosenbrocks_minimum_is_found_whatever_the_preconditioners_scale(stretch):
    def objective(x):
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    x, value = lbfgs(
        objective, np.zeros(6), lambda g: stretch * g, evaluations=200, noise=lambda _: 0
    )
    np.testing.assert_allclose(x, 1, atol=1e-6)
    assert value == scipy.optimize.rosen(x)


def test_an_early_stop_waits_for_the_value_to_come_below_the_ceiling():
    curvatures = np.geomspace(1, 1e4, 12)

    def reached(**options):
        def objective(x):
            return x @ (curvatures * x) / 2, curvatures * x

        return lbfgs(
            objective, np.ones(12), np.copy, evaluations=200, noise=lambda _: 0, **options
        )[1]

    assert reached(reduction=0.5) > 1 > reached(reduction=0.5, ceiling=1)


def test_a_flat_start_does_not_throw_the_first_step_far_past_the_minimum():
    """One class in a thousand: Newton's step in its score is 1,000, where 14 would do."""
    trials = []

    def objective(x):
        trials.append(x[0])
        value = np.logaddexp(0, np.log(999) - x[0]) + 1e-4 * x[0] ** 2 / 2
        return value, 1e-4 * x - 999 / (999 + np.exp(x))

    x, _ = lbfgs(objective, np.zeros(1), lambda g: 1e3 * g, evaluations=20, noise=lambda _: 0)
    best = scipy.optimize.minimize_scalar(lambda t: objective(np.array([t]))[0], (5, 15, 30)).x
    assert x[0] == pytest.approx(best, rel=1e-3)
    assert trials[1] < best
