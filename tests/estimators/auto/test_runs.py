"""The automatic search when it is interrupted, spread out, or given very many labels."""

import shutil
import warnings
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace._estimators.auto import fitter
from dtrace._estimators.auto.judge import Judge
from dtrace._risks.passes.deadline import interruptible
from dtrace.plots import report
from tests.formats.test_checkpoints import STORED, counting_passes
from tests.reference import make_case


def words(n=2_500, d=60, K=50):
    """Large enough for dual sweeps."""
    random = np.random.default_rng(0)
    X = random.random((n, d)) < 0.5 / np.sqrt(np.arange(1, d + 1))
    scores = X @ random.normal(size=(d, 4)) @ random.normal(size=(4, K))
    return scipy.sparse.csr_array(X, dtype=np.float32), scores + random.gumbel(size=(n, K))


def classes(**sizes):
    X, scores = words(**sizes)
    return X, scores.argmax(axis=1)


def small():
    case = make_case(n=200, d=8, width=5)
    return case.X, case.y


def search(**parameters):
    return dtrace.LogisticRegressionCV(**{"penalty": "auto", "cv": 2} | parameters)


@contextmanager
def after_candidates(count, act):
    """Yields a list with an entry for each candidate that is judged."""
    judged, losses = [], Judge.losses

    def counted(*arguments):
        judged.append(losses(*arguments))
        if len(judged) == count:
            act()
        return judged[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Judge, "losses", counted)
        yield judged


def press_ctrl_c():
    raise KeyboardInterrupt


@pytest.mark.parametrize("rows", [small, classes])
def test_a_resumed_search_takes_the_very_same_steps(rows, tmp_path):
    X, y = rows()
    expected = search().fit(X, y)
    count = len(expected.cv_results_["alpha"])
    for stop in (count // 2, count):
        model = search(checkpoint=tmp_path / str(stop))
        with after_candidates(stop, press_ctrl_c), pytest.raises(KeyboardInterrupt):
            model.fit(X, y)
        with after_candidates(None, None) as again:
            model.fit(X, y)
        assert len(again) < count or stop < count
        assert (repr(model.penalty_), model.alpha_) == (repr(expected.penalty_), expected.alpha_)
        for name in ("alpha", "mean_test_score", "scale"):
            np.testing.assert_array_equal(model.cv_results_[name], expected.cv_results_[name])
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize("stage", ["begun", "chosen"])
def test_a_search_of_checkpoint_version_2_goes_on(stage, tmp_path):
    """Release 624d305 was stopped after three rounds, and in its final fit."""
    old = dtrace.load(STORED / "search-2.dtrace")
    folder = shutil.copytree(STORED / f"search-2-{stage}", tmp_path / "checkpoint")
    model = search(checkpoint=folder).fit(**old.metadata_["training"])
    assert model.result_.certified
    assert model.best_score_ > old.best_score_ - 0.01
    for name in ("alpha", "mean_test_score"):
        np.testing.assert_allclose(model.cv_results_[name][0], old.cv_results_[name][0], rtol=1e-12)
    if stage == "chosen":
        assert (repr(model.penalty_), model.alpha_) == (repr(old.penalty_), old.alpha_)
        np.testing.assert_array_equal(model.cv_results_["alpha"], old.cv_results_["alpha"])
        np.testing.assert_allclose(model.coef_ / model.scale_, old.coef_ / old.scale_, atol=0.02)
    with counting_passes() as passes:
        assert search(checkpoint=folder).fit(**old.metadata_["training"]).alpha_ == model.alpha_
    assert len(passes) <= 3


@pytest.mark.parametrize("rows", [small, classes])
def test_out_of_time_it_gives_the_best_so_far_and_can_go_on(rows, tmp_path):
    X, y = rows()
    model = search(checkpoint=tmp_path)
    with interruptible() as stop, after_candidates(3, stop.set), pytest.warns(ConvergenceWarning):
        model.fit(X, y)
    assert (model.result_.reason, model.result_.certified) == ("max_time", False)
    assert model.best_score_ == pytest.approx(model.cv_results_["mean_test_score"].max(), rel=1e-3)
    assert len(model.cv_results_["alpha"]) == 3
    assert model.score(X, y) > 1.5 * np.bincount(y).max() / len(y)
    with pytest.warns(UserWarning, match="search was cut short"):
        assert model.refit(X, y).concerns_ == model.concerns_
    assert model.fit(X, y).result_.certified
    assert not model.concerns_
    assert len(model.cv_results_["alpha"]) > 3


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_spare_threads_and_workers_take_folds_and_candidates(where, client, monkeypatch, capfd):
    X, y = classes(n=2_500 if where == "threads" else 3_200)
    with dask.config.set(num_workers=1):
        expected = search(cv=5, client="threads").fit(X, y)
    sizes, map_items = [], fitter.map_items

    def counted(job, items, *others):
        sizes.append(len(items))
        return map_items(job, items, *others)

    monkeypatch.setattr(fitter, "map_items", counted)
    with dask.config.set(num_workers=2):
        model = search(cv=5, client=client if where == "cluster" else "threads", verbose=True)
        model.fit(X, y)
    assert "search, step 1 of" in capfd.readouterr().err
    assert model.n_splits_ == (2 if where == "threads" else 1)
    assert max(sizes) > 1
    assert model.result_.certified
    assert model.best_score_ == pytest.approx(expected.best_score_, rel=0.01)


@pytest.mark.parametrize("held_out", ["folds", "validation"])
def test_labels_too_many_to_hold_are_tuned_on_a_sample(held_out, tmp_path):
    X, scores = words(n=500, d=20, K=40)
    Y = (scores > np.quantile(scores, 0.7)).astype(int)
    rows = {"validation": (X[400:], Y[400:])} if held_out == "validation" else {}
    with dask.config.set({"dtrace.dense-bytes": 8 * 20 * 16}):
        model = search(checkpoint=tmp_path).fit(X[:400], Y[:400], **rows)
        assert search(checkpoint=tmp_path).fit(X[:400], Y[:400], **rows).alpha_ == model.alpha_
    assert model.result_.certified
    assert model.result_.counts["label_blocks"] >= 3
    plain = dtrace.LogisticRegression(model.alpha_, penalty=model.penalty_, tol=1e-7)
    np.testing.assert_allclose(
        model.coef_ / model.scale_, plain.fit(X[:400], Y[:400]).coef_, atol=0.05
    )
    alphas = np.geomspace(0.1, 1e-4, 7)
    grid = search(penalty="l2", alphas=alphas).fit(X[:400], Y[:400], **rows)
    assert -model.best_score_ < -1.03 * grid.best_score_
    assert len(model.threshold(metric="f1_macro")) == 40
    assert f"{model.alpha_:.3g}" in report(model)


def test_runs_that_are_each_shorter_than_a_stage_finish_in_the_end(tmp_path):
    X, y = small()
    model, tried = search(checkpoint=tmp_path, max_time=1_000), []
    while not (tried and model.result_.certified) and len(tried) < 30:
        quietly = warnings.catch_warnings(action="ignore")
        with interruptible() as stop, after_candidates(2, stop.set), quietly:
            tried.append(len(model.fit(X, y).cv_results_["alpha"]))
    assert model.result_.certified, tried
    assert model.best_score_ == pytest.approx(search().fit(X, y).best_score_, rel=0.01)
