"""Every solver on every loss, against CVXPY."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from tests.reference import LOSSES, assert_honest, make_case

ALPHA = 0.04
SOLVERS = ("auto", "prox", "prox-plain", "r1d", "contr1d")


@cache
def solved(loss, tasks, fit_intercept):
    case = make_case(loss, d=4, tasks=tasks, weighted=fit_intercept)
    return case, case.optimum(ALPHA, fit_intercept=fit_intercept)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("tasks", "fit_intercept"), [(0, True), (0, False), (2, True)])
@pytest.mark.parametrize("loss", LOSSES)
def test_reaches_the_optimum(loss, tasks, fit_intercept, solver):
    case, optimum = solved(loss, tasks, fit_intercept)
    model = case.fit(alpha=ALPHA, solver=solver, fit_intercept=fit_intercept)
    assert model.result_.certified
    assert model.result_.gap <= 1e-4
    assert_honest(case, model, optimum)


@pytest.mark.parametrize("solver", ["auto", "prox-plain", "r1d"])
@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_gap_on_the_way_is_a_bound(loss, tasks, solver):
    case, optimum = solved(loss, tasks, True)
    history = case.fit(alpha=ALPHA, solver=solver, tol=1e-3).result_.history
    assert len(history) > 1
    for record in history:
        assert record.gap >= 1 - optimum / record.objective - 1e-8


@pytest.mark.parametrize("loss", ["multinomial", "multilabel"])
def test_the_gap_is_a_bound_when_one_task_of_many_has_a_wrong_intercept(loss):
    case = make_case(loss, n=900, d=4, width=2, tasks=30)
    model = case.fit(alpha_ratio=0.1, tol=1e-9, warm_start=True)
    optimum, b = model.result_.objective, model.intercept_.copy()
    for error in (0.01, 0.3, 3):
        model.intercept_[:] = b + error * (np.arange(60) == 7)
        first = model.set_params(tol=1e-7).fit(case.X, case.y, task=case.task).result_.history[0]
        assert 0 < 1 - optimum / first.objective <= first.gap < error


@pytest.mark.parametrize("solver", ["auto", "prox", "r1d"])
def test_float32(solver):
    case = make_case(weighted=True, seed=1)
    case.X = case.X.astype(np.float32)
    assert_honest(case, case.fit(alpha=ALPHA, solver=solver), case.optimum(ALPHA))


def test_float32_switches_to_float64_for_a_tight_tolerance():
    case = make_case(seed=1)
    case.X = case.X.astype(np.float32)
    model = case.fit(alpha=ALPHA, tol=1e-10)
    assert model.result_.gap <= 1e-10
    assert model.result_.objective == pytest.approx(case.optimum(ALPHA), rel=1e-8)


@settings(max_examples=15)
@given(
    loss=st.sampled_from(LOSSES),
    d=st.integers(1, 6),
    width=st.integers(2, 4),
    ratio=st.floats(0.02, 1.2),
    tol=st.sampled_from([0.3, 1e-2, 1e-5]),
    seed=st.integers(0, 1000),
)
def test_random_problems(loss, d, width, ratio, tol, seed):
    case = make_case(loss, n=70, d=d, width=width, weighted=True, seed=seed)
    case.y[:width] = np.arange(width) if loss == "multinomial" else np.eye(width)
    model = case.fit(alpha_ratio=ratio, tol=tol)
    assert model.result_.gap <= tol
    assert_honest(case, model, case.optimum(model.alpha_))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_alpha_max_is_where_the_model_vanishes(loss, tasks, fit_intercept):
    case = make_case(loss, tasks=tasks, weighted=True)
    assert not case.fit(alpha_ratio=1.0, fit_intercept=fit_intercept).coef_.any()
    assert case.fit(alpha_ratio=0.98, fit_intercept=fit_intercept, tol=1e-7).result_.rank >= 1


@pytest.mark.parametrize("solver", ["auto", "prox", "r1d"])
def test_too_few_passes_warns_with_the_gap(solver):
    case, optimum = solved("multinomial", 0, True)
    with pytest.warns(ConvergenceWarning, match=r"gap of \d.*Raise max_passes"):
        model = case.fit(alpha=ALPHA, solver=solver, max_passes=20, tol=1e-9)
    assert (model.result_.reason, model.result_.passes) == ("max_passes", 20)
    assert not model.result_.converged
    assert_honest(case, model, optimum)


@pytest.mark.parametrize("solver", ["auto", "prox", "r1d"])
@pytest.mark.parametrize("loss", ["multinomial", "squared"])
def test_a_tolerance_below_the_arithmetic_ends(loss, solver):
    case = make_case(loss, d=3, width=2)
    with pytest.warns(ConvergenceWarning, match="no more progress"):
        model = case.fit(alpha=ALPHA, solver=solver, tol=1e-30)
    assert model.result_.reason == "stalled"
    assert model.result_.gap < 1e-6
