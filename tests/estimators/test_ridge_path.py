"""Least-squares searches that come from decompositions, against scikit-learn and plain fits."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

import dtrace
from dtrace.penalties import TracePlusRidge, Weighted

pytestmark = pytest.mark.filterwarnings("ignore:The (best alpha|chosen model)|Output")
ALPHAS = [3.0, 0.1, 0.003]
SPLITTERS = {
    "folds": KFold(3, shuffle=True, random_state=0),
    "many": KFold(12),
    "overlapping": ShuffleSplit(12, test_size=3, train_size=0.8, random_state=0),
    "time": TimeSeriesSplit(3),
}
METRICS = ["neg_mean_squared_error", "r2", "neg_mean_absolute_error", "neg_root_mean_squared_error"]


def problem(n, d, K, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(1, random.uniform(0.5, 2, d), (n, d)) * (random.random((n, d)) < 0.5)
    W = random.normal(size=(d, 2)) @ random.normal(size=(2, K)) / np.sqrt(d)
    return X, X @ W + random.normal(5, 1, (n, K))


def reference(X, Y, weight, train, test, alpha, scoring, factors, standardize, fit_intercept):
    mean = np.average(X[train], axis=0, weights=weight[train])
    spread = np.sqrt(np.average((X[train] - mean) ** 2, axis=0, weights=weight[train]))
    Z = X / factors / (np.where(spread > 0, spread, 1) if standardize else 1)
    model = Ridge(alpha * weight[train].sum(), fit_intercept=fit_intercept, solver="svd")
    model.fit(Z[train], Y[train], weight[train])
    return get_scorer(scoring)(model, Z[test], Y[test], sample_weight=weight[test])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("splitter", [*SPLITTERS, "validation"])
@pytest.mark.parametrize("d", [8, 70])
def test_scores_are_those_of_a_ridge_for_each_split(d, splitter, seed):
    random = np.random.default_rng([d, len(splitter), seed])
    X, Y = problem(48, d, random.choice([1, 3, 30]), seed)
    weight, factors = random.uniform(0.2, 3, len(X)), random.uniform(0.5, 2, d)
    weight[5] = 0
    scoring, stored = str(random.choice(METRICS)), scipy.sparse.csr_array(X) if seed else X
    settings = {"standardize": random.random() < 0.3, "fit_intercept": random.random() < 0.6}
    penalty = Weighted("l2", factors)
    model = dtrace.LinearRegressionCV(ALPHAS, penalty=penalty, scoring=scoring, **settings)
    if splitter == "validation":
        splits = [(np.arange(35), np.arange(35, 48))]
        model.fit(stored[:35], Y[:35], weight[:35], validation=(stored[35:], Y[35:], weight[35:]))
    else:
        splits = list(SPLITTERS[splitter].split(X))
        model.set_params(cv=splits).fit(stored, Y, weight)
    expected = [
        [reference(X, Y, weight, *split, alpha, scoring, factors, **settings) for split in splits]
        for alpha in ALPHAS
    ]
    np.testing.assert_allclose(model.scores_, expected, rtol=1e-7)
    assert model.result_.certified


@pytest.mark.parametrize("d", [6, 50])
@pytest.mark.parametrize("cv", [4, LeaveOneOut()], ids=["folds", "one out"])
def test_all_that_a_search_reports_is_as_if_it_had_iterated(tmp_path, d, cv):
    X, Y = problem(24, d, 9)
    store = dtrace.write_dataset(tmp_path / "rows.zarr", X + 1e4, Y, chunk_rows=7)
    settings = {"penalty": "l2", "n_alphas": 3, "cv": cv}
    direct = dtrace.LinearRegressionCV(**settings).fit(store)
    iterated = dtrace.LinearRegressionCV(solver="reweighted-lbfgs", tol=1e-9, **settings)
    iterated.fit(X + 1e4, Y)
    for name in ("scores_", "baseline_score_", "alpha_", "coef_", "intercept_"):
        np.testing.assert_allclose(getattr(direct, name), getattr(iterated, name), rtol=1e-5)
    for name, values in iterated.path_summary_.items():
        np.testing.assert_allclose(direct.path_summary_[name], values, rtol=1e-5)


@pytest.mark.parametrize("shape", [(60, 5, 40), (24, 40, 3), (18, 30, 50)])
@pytest.mark.parametrize("penalty", ["trace", TracePlusRidge(2.0)], ids=["trace", "huber"])
def test_spectral_penalties_score_in_the_span_as_they_do_whole(shape, penalty):
    X, Y = problem(*shape)
    settings = {"penalty": penalty, "cv": 2, "tol": 1e-8}
    direct = dtrace.LinearRegressionCV([3.0, 0.8], **settings).fit(X, Y)
    whole = dtrace.LinearRegressionCV([3.0, 0.8], solver="prox", **settings).fit(X, Y)
    np.testing.assert_allclose(direct.scores_, whole.scores_, rtol=1e-3)
    np.testing.assert_allclose(direct.predict(X), whole.predict(X), atol=1e-2)
    assert direct.result_.certified and len(direct.result_.history) < len(whole.result_.history)


@pytest.mark.parametrize("n", [20, 60])
def test_a_feature_in_a_huge_unit_does_not_hide_the_others(n):
    X, Y = problem(n, 25, 2)
    X[:, 3] *= 1e9
    splits = list(KFold(2).split(X))
    model = dtrace.LinearRegressionCV(ALPHAS, penalty="l2", cv=splits).fit(X, Y)
    X[:, 3] /= 1e5  # It is still as good as unpenalised, and now within anyone's precision.
    rest = "neg_mean_squared_error", 1.0, False, True
    expected = [[reference(X, Y, np.ones(n), *s, a, *rest) for s in splits] for a in ALPHAS]
    np.testing.assert_allclose(model.scores_, expected, rtol=1e-4)


@pytest.mark.parametrize(("d", "cv"), [(6, 3), (40, 3), (6, 12)])
@pytest.mark.parametrize("by_output", [False, True])
def test_offsets_count_as_they_do_when_iterating(d, cv, by_output):
    X, Y = problem(30, d, 3)
    offset = np.random.default_rng(1).normal(size=Y.shape if by_output else len(Y))
    settings = {"penalty": "l2", "cv": cv, "scoring": "r2", "tol": 1e-9}
    direct, iterated = (
        dtrace.LinearRegressionCV(ALPHAS, solver=solver, **settings).fit(X, Y, offset=offset)
        for solver in ("auto", "reweighted-lbfgs")
    )
    for name in ("scores_", "baseline_score_", "coef_", "intercept_"):
        np.testing.assert_allclose(getattr(direct, name), getattr(iterated, name), rtol=1e-5)


@pytest.mark.parametrize("penalty", ["l2", "trace"])
def test_a_plain_fit_on_few_rows_of_many_features_starts_at_its_solution(penalty):
    X, Y = problem(20, 2100, 4)
    direct = dtrace.LinearRegression(0.5, penalty=penalty).fit(scipy.sparse.csr_array(X), Y)
    *_, rows = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    small = dtrace.LinearRegression(0.5, penalty=penalty, solver="prox").fit(X @ rows.T, Y)
    assert direct.result_.certified and len(direct.result_.history) == 1
    assert direct.result_.objective == pytest.approx(small.result_.objective, rel=2e-4)
