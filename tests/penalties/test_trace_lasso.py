"""The trace lasso, against CVXPY and against the norms that it reduces to."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

import dtrace
from dtrace.penalties import TraceLasso
from tests.reference import Case, assert_honest, make_case


def correlated(n=40, d=8, seed=0):
    """Neighbouring features are alike, their scales differ, and only the first three matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) @ scipy.linalg.cholesky(scipy.linalg.toeplitz(0.7 ** np.r_[:d]))
    y = X[:, :3].sum(axis=1) + 0.3 * rng.standard_normal(n) + 2
    return Case("squared", X * rng.uniform(0.3, 3, d) + 1, y, 1, rng.uniform(0.2, 3, n))


def own_design(case, fit_intercept=True):
    X = case.X - case.shares @ case.X if fit_intercept else case.X
    # The triangular factor has the same norm, and keeps CVXPY's problem small.
    return np.linalg.qr(np.sqrt(case.shares)[:, None] * X, mode="r")


def assert_optimal(case, model, P):
    optimum = case.optimum(
        model.alpha_, lambda W: cp.normNuc(P @ cp.diag(W[:, 0])), model.fit_intercept
    )
    assert model.result_.certified
    assert_honest(case, model, optimum, lambda model: np.linalg.norm(P * model.coef_, "nuc"))
    for record in model.result_.history:
        assert record.gap >= 1 - optimum / record.objective - 1e-7


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("n", "d"), [(40, 7), (4, 10)])
def test_its_own_design(n, d, fit_intercept):
    case = correlated(n, d)
    model = case.fit(penalty=TraceLasso(), alpha=0.1, fit_intercept=fit_intercept, tol=1e-6)
    assert (model.result_.solver, model.result_.passes) == ("irls", 1)
    assert_optimal(case, model, own_design(case, fit_intercept))


@settings(max_examples=15)
@given(
    n=st.sampled_from([3, 30]),
    d=st.integers(2, 6),
    rows=st.sampled_from([0, 1, 3, 7]),
    ratio=st.floats(0.005, 1.0),
    tol=st.sampled_from([0.1, 1e-5]),
    seed=st.integers(0, 1000),
)
def test_random_problems(n, d, rows, ratio, tol, seed):
    case = correlated(n, d, seed)
    design = np.random.default_rng(seed + 1).standard_normal((rows, d)) if rows else None
    model = case.fit(penalty=TraceLasso(design), alpha_ratio=ratio, tol=tol)
    assert_optimal(case, model, design if rows else own_design(case))


def test_orthogonal_features_give_the_lasso_with_its_zeros():
    case = correlated()
    X = np.linalg.qr(case.X - case.X.mean(axis=0))[0] * np.sqrt(len(case.X))
    for design, features in [(None, X), (np.eye(8), case.X)]:
        model = dtrace.LinearRegression(alpha=0.15, penalty=TraceLasso(design), tol=1e-8)
        expected = Lasso(alpha=0.15, tol=1e-12).fit(features, case.y).coef_
        np.testing.assert_allclose(model.fit(features, case.y).coef_, expected, atol=1e-5)
        np.testing.assert_array_equal(model.coef_ == 0, expected == 0)
        assert 0 < np.count_nonzero(expected) < 8


def test_equal_features_give_the_l2_norm():
    case = correlated()
    x = (case.X[:, 0] - case.X[:, 0].mean()) / case.X[:, 0].std()
    model = dtrace.LinearRegression(alpha=0.3, penalty=TraceLasso(), tol=1e-9)
    # With w = t / 4 throughout, the problem is (t - slope)^2 / 2 + alpha |t| / 2.
    expected = (x @ case.y / len(x) - 0.3 / 2) / 4
    np.testing.assert_allclose(model.fit(np.tile(x[:, None], 4), case.y).coef_, expected, rtol=1e-4)


@pytest.mark.parametrize("sizes", [[8], [3, 2, 3]])
def test_a_design_of_blocks_gives_the_group_norm(sizes):
    case, groups = correlated(), np.split(np.arange(8), np.cumsum(sizes)[:-1])
    design = scipy.linalg.block_diag(*(np.full((size, size), size**-0.5) for size in sizes))
    model = case.fit(penalty=TraceLasso(design), alpha=0.4, tol=1e-6)
    optimum = case.optimum(0.4, lambda W: sum(cp.norm(W[group, 0]) for group in groups))
    assert_honest(case, model, optimum, lambda m: sum(np.linalg.norm(m.coef_[g]) for g in groups))
    assert model.coef_[:3].all()
    assert model.coef_[5:].any() == (len(sizes) == 1)


def test_the_path_starts_at_the_papers_bound():
    case = correlated()
    P = own_design(case)
    scales = np.linalg.norm(P, axis=0)
    cross = (case.shares * (case.y - case.shares @ case.y)) @ case.X
    model = case.fit(penalty=TraceLasso(), alpha_ratio=1.0)
    expected = np.linalg.norm(P / scales, 2) * np.abs(cross / scales).max()
    assert model.alpha_max_ == pytest.approx(expected)
    assert not model.coef_.any()
    assert len(model.result_.history) == 1


def test_the_units_of_the_features_do_not_matter():
    case, units = correlated(), np.logspace(-6, 6, 8)
    model = dtrace.LinearRegression(penalty=TraceLasso(), alpha=0.1, tol=1e-7)
    expected = model.fit(case.X, case.y).coef_
    np.testing.assert_allclose(model.fit(case.X * units, case.y).coef_ * units, expected, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_constant_features_get_zero(form):
    case = correlated()
    model = dtrace.LinearRegression(penalty=TraceLasso(), alpha=0.1, tol=1e-7)
    expected = model.fit(case.X, case.y).coef_
    constants = np.ones((40, 1)) * [0, 0.1, 1 / 3, 7.7, 1e4 / 7]
    model.fit(form(np.hstack([case.X, constants])), case.y)
    np.testing.assert_allclose(model.coef_[:8], expected, atol=1e-5)
    assert not model.coef_[8:].any()
    assert not model.fit(form(constants), case.y).coef_.any()


def test_a_tolerance_below_the_arithmetic_ends():
    with pytest.warns(ConvergenceWarning, match="no more progress"):
        model = correlated().fit(penalty=TraceLasso(), alpha=0.1, tol=1e-30)
    assert model.result_.gap < 1e-7


def test_value_and_dual_norm_of_a_given_design():
    rng = np.random.default_rng(0)
    P, u, w = rng.standard_normal((3, 5)), rng.standard_normal(5), cp.Variable(5)
    penalty = TraceLasso(scipy.sparse.csr_array(P))
    assert penalty.value(u[:, None]) == pytest.approx(np.linalg.norm(P * u, "nuc"))
    dual = cp.Problem(cp.Maximize(u @ w), [cp.normNuc(P @ cp.diag(w)) <= 1]).solve(cp.CLARABEL)
    assert dual <= penalty.dual_norm(u[:, None]) <= np.sqrt(5) * dual
    with pytest.raises(ValueError, match="design"):
        TraceLasso().value(u[:, None])


@pytest.mark.parametrize(
    ("case", "parameters", "message"),
    [
        (make_case("multinomial"), {}, "needs LinearRegression.*'l1'"),
        (make_case("squared", width=1, tasks=2), {}, "without tasks.*'l1'"),
        (make_case("squared"), {}, "one output, and y has 3.*'group'"),
        (correlated(), {"solver": "r1d"}, "use one of 'auto', 'irls'$"),
        (correlated(), {"radius": 1.0}, "with a radius"),
        (correlated(), {"penalty": TraceLasso(np.eye(3))}, "3 columns, and X has 8"),
    ],
)
def test_what_cannot_work_is_refused_before_any_pass(case, parameters, message):
    # A pass would stop at the NaN instead.
    unreadable = Case(case.loss, case.X * np.nan, case.y, case.width, task=case.task)
    with pytest.raises(ValueError, match=message):
        unreadable.fit(**{"penalty": TraceLasso()} | parameters)


@pytest.mark.parametrize("design", [[1, 2], [[1, np.nan]], [[1, 0], [2, 0]], [["a"]], [[1j]], [[]]])
def test_a_bad_design_is_refused(design):
    with pytest.raises((TypeError, ValueError), match="design"):
        TraceLasso(design)
