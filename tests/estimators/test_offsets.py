"""Offsets reach the scores by every door, and their absence is never silent."""

import dask.array as da
import numpy as np
import pytest
import sklearn
from scipy.special import expit, softmax
from sklearn import linear_model, metrics
from sklearn.model_selection import KFold, cross_val_score

import dtrace

random = np.random.default_rng(0)
X, OFFSET = random.normal(size=(120, 4)), 2 * random.normal(size=(120, 3))
SCORES = X @ random.normal(size=(4, 3)) + OFFSET
CLASSES = (SCORES + random.gumbel(size=SCORES.shape)).argmax(axis=1)
AMOUNTS = SCORES + random.normal(size=SCORES.shape)
EXPOSURE = random.uniform(1, 50, 120)
COUNTS = random.poisson(EXPOSURE * np.exp(X[:, 0] / 2))


@pytest.fixture(scope="module")
def model():
    return dtrace.LogisticRegression(0.01, penalty="l2").fit(X, CLASSES, offset=OFFSET)


def test_every_prediction_of_classes_has_them(model):
    scores = X @ model.coef_.T + model.intercept_ + OFFSET
    chances, best = softmax(scores, axis=1), scores.argmax(axis=1)
    for rows, offset in ((X, OFFSET), (da.from_array(X, (50, 4)), da.from_array(OFFSET, (50, 3)))):
        np.testing.assert_allclose(model.decision_function(rows, offset=offset), scores)
        np.testing.assert_allclose(model.predict_proba(rows, offset=offset), chances)
        np.testing.assert_array_equal(model.predict(rows, offset=offset), best)
    np.testing.assert_allclose(np.exp(model.predict_log_proba(X, offset=OFFSET)), chances)
    np.testing.assert_array_equal(model.predict_top_k(X, 1, offset=OFFSET)[0][:, 0], best)
    sure = model.predict(X, offset=OFFSET, threshold=0.8, unknown=-1)
    np.testing.assert_array_equal(sure, np.where(chances.max(axis=1) >= 0.8, best, -1))
    assert model.score(X, CLASSES, offset=OFFSET) == np.mean(best == CLASSES)
    loss = model.evaluate(X, CLASSES, offset=OFFSET)["log_loss"]
    assert loss == pytest.approx(metrics.log_loss(CLASSES, chances))
    model.conformalize(X[1:], CLASSES[1:], offset=OFFSET[1:])
    sets = model.predict_set(X, 0.9, offset=OFFSET)
    assert 0.88 < sets[np.arange(120), CLASSES].mean() < 0.94


def test_two_classes_take_one_number_for_the_log_odds():
    model = dtrace.LogisticRegression(0.01, penalty="l2").fit(X, CLASSES == 0, offset=OFFSET[:, 0])
    odds = model.decision_function(X, offset=0) + OFFSET[:, 0]
    np.testing.assert_allclose(model.predict_proba(X, offset=OFFSET[:, 0])[:, 1], expit(odds))


def test_their_absence_is_not_silent(model, tmp_path):
    model.save(tmp_path / "model")
    model = dtrace.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="fitted with offsets.*taken as zero"):
        np.testing.assert_allclose(model.predict_proba(X), model.predict_proba(X, offset=0))
    with pytest.warns(UserWarning, match="as with offset=0"):
        model.to_sklearn()
    for judge in (model.score, model.evaluate, model.conformalize, model.refit):
        with pytest.raises(ValueError, match="fitted with offsets"):
            judge(X, CLASSES)
    with pytest.raises(ValueError, match="offsets if and only if"):
        dtrace.LogisticRegressionCV().fit(X, CLASSES, offset=OFFSET, validation=(X, CLASSES))
    with pytest.raises(ValueError, match="offset has 2 columns"):
        model.predict(X, offset=OFFSET[:, :2])


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("penalty", ["l2", "l1", "auto"])
@pytest.mark.parametrize("scoring", [None, "neg_median_absolute_error"])
def test_a_search_for_amounts_is_that_of_what_the_offsets_leave(penalty, scoring):
    grid = {} if penalty == "auto" else {"n_alphas": 3}
    search = dtrace.LinearRegressionCV(penalty=penalty, scoring=scoring, cv=2, **grid)
    held_out = (X[80:], AMOUNTS[80:], None, None, OFFSET[80:]), (X[80:], (AMOUNTS - OFFSET)[80:])
    for own, plain in ((None, None), held_out):
        expected = sklearn.clone(search).fit(X[:80], (AMOUNTS - OFFSET)[:80], validation=plain)
        search.fit(X[:80], AMOUNTS[:80], offset=OFFSET[:80], validation=own)
        assert search.best_score_ == pytest.approx(expected.best_score_, rel=1e-3)
        assert search.baseline_score_ == pytest.approx(expected.baseline_score_)


def test_counts_by_exposure_are_rates_by_weight():
    model = dtrace.PoissonRegression(penalty="l2", tol=1e-10)
    (counts,) = dtrace.path(model, X, COUNTS, [0.5], offset=np.log(EXPOSURE))
    rates = linear_model.PoissonRegressor(alpha=0.5 / EXPOSURE.mean(), tol=1e-10)
    rates.fit(X, COUNTS / EXPOSURE, EXPOSURE)
    means = counts.predict(X, offset=np.log(EXPOSURE))
    np.testing.assert_allclose(means, rates.predict(X) * EXPOSURE, rtol=1e-4)


def test_scikit_learn_routes_them():
    with sklearn.config_context(enable_metadata_routing=True):
        model = dtrace.LinearRegression(0.1).set_fit_request(offset=True)
        model.set_score_request(offset=True)
        found = cross_val_score(model, X, AMOUNTS, cv=KFold(2), params={"offset": OFFSET})
    model.fit(X[60:], AMOUNTS[60:], offset=OFFSET[60:])
    assert found[0] == pytest.approx(model.score(X[:60], AMOUNTS[:60], offset=OFFSET[:60]))
