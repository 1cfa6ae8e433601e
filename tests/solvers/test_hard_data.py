"""Outliers, heavy tails and rare classes must not cost many more passes than tidy data."""

import dask
import numpy as np
import pytest
import scipy.sparse

import dtrace
from dtrace.penalties import ElasticNet, TracePlusRidge

PENALTIES = ["trace", "l2", "l1", "group", ElasticNet(0.5), TracePlusRidge(1.0)]


def one_wild_cell(X, rng):
    X[7, 1] = 1e6


def a_code_for_missing(X, rng):
    X[rng.choice(len(X), 10, replace=False), 3] = -9999


def heavy_tails(X, rng):
    X[:] = np.exp(2 * X)


def large_rows(X, rng):
    X[:3] *= 1000


def assert_quick(X, y, most, **settings):
    result = (
        dtrace.LogisticRegression(max_passes=most, random_state=0, **settings).fit(X, y).result_
    )
    assert result.certified


@pytest.mark.parametrize("spoil", [one_wild_cell, a_code_for_missing, heavy_tails, large_rows])
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_outlying_values(penalty, labels, spoil):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((1_500, 6))
    scores = X @ rng.standard_normal((6, 4)) + rng.logistic(size=(len(X), 4))
    spoil(X, rng)
    assert_quick(
        X, scores > 1 if labels else scores.argmax(axis=1), 50, penalty=penalty, alpha=0.01
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_wild_cell_in_a_row_that_is_safely_right_stays_in_the_sketch(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((20_000, 8))
    y = (X @ rng.standard_normal((8, 4)) + rng.gumbel(size=(len(X), 4))).argmax(axis=1)
    X[0, 2] = 1e6
    assert_quick(X, y, 20, alpha=0.01)


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_classes_of_a_few_rows_among_many(penalty, labels):
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((8_000, 5)), np.zeros(8_000, int)
    y[np.argsort(X[:, 0] + rng.normal(0, 0.3, len(X)))[:5]] = 1
    y[np.argsort(X[:, 1])[:2]] = 2
    assert_quick(X, np.eye(3, dtype=bool)[y] if labels else y, 50, penalty=penalty)


@pytest.mark.parametrize("penalty", ["trace", "l2"])
def test_words_that_belong_to_one_class_when_streamed(penalty):
    rng = np.random.default_rng(1)
    y = rng.integers(12, size=1_200)
    own = 25 * y[:, None] + rng.zipf(1.5, (len(y), 6)) % 25
    words = np.where(rng.random(own.shape) < 0.5, own, rng.zipf(1.3, own.shape) % 300)
    places = np.arange(words.size) // 6, words.ravel()
    X = scipy.sparse.csr_array((np.ones(words.size), places), (len(y), 300))
    with dask.config.set({"dtrace.cache-bytes": 0}):
        assert_quick(X, y, 100, penalty=penalty, alpha_ratio=0.003)


@pytest.mark.parametrize(("n", "d", "seed"), [(100, 1, 0), (150, 1, 1), (150, 3, 2)])
def test_tasks_of_so_few_rows_that_half_cannot_stand_for_the_rest(n, d, seed):
    rng = np.random.default_rng(seed)
    X, task = rng.standard_normal((n, d)), rng.integers(6, size=n)
    scores = np.einsum("ij,ijk->ik", X, rng.normal(0, 4, (6, d, 5))[task])
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = dtrace.LogisticRegression(alpha_ratio=0.001, random_state=0)
    assert model.fit(X, y, task=task).result_.certified


def test_tasks_with_fewer_scores_than_parameters_are_solved_on_the_cached_rows():
    X, y, task = dtrace.datasets.make_conjoint(200, 22, 10)
    result = dtrace.LogisticRegression(alpha_ratio=0.3).fit(X, y, task=task).result_
    assert result.certified
    assert not result.counts.get("sketch_sweeps")
