"""penalty="auto" for least squares, whose trials come from decompositions."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_score

import dtrace
from dtrace._estimators.auto.direct import DirectTrials


def problem(n, d, K=12):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, d)) * np.geomspace(0.3, 3, d)
    W = random.normal(size=(d, 2)) @ random.normal(size=(2, K)) / np.sqrt(d)
    return X, X @ W + random.normal(size=(n, K))


def auto(**settings):
    return dtrace.LinearRegressionCV(penalty="auto", **settings)


@pytest.mark.parametrize(
    ("d", "settings"),
    [
        (5, {"cv": KFold(3), "scoring": "r2", "one_standard_error": True}),
        (60, {"cv": KFold(4), "scoring": "neg_mean_absolute_error"}),
        (5, {"cv": KFold(3), "scoring": "explained_variance"}),
    ],
)
def test_the_choice_scores_and_predicts_as_a_plain_fit_does(d, settings):
    X, Y = problem(48, d)
    model = auto(tol=1e-8, **settings).fit(X, Y)
    plain = dtrace.LinearRegression(model.alpha_, penalty=model.penalty_, solver="prox", tol=1e-7)
    scores = cross_val_score(plain, X, Y, cv=settings["cv"], scoring=settings["scoring"])
    assert model.best_score_ == pytest.approx(scores.mean(), rel=1e-2)
    np.testing.assert_allclose(model.predict(X), plain.fit(X, Y).predict(X), atol=2e-2)
    assert model.result_.certified


def test_leaving_one_out_finds_the_signal_that_huge_features_hide():
    X, Y = problem(60, 4, K=1)
    X = np.c_[X, 1e5 * np.random.default_rng(1).normal(size=(60, 6))]
    assert auto(cv=LeaveOneOut()).fit(X, 5 * X[:, 0] + Y[:, 0]).best_score_ > -2


@pytest.mark.parametrize("d", [8, 70])
def test_a_resumed_search_gives_the_same_model(tmp_path, monkeypatch, d):
    X, Y = problem(50, d)
    unbroken, trials = auto(cv=3).fit(X, Y), DirectTrials._trials

    def breaking(self, line):
        if line[0].power:
            raise KeyboardInterrupt
        return trials(self, line)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(DirectTrials, "_trials", breaking)
        auto(cv=3, checkpoint=tmp_path / "state").fit(X, Y)
    resumed = auto(cv=3, checkpoint=tmp_path / "state").fit(X, Y)
    np.testing.assert_array_equal(resumed.cv_results_["alpha"], unbroken.cv_results_["alpha"])
    np.testing.assert_allclose(resumed.coef_, unbroken.coef_, atol=1e-10)


def test_with_no_time_it_still_gives_tuned_ridge():
    X, Y = problem(200, 8)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = auto(max_time=1e-9).fit(X, Y)
    assert model.penalty_ == "l2" and model.score(X, Y) > 0.5
