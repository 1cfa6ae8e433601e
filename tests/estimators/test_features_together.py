"""Options that each work alone, where they meet."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss

import dtrace
from dtrace.penalties import Weighted
from tests.formats.test_checkpoints import STORED

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 8))
Y = X @ RANDOM.normal(size=(8, 3)) + RANDOM.normal(size=(300, 3))
CLASSES = (Y + np.array([3, 0, -1])).argmax(axis=1)


@pytest.mark.parametrize("y", [CLASSES, (Y > 2).astype(int)], ids=["classes", "labels"])
def test_calibration_adds_no_intercept_where_none_is_allowed(y):
    search = dtrace.LogisticRegressionCV(penalty="auto", fit_intercept=False)
    model = search.fit(X[:200], y[:200], validation=(X[200:], y[200:]))
    assert model.scale_ != 1
    assert not model.intercept_.any()
    assert not model.refit(X, y).intercept_.any()
    if y.ndim == 1:
        loss = log_loss(y[200:], model.predict_proba(X[200:]))
        assert -model.best_score_ == pytest.approx(loss, rel=0.02)


def test_a_quiet_output_with_gaps_is_solved_beside_a_loud_one():
    A, alphas = X * np.geomspace(0.1, 10, 8), [100, 1, 0.01]
    gaps = np.where(np.random.default_rng(1).random(Y.shape) < 0.2, np.nan, Y * [1e3, 1, 1])
    model = dtrace.LinearRegression(alphas, penalty="l2", missing_targets="ignore").fit(A, gaps)
    for k, alpha in enumerate(alphas):
        rows = ~np.isnan(gaps[:, k])
        expected = Ridge(alpha * len(A)).fit(A[rows], gaps[rows, k]).predict(A)
        assert np.std(model.predict(A)[:, k] - expected) < 0.02 * np.std(expected)


def test_the_search_for_each_output_takes_factors():
    penalty = Weighted("auto", {0: 3.0})
    model = dtrace.LinearRegressionCV(penalty=penalty, alpha_per_target=True).fit(X, Y)
    assert model.penalty_ == Weighted("l2", {0: 3.0})
    assert model.alpha_.shape == (3,)


def test_named_offsets_in_another_order_are_refused_in_prediction():
    y, offset = (pd.DataFrame(each, columns=list("abc")) for each in (Y, X[:, :3]))
    model = dtrace.LinearRegression().fit(X, y, offset=offset)
    with pytest.raises(ValueError, match="offset has 'c' as its column 0"):
        model.predict(X, offset=offset[list("cba")])


def test_the_frame_whose_column_held_the_groups_can_be_used_again(tmp_path):
    features = pd.DataFrame(X, columns=list("abcdefgh"))
    frame = features.assign(donor=np.arange(300) % 4)
    search = dtrace.LogisticRegressionCV([0.1, 0.01], penalty="l2", cv=2)
    search.fit(frame, CLASSES, groups="donor").save(tmp_path / "model.dtrace")
    model = dtrace.load(tmp_path / "model.dtrace")
    for each in (model, model.refit(frame, CLASSES)):
        np.testing.assert_array_equal(each.predict(frame), each.predict(features))
        assert each.evaluate(frame, CLASSES)["accuracy"] > 0.7
    assert search.fit(frame, CLASSES).predict(frame).shape == (300,)


def test_a_pickle_of_release_624d305_predicts_as_its_model_file():
    old = dtrace.load(STORED / "search-2.dtrace")
    model, rows = pickle.loads((STORED / "search-2.pickle").read_bytes()), old.metadata_["training"]
    np.testing.assert_allclose(model.predict_proba(rows["X"]), old.predict_proba(rows["X"]))


def test_an_exposure_that_is_passed_for_its_logarithm_is_noticed(recwarn):
    exposure = np.random.default_rng(0).uniform(20, 80, len(X))
    counts = np.random.default_rng(0).poisson(exposure * np.exp(X[:, 0] / 3) / 10)
    dtrace.PoissonRegression(0.1, penalty="l2").fit(X, counts, offset=np.log(exposure))
    assert not recwarn
    with pytest.warns(UserWarning, match="did you pass the exposure itself"):
        dtrace.PoissonRegression(0.1, penalty="l2").fit(X, counts, offset=exposure)
