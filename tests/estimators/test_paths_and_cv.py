"""Paths against single fits, and cross-validation against scikit-learn's grid search."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit

import dtrace
from benchmarks.judge import certify
from dtrace._data.targets.folds import TEST
from dtrace._estimators.splits import make_folds
from dtrace.datasets import make_embeddings
from dtrace.penalties import Trace
from tests.reference import LOSSES, assert_honest, make_case

ALPHAS = [0.3, 0.05, 0.002]


def searcher(case, **parameters):
    kind = dtrace.LinearRegressionCV if case.loss == "squared" else dtrace.LogisticRegressionCV
    return kind(**{"alphas": ALPHAS, "tol": 1e-7} | parameters)


@pytest.mark.parametrize("solver", ["auto", "prox", "r1d", "contr1d"])
@pytest.mark.parametrize("loss", ["multinomial", "squared"])
def test_every_point_of_a_path_is_certified(loss, solver):
    case = make_case(loss, d=4)
    template = case.model(solver=solver, tol=1e-3)
    models = dtrace.path(template, case.X, case.y, n_alphas=3, min_ratio=0.1)
    assert [m.alpha_ / m.alpha_max_ for m in models] == pytest.approx([1, 0.1**0.5, 0.1])
    assert not models[0].coef_.any()
    assert not hasattr(template, "result_")
    for model in models:
        assert model.result_.certified
        assert_honest(case, model, case.optimum(model.alpha_))


def test_alphas_share_passes():
    X, y = make_embeddings(20_000, 24, 10)
    models = dtrace.path(dtrace.LogisticRegression(), X, y, min_ratio=0.03)
    assert max(model.result_.passes for model in models) <= 40
    for model in models[1::6]:
        assert certify(X, y, model.coef_, model.intercept_, model.alpha_)[1] <= 1e-4


def test_a_path_out_of_passes_still_reports_true_gaps():
    case = make_case()
    with pytest.warns(ConvergenceWarning, match="of 3 fits"):
        models = dtrace.path(case.model(max_passes=6), case.X, case.y, alphas=ALPHAS[::-1])
    assert [model.alpha_ for model in models] == ALPHAS
    for model in models:
        assert_honest(case, model, case.optimum(model.alpha_))


@pytest.mark.parametrize(
    ("loss", "scoring", "cv"),
    [
        ("multinomial", "neg_log_loss", KFold(3)),
        (
            "multinomial",
            "roc_auc_ovr",
            ShuffleSplit(2, train_size=0.6, test_size=0.3, random_state=0),
        ),
        ("multilabel", "f1_macro", KFold(3)),
        ("squared", "r2", ShuffleSplit(2, train_size=0.5, test_size=0.3, random_state=0)),
        ("squared", "neg_mean_absolute_error", KFold(3)),
    ],
)
def test_scores_and_choice_match_a_grid_search(loss, scoring, cv):
    case = make_case(loss, n=150)
    model = searcher(case, cv=cv, scoring=scoring, standardize=True).fit(case.X, case.y)
    single = case.model(tol=1e-7, standardize=True)
    grid = GridSearchCV(single, {"alpha": ALPHAS}, cv=cv, scoring=scoring).fit(case.X, case.y)
    for key in ("mean_test_score", "split1_test_score"):
        np.testing.assert_allclose(model.cv_results_[key], grid.cv_results_[key], atol=1e-4)
    assert model.alpha_ == grid.best_params_["alpha"]
    np.testing.assert_allclose(model.coef_, grid.best_estimator_.coef_, atol=1e-4)


def test_least_squares_cross_validation_reads_the_data_twice(tmp_path, client):
    case = make_case("squared", n=400, weighted=True)
    store = dtrace.write_dataset(tmp_path / "s.zarr", case.X, case.y, case.weight, chunk_rows=70)
    model = dtrace.LinearRegressionCV(client=client).fit(store)
    assert model.result_.passes == 2
    local = dtrace.LinearRegressionCV().fit(case.X, case.y, case.weight)
    np.testing.assert_allclose(model.scores_, local.scores_, rtol=1e-3)


def test_folds_are_stratified_whatever_the_chunks(tmp_path):
    case = make_case(n=600, tasks=4)
    found = []
    for rows in (37, 600):
        store = dtrace.write_dataset(tmp_path / f"{rows}", case.X, case.y, None, case.task, rows)
        with searcher(case)._training(store, None, None, None, [Trace()]) as training:
            folds = make_folds(5, None, training)
        found.append(np.vstack([folds.roles(part.load()) for part in store._parts]) == TEST)
    np.testing.assert_array_equal(*found)
    assert (found[0].sum(axis=1) == 1).all()
    for stratum in range(12):
        counts = found[0][case.task * 3 + case.y == stratum].sum(axis=0)
        assert np.ptp(counts) <= 2


@pytest.mark.parametrize("loss", LOSSES)
def test_tasks_and_a_class_missing_from_a_fold(loss):
    case = make_case(loss, n=120, tasks=3)
    if loss == "multinomial":
        case.y[0] = 3
    model = searcher(case, cv=3, tol=1e-4, alphas=[0.2, 0.03]).fit(case.X, case.y, task=case.task)
    assert np.isfinite(model.scores_).all()
    single = case.fit(alpha=model.alpha_)
    assert model.result_.objective == pytest.approx(single.result_.objective, rel=1e-4)


def test_any_scorer_works_with_tasks_and_groups():
    case = make_case(n=160, width=2, tasks=2)
    groups, cv = np.arange(160) // 10, GroupKFold(2)
    model = searcher(case, cv=cv, scoring="roc_auc").fit(
        case.X, case.y, None, case.task, groups=groups
    )
    train, test = next(cv.split(case.X, groups=groups))
    single = case.model(alpha=0.05, tol=1e-7).fit(
        case.X[train], case.y[train], task=case.task[train]
    )
    scores = single.decision_function(case.X[test], task=case.task[test])
    above = scores[case.y[test] == 1][:, None] > scores[case.y[test] == 0]
    assert model.scores_[1, 0] == pytest.approx(above.mean(), abs=1e-3)


def test_a_validation_set():
    case = make_case("squared", n=200)
    X, y = case.X, case.y
    model = searcher(case, scoring="r2").fit(X[:30], y[:30], validation=(X[30:], y[30:]))
    singles = [case.model(alpha=alpha, tol=1e-7).fit(X[:30], y[:30]) for alpha in ALPHAS]
    expected = [single.score(X[30:], y[30:]) for single in singles]
    np.testing.assert_allclose(model.scores_[:, 0], expected, atol=1e-5)
    assert model.alpha_ == ALPHAS[np.argmax(expected)]


def test_one_standard_error_rule():
    case = make_case("squared")
    best = dtrace.LinearRegressionCV().fit(case.X, case.y)
    simple = dtrace.LinearRegressionCV(one_standard_error=True).fit(case.X, case.y)
    means, top = best.scores_.mean(axis=1), best.scores_.mean(axis=1).argmax()
    within = means >= means[top] - best.scores_[top].std(ddof=1) / 5**0.5
    assert simple.alpha_ == best.alphas_[within].max() > best.alpha_


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"cv": 1}, "cv must be"),
        ({"cv": [([0, 1], [1, 2])]}, "uses a row twice"),
        ({"scoring": "luck"}, "luck"),
        ({"alphas": []}, "alphas"),
        ({"min_ratio": 2}, "min_ratio"),
    ],
)
def test_bad_settings(parameters, message):
    case = make_case()
    with pytest.raises(ValueError, match=message):
        searcher(case, **parameters).fit(case.X, case.y)


def test_groups_are_not_ignored_beside_a_validation_set():
    X, y = np.eye(4), np.arange(4.0)
    with pytest.raises(ValueError, match="groups is for folds"):
        dtrace.LinearRegressionCV().fit(X, y, groups=[0, 0, 1, 1], validation=(X, y))


@pytest.mark.parametrize(("alphas", "end"), [([0.5, 0.3], "smallest"), ([1e-2, 1e-3], "largest")])
def test_a_best_alpha_at_the_end_of_the_grid_is_pointed_out(alphas, end):
    case = make_case("squared", n=30, d=20)
    with pytest.warns(match=f"is the {end} that was tried"):
        searcher(case, alphas=alphas, tol=1e-4).fit(case.X, case.y)


def test_folds_share_their_passes(tmp_path):
    case = make_case()
    shared = searcher(case, cv=4, tol=1e-4).fit(case.X, case.y)
    in_turn = searcher(case, cv=4, tol=1e-4, checkpoint=tmp_path).fit(case.X, case.y)
    np.testing.assert_allclose(shared.scores_, in_turn.scores_, rtol=1e-3)
    assert shared.result_.passes < 0.6 * in_turn.result_.passes
