"""`refit` gives the model of a cold fit at the chosen settings, and starts from the old one."""

import numpy as np
import pandas as pd
import pytest

import dtrace
from dtrace.penalties import LatentGroup, Weighted

random = np.random.default_rng(0)
X = pd.DataFrame(random.normal(size=(240, 6)), columns=[*"abcdef"])
SCORES = X.to_numpy() @ random.normal(size=(6, 4))
AMOUNTS = pd.DataFrame(SCORES + random.normal(size=SCORES.shape), columns=[*"pqrs"])
CLASSES = np.array([*"pqrs"])[AMOUNTS.to_numpy().argmax(axis=1)]
TASK = np.arange(240) % 3
TIGHT = {"tol": 1e-8, "alpha_ratio": 0.1}


def assert_like_a_cold_fit(new, *rows):
    cold = type(new)(**new.get_params(deep=False)).fit(*rows)
    assert new.result_.certified
    scale = getattr(new, "scale_", 1)
    np.testing.assert_allclose(new.coef_, scale * cold.coef_, atol=5e-3)
    return cold


def first_objective(model):
    return model.result_.history[0].objective


@pytest.mark.parametrize("penalty", ["trace", Weighted("l2", {"a": 5.0})])
def test_a_class_may_be_new(penalty, tmp_path):
    known = CLASSES != "p"
    old = dtrace.LogisticRegression(penalty=penalty, **TIGHT).fit(X[known], CLASSES[known])
    old.save(tmp_path / "old")
    old, before = dtrace.load(tmp_path / "old"), old.coef_
    new = old.refit(X, CLASSES)
    assert (new.alpha_, [*new.classes_]) == (old.alpha_, [*"pqrs"])
    assert first_objective(new) < first_objective(assert_like_a_cold_fit(new, X, CLASSES))
    np.testing.assert_array_equal(old.coef_, before)


@pytest.mark.parametrize(
    ("kind", "y"), [(dtrace.LinearRegression, AMOUNTS), (dtrace.LogisticRegression, AMOUNTS > 0)]
)
def test_columns_of_y_are_matched_by_name(kind, y):
    old = kind(penalty="l2", solver="prox", **TIGHT).fit(X, y)
    moved = old.refit(X, y[[*"srqp"]])
    assert first_objective(moved) == pytest.approx(old.result_.objective, rel=1e-6)
    with pytest.warns(UserWarning, match="lack the (output|label) 'q'"):
        fewer = old.refit(X, y[[*"sp"]])
    assert_like_a_cold_fit(fewer.refit(X, y), X, y)


@pytest.mark.parametrize("task_labels", ["shared", "own"])
def test_a_task_may_be_new(task_labels):
    known = (TASK > 0) & ~((TASK == 1) & (CLASSES == "q"))
    old = dtrace.LogisticRegression(penalty="l2", task_labels=task_labels, **TIGHT)
    new = old.fit(X[known], CLASSES[known], task=TASK[known]).refit(X, CLASSES, task=TASK)
    assert [*new.tasks_] == [0, 1, 2]
    cold = assert_like_a_cold_fit(new, X, CLASSES, None, TASK)
    assert first_objective(new) < first_objective(cold)


def test_a_search_hands_on_its_choice_but_not_its_held_out_rows(tmp_path):
    search = dtrace.LogisticRegressionCV(penalty="auto", cv=2).fit(X[:120], CLASSES[:120])
    assert search.scale_ != 1
    search.set_params(tol=1e-8).refit(X[:200], CLASSES[:200]).save(tmp_path / "next")
    new = dtrace.load(tmp_path / "next").refit(X, CLASSES)
    assert (new.alpha_, new.penalty_, new.scale_) == (search.alpha_, search.penalty_, search.scale_)
    assert_like_a_cold_fit(new, X, CLASSES)
    with pytest.raises(ValueError, match="conformalize"):
        new.predict_set(X)
    assert not hasattr(new.fit(X, CLASSES), "scale_")


def test_a_penalty_without_a_formula_takes_new_outputs():
    old = dtrace.LinearRegression(penalty=LatentGroup([[0, 1, 2], [2, 3, 4, 5]]), **TIGHT)
    assert_like_a_cold_fit(old.fit(X, AMOUNTS[[*"rs"]]).refit(X, AMOUNTS), X, AMOUNTS)


def test_several_stores_are_one_data_set(tmp_path):
    stores = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    for store, rows in zip(stores, (slice(100), slice(100, None)), strict=True):
        dtrace.write_dataset(store, X[rows], CLASSES[rows])
    old = dtrace.LogisticRegression(**TIGHT).fit(dtrace.open_dataset(stores[0]))
    assert_like_a_cold_fit(old.refit(stores), X, CLASSES)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((X[[*"bacdef"]], CLASSES), "same order"),
        ((X, AMOUNTS > 0), "fitted on classes, and y holds labels"),
        ((X, CLASSES, None, TASK), "fitted without them"),
    ],
)
def test_rows_of_another_problem_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        dtrace.LogisticRegression(alpha_ratio=1).fit(X, CLASSES).refit(*rows)
