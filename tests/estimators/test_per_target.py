"""An alpha for each output, against scikit-learn."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, LeaveOneOut

import dtrace
from dtrace.penalties import Weighted

pytestmark = pytest.mark.filterwarnings("ignore:.*(best alpha|chosen model)")
ALPHAS = np.geomspace(100, 0.01, 5)


def problem(n, d, strengths):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, d))
    W = random.normal(size=(d, len(strengths))) * strengths / np.sqrt(d)
    return X, X @ W + random.normal(3, 1, (n, len(strengths)))


def search(*alphas, penalty="l2", **settings):
    return dtrace.LinearRegressionCV(*alphas, penalty=penalty, alpha_per_target=True, **settings)


@pytest.mark.parametrize("d", [10, 60])
def test_leaving_one_out_chooses_as_scikit_learn_does(d):
    X, Y = problem(40, d, np.geomspace(0.1, 5, 12))
    model = search(ALPHAS, cv=LeaveOneOut()).fit(X, Y)
    theirs = RidgeCV(39 * ALPHAS, alpha_per_target=True).fit(X, Y)
    assert len(set(model.alpha_)) > 2
    np.testing.assert_allclose(39 * model.alpha_, theirs.alpha_)
    assert model.best_score_ == pytest.approx(theirs.best_score_.mean())
    np.testing.assert_allclose(model.coef_, Ridge(40 * model.alpha_).fit(X, Y).coef_, atol=1e-10)
    assert model.result_.certified


@pytest.mark.parametrize(
    "settings",
    [
        {"scoring": "r2", "standardize": True},
        {"scoring": "neg_mean_absolute_error", "fit_intercept": False},
        {"one_standard_error": True, "penalty": Weighted("l2", np.arange(1, 7))},
    ],
)
def test_each_output_chooses_as_it_would_alone(settings):
    X, Y = problem(50, 6, [0, 0.5, 1, 8])
    weight, settings = np.linspace(0.1, 2, 50), {"penalty": "l2", "cv": KFold(3)} | settings
    model = search(ALPHAS, **settings).fit(scipy.sparse.csr_array(X), Y, weight)
    alone = [dtrace.LinearRegressionCV(ALPHAS, **settings).fit(X, y, weight) for y in Y.T]
    np.testing.assert_allclose(model.alpha_, [each.alpha_ for each in alone])
    np.testing.assert_allclose(model.coef_, [each.coef_ for each in alone], atol=1e-9)
    assert model.best_score_ == pytest.approx(np.mean([each.best_score_ for each in alone]))


@pytest.mark.parametrize("unit", [1, 1e6])
def test_auto_leaves_noise_at_its_mean_and_fits_a_clean_signal(unit):
    strengths = np.r_[np.zeros(150), np.ones(40), 1e3]
    X, Y = problem(1200, 20, strengths)
    Y[:, 0] = 7.7
    theirs = RidgeCV(np.geomspace(1e-3, 1e6, 19), alpha_per_target=True).fit(X[:200], Y[:200])
    model = search(penalty="auto").fit(X[:200] * unit, Y[:200])
    found = r2_score(Y[200:], model.predict(X[200:] * unit), multioutput="raw_values")
    expected = r2_score(Y[200:], theirs.predict(X[200:]), multioutput="raw_values")
    assert found[1:].mean() > expected[1:].mean() and found[-1] > 0.99999
    assert np.median(model.predict(X * unit)[:, :150].std(axis=0)) < 0.01
    assert model.penalty_ == "l2" and model.result_.certified


def test_a_plain_fit_and_a_saved_model_reproduce_the_search(tmp_path):
    X, Y = problem(60, 5, [0, 1, 5])
    model = search(penalty="auto", checkpoint=tmp_path / "state").fit(X, Y)
    plain = dtrace.LinearRegression(model.alpha_, penalty=model.penalty_).fit(X, Y)
    resumed = search(penalty="auto", checkpoint=tmp_path / "state").fit(X, Y)
    model.save(tmp_path / "search.dtrace")
    plain.save(tmp_path / "plain.dtrace")
    loaded = [dtrace.load(tmp_path / f"{name}.dtrace") for name in ("search", "plain")]
    for other in (plain, resumed, model.refit(X, Y), *loaded):
        np.testing.assert_array_equal(other.alpha_, model.alpha_)
        np.testing.assert_allclose(other.predict(X), model.predict(X))
    np.testing.assert_allclose(loaded[1].fit(X, Y).coef_, model.coef_)


def test_a_cluster_and_other_chunks_change_nothing(tmp_path, client):
    X, Y = problem(90, 5, [0, 1, 5])
    store = dtrace.write_dataset(tmp_path / "rows.zarr", X, Y, chunk_rows=13)
    here, there = search(penalty="auto", client="threads"), search(penalty="auto", client=client)
    np.testing.assert_allclose(there.fit(store).scores_, here.fit(X, Y).scores_)
    np.testing.assert_allclose(there.coef_, here.coef_)


def test_a_vector_alpha_needs_no_decomposition():
    X, Y = problem(60, 5, [1, 1, 5])
    Y[::3, 1], alphas = np.nan, [2.0, 0.3, 0.01]
    model = dtrace.LinearRegression(alphas, penalty="l2", missing_targets="ignore", tol=1e-9)
    model.fit(X, Y)
    for y, alpha, coef in zip(Y.T, alphas, model.coef_, strict=True):
        measured = ~np.isnan(y)
        np.testing.assert_allclose(
            coef, Ridge(60 * alpha).fit(X[measured], y[measured]).coef_, atol=1e-3
        )
    assert model.result_.certified


def test_an_end_of_the_grid_that_many_outputs_choose_is_warned_of():
    X, Y = problem(60, 5, [0, 50, 50])
    with pytest.warns(UserWarning, match="For 2 of 3 outputs the best alpha is the smallest"):
        search([100.0, 30.0, 10.0]).fit(X, Y * [0, 1, 1])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (search(penalty="trace"), 'needs penalty="l2" or "auto"'),
        (search(penalty=["l2", "l1"]), 'needs penalty="l2" or "auto"'),
        (search(scoring="explained_variance"), "needs scoring to be one of"),
        (search(solver="prox"), 'needs solver="auto"'),
        (search(missing_targets="ignore"), "y has NaN"),
        (dtrace.LinearRegression([1.0, 2.0], penalty="l2"), "2 values, and y has 3 outputs"),
        (dtrace.LinearRegression([1.0, 2.0, 0.0], penalty="l2"), "alpha must be a positive"),
        (dtrace.LinearRegression([1.0, 2.0, 3.0]), 'needs LinearRegression with penalty="l2"'),
        (dtrace.PoissonRegression([1.0, 2.0, 3.0], penalty="l2"), "needs LinearRegression"),
    ],
)
def test_what_cannot_work_says_why(model, message):
    X, Y = problem(30, 4, [1, 1, 1])
    if model.missing_targets == "ignore":
        Y[0, 0] = np.nan
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.abs(Y))


def test_tasks_are_refused():
    X, Y = problem(30, 4, [1])
    with pytest.raises(ValueError, match="no tasks"):
        search().fit(X, Y, task=np.arange(30) % 2)
