"""The generators give what their documentation says."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.linear_model import LogisticRegression, RidgeClassifier

from dtrace.datasets import make_conjoint, make_correlated_classes, make_embeddings


@pytest.mark.parametrize("make", [make_conjoint, make_correlated_classes, make_embeddings])
def test_the_seed_decides_the_data(make):
    first, again, other = (make(20, 10, 5, random_state=seed) for seed in (1, 1, 2))
    for mine, theirs in zip(first, again, strict=True):
        np.testing.assert_array_equal(mine, theirs)
    assert not np.array_equal(first[0], other[0])


@pytest.mark.parametrize("correlation", [0.1, 0.9, -0.5])
def test_correlated_classes_follow_the_protocol(correlation):
    X, y = make_correlated_classes(6, 20, 4_000, correlation=correlation)
    assert X.shape == (24_000, 20)
    assert (np.bincount(y) == 4_000).all()
    means = np.array([X[y == label].mean(axis=0) for label in range(6)])
    np.testing.assert_allclose(np.abs(means[:, :4]), 1, atol=0.06)
    np.testing.assert_allclose(means[:, 4:], 0, atol=0.06)
    sigma = pdist(means.round()).mean() / 3
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    np.testing.assert_allclose(np.cov((X - means[y]).T) / sigma**2, correlation**lags, atol=0.04)


@pytest.mark.parametrize("seed", range(6))
def test_two_classes_on_one_feature_differ(seed):
    X, y = make_correlated_classes(2, 1, 200, random_state=seed)
    assert abs(X[y == 0].mean() - X[y == 1].mean()) == pytest.approx(2, abs=0.3)


def test_conjoint_worths_have_low_rank():
    X, y, task = make_conjoint(8, 6, 2_000, rank=2)
    assert set(np.unique(X)) == {-1, 0, 1}
    assert (np.bincount(task) == 2_000).all()
    fits = [LogisticRegression(C=100).fit(X[task == t], y[task == t]) for t in range(8)]
    values = np.linalg.svd([fit.coef_[0] for fit in fits], compute_uv=False)
    assert values[2] < 0.2 * values[1]


def test_embeddings_are_rectified_ill_conditioned_and_long_tailed():
    X, y = make_embeddings(20_000, 64, 50)
    assert (X.dtype, X.shape, X.min()) == (np.float32, (20_000, 64), 0)
    spectrum = np.linalg.eigvalsh(np.cov(X.T))
    assert spectrum[-1] > 20 * spectrum[0]
    counts = np.bincount(y)
    assert counts[0] > 4 * counts[-1]
    # The last rows come from another block than the first, and must follow the same law.
    assert RidgeClassifier().fit(X[:5_000], y[:5_000]).score(X[-2_000:], y[-2_000:]) > 0.5


def test_embeddings_have_every_class():
    assert sorted(make_embeddings(30, 3, 30)[1]) == list(range(30))


@pytest.mark.parametrize(
    ("make", "name", "value", "error"),
    [
        (make_correlated_classes, "correlation", 1.0, ValueError),
        (make_correlated_classes, "n_classes", 1, ValueError),
        (make_correlated_classes, "separation", float("nan"), ValueError),
        (make_conjoint, "n_people", 2.5, TypeError),
        (make_conjoint, "noise", "low", TypeError),
        (make_embeddings, "n_rows", 99, ValueError),
    ],
)
def test_bad_arguments_are_named(make, name, value, error):
    with pytest.raises(error, match=name):
        make(**{name: value})
