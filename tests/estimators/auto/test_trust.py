"""The automatic search returns a good model, or says that it has not."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import dtrace
from benchmarks import drawn
from dtrace.penalties import Weighted
from dtrace.plots import report

pytestmark = pytest.mark.filterwarnings("ignore:The chosen model is no better")


def rows(n=400, d=10, K=4):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, d))
    scores = X @ random.normal(size=(d, K))
    return X, (scores + random.gumbel(size=(n, K))).argmax(1), scores + random.normal(size=(n, K))


# Each trait with classes or labels, and those that trouble least squares.
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 8, 10, 12, 13, 16, 17, 19, 24, 188])
def test_drawn_problems_against_a_dense_grid(seed):
    problem = drawn.draw(seed)
    outcome = drawn.judge(problem)
    assert bool(outcome.concerns) == (problem.trait in ("no signal", "loud")), outcome
    assert not outcome.is_bad or problem.trait == "loud", outcome


def test_a_weak_signal_is_not_overfitted():
    random = np.random.default_rng(0)
    X = random.normal(size=(6_000, 150))
    Y = X @ random.normal(size=(150, 3)) * np.sqrt(0.05 / 150) + random.normal(size=(6_000, 3))
    model = dtrace.LinearRegressionCV(penalty="auto").fit(X[:1_500], Y[:1_500])
    assert model.score(X[1_500:], Y[1_500:]) > 0.005


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_mixed_units_get_factors_that_a_plain_fit_can_use(form):
    X, y, _ = rows(1_400)
    loud = 1_000 * np.random.default_rng(1).random((len(X), 11))
    X = form(np.c_[X + 1, loud])
    model = dtrace.LogisticRegressionCV(penalty="auto", cv=2, tol=1e-7).fit(X[:400], y[:400])
    assert isinstance(model.penalty_, Weighted)
    assert model.score(X[400:], y[400:]) > 0.65
    plain = dtrace.LogisticRegression(model.alpha_, penalty=model.penalty_, tol=1e-7)
    np.testing.assert_allclose(
        model.coef_, model.scale_ * plain.fit(X[:400], y[:400]).coef_, atol=0.01
    )


@pytest.mark.parametrize("positives", [2, 25])
def test_calibration_keeps_the_rate_of_a_rare_class(positives):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(4_000, 5)), np.zeros(4_000, int)
    y[np.argsort(X[:, 0] + random.normal(size=4_000))[-positives:]] = 1
    model = dtrace.LogisticRegressionCV(penalty="auto").fit(X, y)
    assert model.n_splits_ == 5
    assert model.predict_proba(X)[:, 1].sum() == pytest.approx(positives, rel=0.35)


def lacking(search):
    X, y, _ = rows()
    return search.fit(X[:300], y[:300], validation=(X[300:], np.where(y[300:] == 0, 9, y[300:])))


def in_one_group(search):
    X, y, _ = rows()
    return search.fit(X, y, groups=np.where(y == 0, 0, np.arange(len(y)) % 2))


def unrelated(search):
    X, y, _ = rows()
    return search.fit(X[::-1], y)


def loud(search):
    X, _, Y = rows()
    return search.fit(X, Y * [1, 1e3, 1, 1])


@pytest.mark.parametrize("settings", [{"penalty": "auto"}, {"penalty": "l2", "n_alphas": 3}])
@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lacking, "validation rows have classes that the training rows lack"),
        (in_one_group, "held-out rows have classes, such as 0, that"),
        (unrelated, "no better than one that ignores the features"),
        (loud, "Output 1 has"),
    ],
)
def test_a_doubt_is_warned_of_and_kept(fit, words, settings, tmp_path):
    kind = dtrace.LinearRegressionCV if fit is loud else dtrace.LogisticRegressionCV
    with pytest.warns(UserWarning, match=words):
        fit(kind(cv=2, **settings)).save(tmp_path / "model.dtrace")
    assert any(words in each for each in dtrace.load(tmp_path / "model.dtrace").concerns_)


@pytest.mark.parametrize("target", ["classes", "numbers"])
@pytest.mark.parametrize("factor", [0, 3])
def test_the_search_keeps_the_factors_that_it_is_given(target, factor, tmp_path):
    X, y, Y = rows()
    X, y = (
        pd.DataFrame(X * np.geomspace(1, 9, 10), columns=list("abcdefghij")),
        {"classes": y, "numbers": Y}[target],
    )
    plain = dtrace.LogisticRegression if target == "classes" else dtrace.LinearRegression
    search = getattr(dtrace, f"{plain.__name__}CV")
    penalty = Weighted("auto", {"a": factor})
    search(penalty=penalty, cv=2, tol=1e-7).fit(X, y).save(tmp_path / "model.dtrace")
    model = dtrace.load(tmp_path / "model.dtrace")
    assert model.penalty == penalty
    assert model.result_.certified
    assert {
        each.factors["a" if isinstance(each.factors, dict) else 0]
        for each in model.cv_results_["penalty"]
    } == {factor}
    expected = plain(model.alpha_, penalty=model.penalty_, tol=1e-7).fit(X, y)
    np.testing.assert_allclose(model.coef_, model.scale_ * expected.coef_, atol=0.01)
    assert "tuned" in report(model)
    with pytest.raises(ValueError, match="'auto' is for LogisticRegressionCV"):
        plain(penalty=penalty).fit(X, y)


def test_a_costly_search_says_that_it_did_not_follow_a_creeping_loss(monkeypatch):
    """The classes differ along a direction of little variance, and never mix."""
    random = np.random.default_rng(0)
    y = np.arange(400) % 4
    hidden = random.normal(size=(400, 60)) + 1.2 * random.normal(size=(4, 60))[y]
    X = hidden / np.arange(1, 61) ** 1.5 @ np.linalg.qr(random.normal(size=(60, 60)))[0]
    free = dtrace.LogisticRegressionCV(penalty="auto", cv=2).fit(X, y)
    assert not free.concerns_
    monkeypatch.setattr("dtrace._estimators.auto.search.COSTLY", 0)
    monkeypatch.setattr("dtrace._estimators.auto.climbing.STEEP", 1)
    with pytest.warns(UserWarning, match="still falling slowly"):
        held = dtrace.LogisticRegressionCV(penalty="auto", cv=2).fit(X, y)
    assert held.best_score_ < free.best_score_
