"""How often the winner of a search is said to be no better than the baseline."""

import numpy as np
import pytest

from dtrace._estimators.concerns import no_better_than_baseline


def warned(strength, n_splits, scoring, random):
    """For a model that takes x at its word, where y follows x by `strength`."""
    x, noise = random.normal(size=(2, n_splits, 1000 // n_splits))
    y = strength * x + noise
    if scoring == "accuracy":
        scores, baselines = np.mean(x * y > 0, axis=1), np.mean(y > 0, axis=1)
    else:
        scores, baselines = (-np.mean((y - slope * x) ** 2, axis=1) for slope in (0.05, 0))
    return no_better_than_baseline(scores, baselines, scoring, 1000) is not None


@pytest.mark.parametrize("n_splits", [1, 5])
@pytest.mark.parametrize("scoring", ["neg_mean_squared_error", "accuracy"])
def test_noise_is_warned_of_and_a_signal_is_not(scoring, n_splits):
    random = np.random.default_rng(0)
    assert np.mean([warned(0, n_splits, scoring, random) for _ in range(100)]) > 0.8
    assert np.mean([warned(1, n_splits, scoring, random) for _ in range(100)]) < 0.05


def test_an_unknown_baseline_gives_no_warning():
    assert no_better_than_baseline(np.ones(3), np.full(3, np.nan), "score", 100) is None
