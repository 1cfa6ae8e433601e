"""The sparse trace norm and its solvers, against CVXPY."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtrace
from dtrace.penalties import SparseTrace
from tests.reference import assert_honest, make_case

ALPHA, WEIGHT = 0.04, 0.6
SOLVERS = ("dual-prox", "admm1", "admm2", "prox")


def expression(weight):
    return lambda W: cp.normNuc(W) + weight * cp.sum(cp.abs(W))


def norm(weight):
    return lambda model: np.linalg.norm(model.coef_, "nuc") + weight * np.abs(model.coef_).sum()


@cache
def solved(loss, tasks=0):
    case = make_case(loss, n=60, tasks=tasks, weighted=True)
    return case, case.optimum(ALPHA, expression(WEIGHT))


@pytest.mark.parametrize(
    ("loss", "tasks", "solver"),
    [(loss, 0, solver) for loss in ("squared", "multinomial") for solver in SOLVERS]
    + [("squared", 0, "prox-plain"), ("multilabel", 0, "auto"), ("squared", 2, "auto")],
)
def test_reaches_the_optimum_and_every_gap_is_a_bound(loss, tasks, solver):
    case, optimum = solved(loss, tasks)
    model = case.fit(alpha=ALPHA, penalty=SparseTrace(WEIGHT), solver=solver, tol=1e-5)
    assert model.result_.certified
    assert_honest(case, model, optimum, norm(WEIGHT))
    assert len(model.result_.history) > 1
    for record in model.result_.history:
        assert record.gap >= 1 - optimum / record.objective - 1e-8


@settings(max_examples=12)
@given(
    d=st.integers(1, 7),
    width=st.integers(1, 5),
    weight=st.sampled_from([0, 0.01, 0.3, 5]),
    ratio=st.floats(0.01, 1.1),
    tol=st.sampled_from([0.1, 1e-6]),
    solver=st.sampled_from(SOLVERS),
    seed=st.integers(0, 1000),
)
def test_random_problems(d, width, weight, ratio, tol, solver, seed):
    case = make_case("squared", n=20, d=d, width=width, seed=seed)
    model = case.fit(alpha_ratio=ratio, penalty=SparseTrace(weight), solver=solver, tol=tol)
    assert_honest(case, model, case.optimum(model.alpha_, expression(weight)), norm(weight))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sparse_block_of_low_rank_has_exact_zeros_around_it(solver):
    rng = np.random.default_rng(0)
    X, W = rng.standard_normal((200, 12)), np.zeros((12, 6))
    W[:4, :3] = np.outer([1, -2, 1, 1], [1, 1, -1])
    y = X @ W + 0.1 * rng.standard_normal((200, 6))
    model = dtrace.LinearRegression(alpha=0.2, penalty=SparseTrace(0.5), solver=solver).fit(X, y)
    np.testing.assert_array_equal(model.coef_.T != 0, W != 0)


@pytest.mark.parametrize("shape", [(6, 4), (3, 7)])
@pytest.mark.parametrize("weight", [0.05, 0.5, 4])
def test_prox_and_dual_norm(shape, weight):
    Z, W = np.random.default_rng(1).standard_normal(shape), cp.Variable(shape)
    penalty, omega = SparseTrace(weight), expression(weight)(W)
    dual = cp.Problem(cp.Maximize(cp.sum(cp.multiply(Z, W))), [omega <= 1]).solve(cp.CLARABEL)
    assert (1 - 1e-6) * dual <= penalty.dual_norm(Z) <= 1.006 * dual
    cp.Problem(cp.Minimize(cp.sum_squares(W - Z) / 2 + 0.3 * omega)).solve(cp.CLARABEL)
    np.testing.assert_allclose(penalty.prox(Z, 0.3), W.value, atol=2e-4)


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_alpha_max_is_where_the_model_vanishes(loss):
    case, _ = solved(loss)
    model = case.fit(alpha_ratio=1.0, penalty=SparseTrace(WEIGHT))
    assert not model.coef_.any()
    assert len(model.result_.history) == 1
    assert case.fit(alpha_ratio=0.97, penalty=SparseTrace(WEIGHT), tol=1e-6).coef_.any()


def test_auto_picks_admm_only_on_a_gram_matrix():
    fits = [
        solved(loss)[0].fit(penalty=SparseTrace(1), tol=0.5) for loss in ("squared", "multinomial")
    ]
    assert [model.result_.solver for model in fits] == ["admm2", "dual-prox"]


@pytest.mark.parametrize(("loss", "decades"), [("squared", 3), ("multinomial", 1)])
def test_admm_copes_with_features_on_very_different_scales(loss, decades):
    case = make_case(loss, n=60)
    case.X = case.X * np.logspace(-decades, decades, 5)
    model = case.fit(alpha=ALPHA, penalty=SparseTrace(WEIGHT), solver="admm2")
    assert len(model.result_.history) < 40
    assert_honest(case, model, case.optimum(ALPHA, expression(WEIGHT)), norm(WEIGHT))


def test_many_rows_take_few_passes():
    case = make_case(n=6000, d=8, width=4)
    model = case.fit(penalty=SparseTrace(0.3), alpha_ratio=0.05)
    direct = case.fit(penalty=SparseTrace(0.3), alpha_ratio=0.05, solver="prox")
    assert model.result_.passes <= 12 < direct.result_.passes
    assert model.result_.objective == pytest.approx(direct.result_.objective, rel=1e-4)


@pytest.mark.parametrize(("sparse", "expected"), [(True, 3.0), (False, 0.01)])
def test_cross_validation_chooses_both_weights(sparse, expected):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 20))
    W = 2 * np.eye(20, 8) if sparse else np.outer(rng.choice([-1, 1], 20), np.ones(8))
    y = X @ W + rng.standard_normal((60, 8))
    penalties = [SparseTrace(weight) for weight in (0.01, 3.0)]
    search = dtrace.LinearRegressionCV(penalty=penalties, n_alphas=5, cv=3, tol=1e-3).fit(X, y)
    assert search.penalty_.l1_weight == expected
    alone = dtrace.LinearRegression(alpha=search.alpha_, penalty=search.penalty_).fit(X, y)
    assert search.result_.objective == pytest.approx(alone.result_.objective, rel=1e-3)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, "1", None, True])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises((TypeError, ValueError), match="l1_weight"):
        SparseTrace(weight)


@pytest.mark.parametrize("solver", ["r1d", "column-generation", "irls"])
def test_other_solvers_are_refused(solver):
    with pytest.raises(ValueError, match=r"cannot fit.*use one of.*'admm2'"):
        make_case().fit(penalty=SparseTrace(1), solver=solver)
