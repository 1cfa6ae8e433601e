"""Narrow features and sparse labels stay small in the cache, and change no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dtrace
from dtrace._engine.cache import cached_bytes

random = np.random.default_rng(0)
X = random.integers(100, size=(3000, 48)).astype(np.float32)
scores = (X - 50) @ random.normal(size=(48, 2)) @ random.normal(size=(2, 5)) / 200
CLASSES = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
LABELS = (scores + random.logistic(size=scores.shape) > 1).astype(np.int8)
WEIGHTS = random.integers(3, size=len(X))
GAPS = np.where(random.random(scores.shape) < 0.5, np.nan, scores)
JOBS = {
    "classes": (dtrace.LogisticRegression(), CLASSES),
    "labels": (dtrace.LogisticRegression(), LABELS),
    "amounts": (dtrace.LinearRegression(), LABELS),
    "gaps": (dtrace.LinearRegression(missing_targets="ignore"), GAPS),
}


def cache_of(X, y):
    model, before, sizes = dtrace.LogisticRegression(alpha_ratio=0.9), cached_bytes(), []
    model._observer = lambda *_: sizes.append(cached_bytes() - before)
    model.fit(X, y)
    return sizes[-1]


@pytest.mark.parametrize("dtype", ["float16", "int8", "uint8"])
def test_a_narrow_store_is_cached_in_its_own_width(dtype, tmp_path):
    store = dtrace.write_dataset(tmp_path / "store", X.astype(dtype))
    saved = cache_of(X, CLASSES) - cache_of(store, CLASSES)
    assert saved == X.nbytes - X.astype(dtype).nbytes


def test_sparse_labels_are_cached_sparse():
    y = sparse.csr_array(np.eye(200, dtype=np.int8))
    assert cache_of(X[:200, :4], y.toarray()) - cache_of(X[:200, :4], y) > 0.9 * np.prod(y.shape)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("dtype", ["float16", "uint8"])
def test_the_optimum_is_the_same(job, dtype):
    model, y = JOBS[job]
    expected = model.fit(X, y, WEIGHTS).result_.objective
    model.fit(X.astype(dtype), sparse.csr_array(y) if y is LABELS else y, WEIGHTS)
    assert model.result_.objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    "search",
    [
        {"alphas": [2.0, 0.5]},
        {"alphas": [2.0, 0.5], "scoring": "roc_auc"},
        {"penalty": "auto"},
    ],
)
def test_a_search_scores_the_same(search):
    model, rows = dtrace.LogisticRegressionCV(cv=2, tol=1e-3, **search), slice(400)
    expected = model.fit(X[rows, :8], LABELS[rows]).best_score_
    model.fit(X[rows, :8].astype("uint8"), sparse.csr_array(LABELS[rows]))
    assert_allclose(model.best_score_, expected, rtol=1e-2)
