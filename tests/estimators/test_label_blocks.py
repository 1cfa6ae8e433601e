"""Labels fitted a block at a time give the model that one fit of all would."""

import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace._jobs import label_blocks
from dtrace.penalties import ElasticNet
from tests.reference import make_case

CASE = make_case("multilabel", n=150, d=6, width=7, weighted=True)


@pytest.fixture
def by_blocks(monkeypatch):
    def switch_on(streamed=False):
        monkeypatch.setattr("dtrace._jobs.route.BLOCKED_ENTRIES", 0)
        monkeypatch.setattr(label_blocks, "DENSE_WIDTH", 3)
        monkeypatch.setattr(label_blocks, "SPARSE_WIDTH", 3)
        if streamed:
            monkeypatch.setattr(label_blocks, "ROWS_SHARE", 0)
        return dask.config.set({"dtrace.dense-bytes": 8 * 6 * 3} if streamed else {})

    return switch_on


def assert_alike(model, whole):
    assert model.result_.certified and model.result_.counts["label_blocks"] > 1
    assert model.coef_.dtype == np.float32
    assert model.alpha_max_ == pytest.approx(whole.alpha_max_, rel=1e-6)
    assert model.result_.objective == pytest.approx(whole.result_.objective, rel=1e-6)
    np.testing.assert_allclose(model.predict_proba(CASE.X), whole.predict_proba(CASE.X), atol=2e-3)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("penalty", ["l2", "l1", ElasticNet(0.5)])
def test_blocks_give_the_whole_fit(by_blocks, penalty, streamed, tmp_path):
    X, Y = scipy.sparse.csr_array(CASE.X), scipy.sparse.csr_array(CASE.y)
    store = dtrace.write_dataset(tmp_path / "a.zarr", X, Y, sample_weight=CASE.weight)
    settings = {"penalty": penalty, "alpha_ratio": 0.1, "standardize": True, "tol": 1e-7}
    whole = CASE.model(**settings).fit(store)
    with by_blocks(streamed):
        model = CASE.model(**settings).fit(store)
    assert_alike(model, whole)
    assert model.evaluate(store)["log_loss"] == pytest.approx(
        whole.evaluate(store)["log_loss"], 1e-3
    )


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_gaps_and_a_label_that_was_never_measured(by_blocks, fit_intercept):
    Y = np.where(np.random.default_rng(0).random(CASE.y.shape) < 0.3, np.nan, CASE.y)
    Y[:, 2] = np.nan
    model = CASE.model(
        penalty="l1", missing_targets="ignore", tol=1e-7, fit_intercept=fit_intercept
    )
    with pytest.warns(UserWarning, match="column 2"):
        whole = CASE.model(**model.get_params()).fit(CASE.X, Y)
    with by_blocks(), pytest.warns(UserWarning, match="column 2"):
        assert_alike(model.fit(CASE.X, Y), whole)


def test_a_path_and_a_warm_start(by_blocks):
    model = CASE.model(penalty="l1", tol=1e-7, warm_start=True)
    wholes = dtrace.path(model, CASE.X, CASE.y, n_alphas=3)
    with by_blocks():
        for each, whole in zip(dtrace.path(model, CASE.X, CASE.y, n_alphas=3), wholes, strict=True):
            assert_alike(each, whole)
        cold = model.set_params(tol=1e-4).fit(CASE.X, CASE.y).result_.passes
        assert model.fit(CASE.X, CASE.y).result_.passes < cold


def test_a_checkpoint_keeps_the_finished_blocks(by_blocks, tmp_path, monkeypatch):
    fit, fitted = label_blocks._fit, []

    def counted(*arguments):
        fitted.append(1)
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit(*arguments)

    with by_blocks(), dask.config.set(num_workers=1):
        expected = CASE.fit(penalty="l2")
        monkeypatch.setattr(label_blocks, "_fit", counted)
        with pytest.raises(KeyboardInterrupt):
            CASE.fit(penalty="l2", checkpoint=tmp_path)
        model = CASE.fit(penalty="l2", checkpoint=tmp_path)
    assert len(fitted) == 4
    np.testing.assert_array_equal(model.coef_, expected.coef_)


def test_a_block_that_ran_out_of_passes_is_fitted_again(by_blocks, tmp_path):
    with by_blocks():
        with pytest.warns(ConvergenceWarning):
            CASE.fit(penalty="l2", checkpoint=tmp_path, max_passes=3)
        assert CASE.fit(penalty="l2", checkpoint=tmp_path).result_.certified


def test_a_checkpoint_of_the_whole_fit_is_resumed_whole(by_blocks, tmp_path):
    whole = CASE.fit(penalty="l2", checkpoint=tmp_path)
    with by_blocks():
        np.testing.assert_array_equal(
            CASE.fit(penalty="l2", checkpoint=tmp_path).coef_, whole.coef_
        )


def test_predicting_and_saving_never_copy_the_model(tmp_path, monkeypatch):
    monkeypatch.setattr(label_blocks, "SPARSE_WIDTH", 100)
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((60, 40_000), density=2e-4, rng=rng, format="csr")
    model = dtrace.LogisticRegression(1.0, penalty="l1").fit(X, rng.random((60, 400)) < 0.3)
    model.coef_[:, X.indices] = rng.normal(size=(400, X.nnz))
    expected = X @ model.coef_.T.astype(float) + model.intercept_
    tracemalloc.start()
    try:
        for rows in X, X.astype(np.float32), X[:9].toarray():
            scores = model.decision_function(rows)
            np.testing.assert_allclose(scores, expected[: len(scores)], atol=1e-5)
            assert (model.predict_top_k(rows, 2)[0][:, 0] == scores.argmax(axis=1)).all()
        model.save(tmp_path / "model")
        assert tracemalloc.get_traced_memory()[1] < model.coef_.nbytes / 2
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(dtrace.load(tmp_path / "model").coef_, model.coef_)


TOO_LARGE = """
import resource, numpy as np, scipy.sparse, dtrace
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
X = scipy.sparse.eye_array(200, 3_000_000, format="csr")
for y in np.arange(200) % 2, np.eye(200, dtype=int):
    try:
        dtrace.LogisticRegression(penalty="l1", client="threads").fit(X, y)
    except ValueError as error:
        print(error)
"""


def test_a_model_too_large_for_memory_is_refused_before_it_is_begun():
    run = subprocess.run([sys.executable, "-c", TOO_LARGE], capture_output=True, text=True)
    assert [("memory" in line) for line in run.stdout.splitlines()] == [True, True], run.stderr
