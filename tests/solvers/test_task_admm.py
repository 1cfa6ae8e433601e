"""Least squares with tasks: each task's own system, and the solver that rests on them."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

import dtrace
from dtrace.penalties import L2, Trace, TracePlusRidge
from tests.reference import assert_honest, make_case

# With 40 features, these have both forms of system, each by the stack and alone.
SIZES = [1, 3, 3, 3, 35, 38, 40, 90]


def uneven_tasks(d=40, seed=0):
    rng = np.random.default_rng(seed)
    task = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    X = rng.normal(size=(len(task), d)) * (rng.random((len(task), d)) < np.linspace(0.02, 0.6, d))
    X[:, 0] = 1e4 + rng.normal(size=len(task))
    return X, X[:, -2:] + rng.normal(size=(len(task), 2)), rng.uniform(0.5, 2, len(task)), task


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("d", "width"), [(40, 1), (40, 2), (10, 2)])
@pytest.mark.parametrize("centred", [True, False])
def test_the_systems_invert_each_tasks_hessian(form, d, width, centred):
    X, y, weight, task = uneven_tasks(d)
    X[:, 0] -= 0 if centred else 1e4
    weight[np.flatnonzero(task == 7)[:5]] = 0
    model = dtrace.LinearRegression(fit_intercept=centred, standardize=True)
    Q = np.random.default_rng(1).normal(size=(d, width * len(SIZES)))
    with model._training(form(X), y[:, :width], weight, task, [L2()]) as training:
        training.begin({})
        risk = training.source.risk()
        found = [risk.task_hessians.solve(Q, shift) for shift in (0.3, 0.01)][-1]
    for t in range(len(SIZES)):
        rows, shares = X[task == t] / risk.frame.scale, weight[task == t] / weight.sum()
        rows -= centred * np.average(rows, axis=0, weights=shares)
        columns = slice(t * width, (t + 1) * width)
        expected = np.linalg.solve(rows.T * shares @ rows + 0.01 * np.eye(d), Q[:, columns])
        np.testing.assert_allclose(found[:, columns], expected, atol=1e-5)


@pytest.mark.parametrize(("n", "d"), [(80, 4), (24, 8)])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_trace_norm_reaches_the_optimum_in_few_passes(n, d, fit_intercept):
    case = make_case("squared", n=n, d=d, width=2, tasks=4, weighted=True)
    model = case.fit(alpha_ratio=0.05, tol=1e-6, fit_intercept=fit_intercept)
    assert model.result_.solver == "task-admm"
    assert model.result_.certified
    assert model.result_.passes <= 100
    assert_honest(case, model, case.optimum(model.alpha_, fit_intercept=fit_intercept))


@pytest.mark.parametrize("unit", [1, 1e-60, 1e60])
def test_ridge_is_that_of_each_task_alone(unit, tmp_path, client):
    X, y, weight, task = uneven_tasks()
    store = dtrace.write_dataset(tmp_path / "s.zarr", X, unit * y, weight, task, chunk_rows=50)
    model = dtrace.LinearRegression(0.01, penalty="l2", tol=1e-10, client=client).fit(store)
    assert model.result_.passes <= 30
    for t, coef in enumerate(model.coef_.reshape(len(SIZES), 2, -1)):
        own = Ridge(0.01 * weight.sum()).fit(X[task == t], y[task == t], weight[task == t])
        np.testing.assert_allclose(coef / unit, own.coef_, atol=1e-4)


@pytest.mark.parametrize(("scale", "solver"), [(100, "task-admm"), (1e3, "block-r1d")])
def test_a_feature_on_another_scale(scale, solver):
    case = make_case("squared", n=200, d=8, width=1, tasks=4)
    case.X[:, 0] *= scale
    result = case.fit(alpha=0.02, tol=1e-3).result_
    assert (result.solver, result.certified) == (solver, True)


def test_sweeps_on_the_driver_count_towards_the_limit():
    X, y, _, task = uneven_tasks()
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        assert dtrace.LinearRegression(max_passes=8).fit(X, y, task=task).result_.passes == 8


@pytest.mark.parametrize("shape", [(90, 70), (70, 90)])
@pytest.mark.parametrize("step", [1e-7, 5.0, 1e3])
def test_the_prox_of_a_large_matrix_shrinks_its_singular_values(shape, step):
    W = np.random.default_rng(0).normal(size=shape)
    U, sigma, Vt = np.linalg.svd(W, full_matrices=False)
    soft = np.maximum(sigma - step, 0)
    for penalty, shrunk in [
        (Trace(), soft),
        (TracePlusRidge(0.2), np.maximum(soft, sigma / (1 + 0.2 * step))),
    ]:
        np.testing.assert_allclose(penalty.prox(W, step), U * shrunk @ Vt, atol=1e-10)
        norm = penalty._capabilities().prox(W, step)[1]
        assert norm == pytest.approx(penalty.value(U * shrunk @ Vt), abs=1e-9)
