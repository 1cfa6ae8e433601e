"""Editing a fitted attribute takes effect, whatever form the model holds it in."""

import pickle

import numpy as np
import pytest

import dtrace
from dtrace.penalties import SparsePlusLowRank
from tests.reference import make_case

CASE = make_case()
X = CASE.X


def assert_scores_follow(model, coef, intercept):
    for rows in (X[:1], X):
        np.testing.assert_allclose(model.decision_function(rows), rows @ coef.T + intercept)


@pytest.mark.parametrize("penalty", ["trace", "l1"])
def test_edits_in_place_through_old_views_and_by_assignment(penalty, tmp_path):
    model = CASE.fit(penalty=penalty)
    coef, intercept = model.coef_.copy(), model.intercept_.copy()
    model.transform(X)
    model.coef_[:, 0] = coef[:, 0] = 0
    model.intercept_[1] = intercept[1] = 3
    assert_scores_follow(model, coef, intercept)
    assert not model.components_[:, 0].round(12).any()

    view = model.coef_[:, 1]
    for value in (1, 2):
        model.predict(X)
        view[:] = coef[:, 1] = value
        assert_scores_follow(model, coef, intercept)

    model.coef_ *= 2
    model.intercept_ = [1, 2, 3]
    model.coef_[0, 0] = 5
    coef *= 2
    coef[0, 0] = 5
    twin = pickle.loads(pickle.dumps(model))
    model.save(tmp_path / "m")
    for each in (model, twin, dtrace.load(tmp_path / "m")):
        assert_scores_follow(each, coef, [1, 2, 3])


def test_reading_keeps_the_factors_and_no_copy():
    model = CASE.fit()
    predictor, before = model._predictor, model.predict_proba(X)
    model.coef_.sum()
    assert model._loans["coef_"].array is None
    held = model.coef_, model.components_, model.intercept_
    np.testing.assert_array_equal(model.predict_proba(X), before)
    assert model._predictor is predictor and all(each.flags.writeable for each in held)


def test_components_and_summands():
    model = CASE.fit()
    model.predict(X)
    model.components_[1:] = 0
    assert np.linalg.matrix_rank(model.coef_) == 1
    assert_scores_follow(model, model.coef_, model.intercept_)

    model = CASE.fit(penalty=SparsePlusLowRank(0.4), alpha=0.05)
    assert model.sparse_coef_.any()
    low_rank = model.low_rank_coef_.copy()
    model.sparse_coef_[:] = 0
    assert_scores_follow(model, low_rank, model.intercept_)
    model.coef_[0, 0] = 9
    assert not hasattr(model, "sparse_coef_")


def test_a_vector_of_amounts():
    model = dtrace.LinearRegression().fit(X, X[:, 0])
    model.coef_[:] = 1
    model.intercept_ = 2
    np.testing.assert_allclose(model.predict(X), X.sum(axis=1) + 2)


def test_renamed_classes_and_tasks(tmp_path):
    case = make_case(tasks=2)
    model, names, tasks = case.fit(), np.array(["z", "a", "m"]), np.array(["one", "two"])
    before, score = model.predict(X, case.task), model.score(X, case.y, task=case.task)
    model.classes_, model.tasks_ = list(names), tasks
    model.save(tmp_path / "m")
    for each in (model, dtrace.load(tmp_path / "m")):
        np.testing.assert_array_equal(each.predict(X, tasks[case.task]), names[before])
        assert each.score(X, names[case.y], task=tasks[case.task]) == score


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("coef_", np.zeros((6, 4)), r"must have the shape \(6, 5\)"),
        ("intercept_", [np.nan] * 6, "NaN"),
        ("classes_", ["a", "b"], "3 different names"),
        ("classes_", ["a", "b", "a"], "3 different names"),
        ("tasks_", ["b", "a"], "sorted order"),
    ],
)
def test_a_bad_edit_is_refused_and_changes_nothing(name, value, message):
    case = make_case(tasks=2)
    model = case.fit(alpha_ratio=0.3)
    before = model.predict(case.X, case.task)
    with pytest.raises(ValueError, match=message):
        setattr(model, name, value)
    np.testing.assert_array_equal(model.predict(case.X, case.task), before)
