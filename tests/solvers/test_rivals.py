"""Iterative rescaling and alternating minimisation, against CVXPY."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

import dtrace
from tests.reference import LOSSES, assert_honest, make_case

ALPHA = 0.04
rivals = pytest.mark.parametrize("solver", ["rescaling", "alternating"])


@cache
def solved(loss, tasks, fit_intercept):
    """With tasks W has more columns than rows, and without them fewer."""
    case = make_case(loss, n=60, d=4, tasks=tasks, weighted=fit_intercept)
    return case, case.optimum(ALPHA, fit_intercept=fit_intercept)


@rivals
@pytest.mark.parametrize(("tasks", "fit_intercept"), [(0, True), (0, False), (2, True)])
@pytest.mark.parametrize("loss", LOSSES)
def test_reaches_the_optimum_with_every_gap_a_bound(loss, tasks, fit_intercept, solver):
    case, optimum = solved(loss, tasks, fit_intercept)
    model = case.fit(alpha=ALPHA, solver=solver, fit_intercept=fit_intercept)
    assert model.result_.solver == solver
    assert model.result_.certified
    assert model.result_.gap <= 1e-4
    assert_honest(case, model, optimum)
    for record in model.result_.history:
        assert record.gap >= 1 - optimum / record.objective - 1e-8


@rivals
@settings(max_examples=6, derandomize=True, deadline=None)
@given(
    d=st.integers(1, 5),
    width=st.integers(1, 5),
    ratio=st.floats(0.02, 1.2),
    scale=st.sampled_from([1e-4, 1.0, 1e4]),
    seed=st.integers(0, 1000),
)
def test_any_shape_and_units(solver, d, width, ratio, scale, seed):
    case = make_case("squared", n=30, d=d, width=width, seed=seed)
    optimum = case.optimum(case.fit(alpha_ratio=ratio).alpha_)
    case.X *= scale
    model = case.fit(alpha_ratio=ratio, solver=solver, tol=1e-3)
    assert model.result_.gap <= 1e-3
    assert_honest(case, model, optimum)


@rivals
def test_float32(solver):
    case = make_case(n=60, d=4, seed=1)
    case.X = case.X.astype(np.float32)
    assert_honest(case, case.fit(alpha=ALPHA, solver=solver), case.optimum(ALPHA))


@rivals
def test_the_rank_can_grow_along_a_path(solver):
    """Zero columns in both factors are a saddle point, which a warm start begins at."""
    case = make_case("squared", d=4, width=4)
    model = case.model(solver=solver, tol=1e-3)
    models = dtrace.path(model, case.X, case.y, n_alphas=4, min_ratio=1e-3)
    ranks = [np.linalg.matrix_rank(each.coef_, tol=0.02) for each in models]
    assert ranks[0] == 0 < ranks[1] < ranks[-1]
    assert_honest(case, models[-1], case.optimum(models[-1].alpha_))
    assert all(each.result_.certified for each in models)


@rivals
def test_resumes_from_a_checkpoint(solver, tmp_path):
    case, _ = solved("multinomial", 0, True)
    settings = {"alpha": ALPHA, "solver": solver, "tol": 1e-3}
    whole = case.fit(**settings)
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        case.fit(**settings, checkpoint=tmp_path / "fit", max_passes=whole.result_.passes // 2)
    resumed = case.fit(**settings, checkpoint=tmp_path / "fit")
    np.testing.assert_allclose(resumed.coef_, whole.coef_, atol=1e-10)


@rivals
def test_a_tolerance_below_the_arithmetic_ends(solver):
    case = make_case("squared", d=3, width=2)
    with pytest.warns(ConvergenceWarning, match="no more progress"):
        model = case.fit(alpha=ALPHA, solver=solver, tol=1e-30)
    assert model.result_.gap < 1e-6


@rivals
def test_serves_the_trace_norm_only(solver):
    with pytest.raises(ValueError, match=f"solver '{solver}' cannot fit"):
        make_case().fit(solver=solver, penalty="l1")
