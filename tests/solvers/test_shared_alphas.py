"""The alphas of a path share passes in the way that folds do, and within folds that share too."""

import threading

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace._solvers import loop
from tests.reference import make_case

CASE = make_case(n=4_000)


def path(**parameters):
    return dtrace.path(CASE.model(**parameters), CASE.X, CASE.y, n_alphas=8, min_ratio=0.05)


@pytest.mark.parametrize("penalty", ["trace", "group"])
def test_sharing_saves_passes_and_changes_no_objective(penalty, monkeypatch):
    shared = path(penalty=penalty)
    monkeypatch.setattr(loop, "SHARED_ALPHAS", 1)
    alone = path(penalty=penalty)
    assert shared[-1].result_.passes < 0.7 * alone[-1].result_.passes
    for ours, theirs in zip(shared, alone, strict=True):
        assert ours.result_.certified
        assert ours.result_.objective == pytest.approx(theirs.result_.objective, rel=1e-4)


def test_the_limit_on_passes_holds_for_all_alphas_and_leaves_no_thread():
    before = set(threading.enumerate())
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        models = path(max_passes=1, tol=1e-9)
    assert max(model.result_.passes for model in models) == len(models)
    assert not [t for t in threading.enumerate() if t not in before and t.name.endswith("(run)")]


def test_the_paths_of_folds_that_share_passes_score_as_they_do_apart(tmp_path):
    def search(**parameters):
        model = dtrace.LogisticRegressionCV([0.1, 0.03, 0.01, 0.003], cv=3, tol=1e-7, **parameters)
        return model.fit(CASE.X, CASE.y).cv_results_["mean_test_score"]

    np.testing.assert_allclose(search(), search(checkpoint=tmp_path), atol=1e-4)
