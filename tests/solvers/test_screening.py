"""Coordinate descent on the columns that the driver holds, against CVXPY and scikit-learn."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import MultiTaskLasso

import dtrace
from dtrace._data import as_dataset
from dtrace._jobs import route
from dtrace._risks import source
from dtrace._risks.columns import held
from dtrace._solvers.blockwise import descent, screening
from dtrace.penalties import ElasticNet
from tests.reference import LOSSES, assert_honest, make_case

ALPHA = 0.02
#: The penalty, its value on `coef_`, and its expression.
PENALTIES = {
    "l1": ("l1", lambda C: np.abs(C).sum(), lambda W: cp.sum(cp.abs(W))),
    "group": (
        "group",
        lambda C: np.linalg.norm(C, axis=0).sum(),
        lambda W: cp.sum(cp.norm(W, axis=1)),
    ),
    "elastic": (
        ElasticNet(0.6),
        lambda C: 0.6 * np.abs(C).sum() + 0.2 * np.square(C).sum(),
        lambda W: 0.6 * cp.sum(cp.abs(W)) + 0.2 * cp.sum_squares(W),
    ),
}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Small problems take the route of large ones, and their working sets have to grow."""
    monkeypatch.setattr(source, "COMPILED_SCORES", 0)
    monkeypatch.setattr(route, "GRAM_FEATURES", 0)
    monkeypatch.setattr(screening, "LEAST_GROWTH", 2)


def fit(case, name, **settings):
    settings = {"alpha": ALPHA, "solver": "working-set", "tol": 1e-6} | settings
    model = case.fit(penalty=PENALTIES[name][0], **settings)
    assert model.result_.certified
    return model


def is_by_coordinates(model):
    """Whether coordinate descent did all the work, so that no fallback hides a fault."""
    return set(model.result_.counts) == {"newton_steps", "coordinate_sweeps"}


def sparse_case(loss, width=3, n=150, d=16):
    case = make_case(loss, n=n, d=d, width=width, weighted=True)
    case.X *= 4 * (np.random.default_rng(0).random(case.X.shape) < 0.08)
    case.weight[::7] = 0
    return case, replace(case, X=scipy.sparse.csr_array(case.X))


def check(case, name, model, alpha=ALPHA):
    _, value, expression = PENALTIES[name]
    optimum = case.optimum(alpha, expression, model.fit_intercept)
    assert_honest(case, model, optimum, lambda fitted: value(fitted.coef_))


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_optimum(loss, name, sparse, fit_intercept):
    case, stored = sparse_case(loss) if sparse else [make_case(loss, d=12, weighted=True)] * 2
    model = fit(stored, name, fit_intercept=fit_intercept)
    assert is_by_coordinates(model)
    check(case, name, model)


@pytest.mark.parametrize("name", PENALTIES)
def test_two_classes_get_opposite_coefficients(name):
    case = make_case(d=12, width=2)
    model = fit(case, name)
    assert is_by_coordinates(model)
    check(case, name, model)
    np.testing.assert_allclose(model.coef_[0], -model.coef_[1], atol=1e-9)


@pytest.mark.parametrize("name", ["l1", "group"])
@pytest.mark.parametrize("sparse", [False, True])
def test_float32_with_offsets_and_units(name, sparse):
    case, _ = sparse_case("multinomial")
    case.X[:, 3] = 100 + np.random.default_rng(1).standard_normal(len(case.X))
    X = (case.X * np.geomspace(1e-3, 1e3, 16)).astype(np.float32)
    stored = replace(case, X=scipy.sparse.csr_array(X) if sparse else X)
    model = fit(stored, name, standardize=True, tol=1e-4)
    spread = np.sqrt(np.cov(X.T, aweights=case.weight, ddof=0).diagonal())
    optimum = replace(case, X=X / spread).optimum(ALPHA, PENALTIES[name][2])
    objective = replace(case, X=X).risk(model) + ALPHA * PENALTIES[name][1](model.coef_ * spread)
    assert -1e-6 <= objective / optimum - 1 <= model.result_.gap + 1e-6


def test_a_path_of_least_squares_takes_few_passes():
    case = make_case("squared", n=60, d=150)
    models = dtrace.path(case.model(penalty="group", tol=1e-9), case.X, case.y, None, 5, 0.1)
    for model in models[1:]:
        peer = MultiTaskLasso(model.alpha_, tol=1e-13, max_iter=10**5).fit(case.X, case.y)
        np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-5)
    assert models[-1].result_.passes <= 4 * len(models)


@pytest.mark.parametrize("sparse", [False, True])
def test_room_for_some_columns_and_then_for_too_few(sparse, monkeypatch):
    case, stored = sparse_case("multinomial", n=300, d=100)
    stored = stored if sparse else case
    alpha = 0.75 * fit(stored, "group", alpha=100.0).alpha_max_
    expected = fit(stored, "group", alpha=alpha)
    column = 12 * 300 * 0.08 if sparse else 8 * 300

    monkeypatch.setattr(held, "_room", lambda risk: 40 * column)
    model = fit(stored, "group", alpha=alpha)
    assert is_by_coordinates(model)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)

    monkeypatch.setattr(screening, "can_hold", lambda risk: True)
    monkeypatch.setattr(held, "_room", lambda risk: column / 2)
    model = fit(stored, "group", alpha=alpha)
    assert not is_by_coordinates(model)
    assert model.result_.objective == pytest.approx(expected.result_.objective, rel=2e-6)


def test_what_coordinate_descent_cannot_finish_is_finished(monkeypatch):
    monkeypatch.setattr(descent, "MOST_SWEEPS", 1)
    case = make_case(d=12)
    model = fit(case, "l1")
    assert not is_by_coordinates(model)
    check(case, "l1", model)


def test_nearly_equal_features():
    case = make_case("squared", d=6, width=1)
    noise = np.random.default_rng(1).standard_normal(case.X.shape)
    case.X = np.hstack([case.X, case.X + 1e-3 * noise])
    model = fit(case, "l1")
    assert is_by_coordinates(model)
    check(case, "l1", model)


def test_rare_and_absent_labels():
    case, _ = sparse_case("multilabel", width=4)
    case.y[:, 0], case.y[:, 1] = 0, np.arange(len(case.y)) == 1
    model = fit(case, "l1", alpha=1e-3)
    assert is_by_coordinates(model)
    assert not model.coef_[0].any()
    optimum = replace(case, y=case.y[:, 1:], width=3).optimum(1e-3, PENALTIES["l1"][2])
    assert_honest(case, model, optimum, lambda fitted: np.abs(fitted.coef_).sum())


def test_a_store_on_a_cluster_and_its_folds(client, tmp_path):
    _, case = sparse_case("multinomial")
    store = dtrace.write_dataset(tmp_path / "rows.zarr", case.X, case.y, chunk_rows=40)
    settings = {"penalty": "l1", "solver": "working-set", "tol": 1e-6, "cv": 2, "random_state": 0}
    here = dtrace.LogisticRegressionCV([0.05, 0.02], **settings).fit(case.X, case.y)
    there = dtrace.LogisticRegressionCV([0.05, 0.02], client=client, **settings).fit(store)
    assert is_by_coordinates(there)
    assert there.best_score_ == pytest.approx(here.best_score_, rel=1e-4)
    assert there.result_.objective == pytest.approx(here.result_.objective, rel=2e-6)


@pytest.mark.parametrize("begun_by_coordinates", [False, True])
def test_a_checkpoint_of_either_route_resumes(begun_by_coordinates, tmp_path, monkeypatch):
    case, settings = make_case(n=200, d=12), {"solver": "working-set", "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.warns(match="max_passes"):
        patch.setattr(screening, "can_hold", lambda risk: begun_by_coordinates)
        case.fit(penalty="group", alpha=ALPHA, tol=1e-6, max_passes=4, **settings)
    check(case, "group", fit(case, "group", **settings))


@given(st.integers(0, 10**6), st.sampled_from(LOSSES), st.sampled_from(list(PENALTIES)))
def test_the_order_and_chunks_of_rows_do_not_matter(seed, loss, name):
    case = make_case(loss, n=60, d=8, seed=seed)
    order = np.random.default_rng(seed).permutation(60)
    shuffled = as_dataset(case.X[order], case.y[order], chunk_rows=17)
    model = fit(case, name)
    objective = model.result_.objective
    assert model.fit(shuffled).result_.objective == pytest.approx(objective, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "width", "solver"),
    [("l1", 40, "working-set"), ("group", 3, "working-set"), ("group", 40, "dual")],
)
def test_what_auto_takes_on_sparse_rows(name, width, solver):
    _, case = sparse_case("multilabel", width)
    assert case.fit(penalty=name, alpha_ratio=1.0).result_.solver == solver


@pytest.mark.parametrize("density", [0.01, 0.3])
def test_the_gram_matrix_of_sparse_chunks(density, monkeypatch):
    monkeypatch.undo()
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2_500, 40)) * (rng.random((2_500, 40)) < density)
    Y, weight = X[:, :2] + rng.standard_normal((2_500, 2)), rng.uniform(0.5, 2, 2_500)
    rows = as_dataset(scipy.sparse.csr_array(X), Y, weight, chunk_rows=1_240)
    model = dtrace.LinearRegression(1e-3, penalty="group", tol=1e-10).fit(rows)
    peer = MultiTaskLasso(1e-3, tol=1e-13).fit(X, Y, sample_weight=weight)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-4)


def test_a_small_fit_loads_no_loops(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(held, "load_loops", lambda module: pytest.fail(f"{module} was loaded"))
    fit(make_case(n=300, d=20), "l1")
