"""A grid search over labels that do not fit in memory together finds what a whole one does."""

import dask
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import dtrace
from tests.reference import make_case

pytestmark = pytest.mark.filterwarnings("ignore:The (best alpha|chosen model)")
CASE = make_case("multilabel", n=120, d=6, width=7, weighted=True)
NARROW = {"dtrace.dense-bytes": 8 * 6 * 4}


@pytest.mark.parametrize("held_out", ["folds", "validation"])
def test_blocks_score_and_choose_as_a_whole_search_does(tmp_path, monkeypatch, held_out):
    rows = dtrace.write_dataset(tmp_path / "rows.zarr", CASE.X[:90], CASE.y[:90], chunk_rows=40)
    more = {"validation": (CASE.X[90:], CASE.y[90:])} if held_out == "validation" else {}
    settings = {"penalty": ["l2", "l1"], "n_alphas": 3, "min_ratio": 0.02, "cv": 2, "tol": 1e-7}
    whole = dtrace.LogisticRegressionCV(**settings).fit(rows, **more)
    if more:  # One alpha at a time.
        monkeypatch.setattr("dtrace._estimators.block_grid.PATHS_SHARE", 0)
    search = dtrace.LogisticRegressionCV(checkpoint=tmp_path / "state", **settings)
    for _ in ("begun", "resumed"):
        with dask.config.set(NARROW):
            search.fit(rows, **more)
        assert search.result_.certified and search.result_.counts["label_blocks"] > 1
        for name in ("alpha", "split0_test_score", "mean_test_score"):
            np.testing.assert_allclose(search.cv_results_[name], whole.cv_results_[name], rtol=1e-3)
        assert search.baseline_score_ == pytest.approx(whole.baseline_score_)
        np.testing.assert_allclose(search.coef_, whole.coef_, atol=3e-3)
        assert search.threshold(metric="f1_micro") > 0


def test_a_search_by_blocks_ends_at_its_deadline():
    search = dtrace.LogisticRegressionCV(penalty="l2", n_alphas=3, max_time=1e-9)
    with dask.config.set(NARROW), pytest.warns(ConvergenceWarning, match="max_time"):
        search.fit(CASE.X, CASE.y)
    assert search.result_.reason == "max_time" and search.n_splits_ == 1
    assert np.isfinite(search.predict_proba(CASE.X)).all()
