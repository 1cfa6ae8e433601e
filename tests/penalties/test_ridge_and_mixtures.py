"""The penalties that are not gauges: ridge, the elastic net, and the trace norm plus ridge."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model

import dtrace
from dtrace._cli import main
from dtrace.penalties import L2, ElasticNet, TracePlusRidge
from tests.reference import LOSSES, assert_honest, make_case


def trace_plus_ridge(W, weight=2.0):
    E = cp.Variable(W.shape)
    return cp.normNuc(W - E) + weight * cp.sum_squares(E) / 2


PENALTIES = {
    "l2": (L2(), lambda W: cp.sum_squares(W) / 2),
    "elastic": (ElasticNet(0.7), lambda W: 0.7 * cp.sum(cp.abs(W)) + 0.15 * cp.sum_squares(W)),
    "huber": (TracePlusRidge(2.0), trace_plus_ridge),
}
each_penalty = pytest.mark.parametrize("name", PENALTIES)


@each_penalty
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tasks", [0, 2])
def test_every_solver_reaches_the_optimum_with_honest_gaps(name, loss, tasks):
    penalty, expression = PENALTIES[name]
    case = make_case(loss, n=60, tasks=tasks, weighted=True)
    optimum = case.optimum(0.03, expression)
    for solver, tol in [("auto", 1e-7), ("prox-newton", 1e-4), ("prox", 1e-3)]:
        model = case.fit(alpha=0.03, penalty=penalty, solver=solver, tol=tol)
        assert model.result_.certified
        assert_honest(case, model, optimum, lambda model: penalty.value(model.coef_))
        for record in model.result_.history:
            assert 1 - optimum / record.objective <= record.gap + 1e-7


@pytest.mark.parametrize("n", [100, 6_000])
def test_ridge_matches_scikit_learn(n):
    case = make_case(n=n)
    peer = linear_model.LogisticRegression(C=1 / (0.01 * n), tol=1e-12, solver="newton-cg")
    model = case.fit(alpha=0.01, penalty="l2", tol=1e-10)
    np.testing.assert_allclose(model.coef_, peer.fit(case.X, case.y).coef_, atol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 0.01, 0.5, 1 - 1e-9, 1])
def test_elastic_net_matches_scikit_learn_on_features_of_any_scale(l1_ratio):
    case = make_case("squared")
    case.X *= [1e3, 1, 1, 1e-2, 1]
    peer = linear_model.ElasticNet(0.1, l1_ratio=l1_ratio, tol=1e-11, max_iter=10**5)
    peer = peer if l1_ratio else linear_model.Ridge(0.1 * len(case.X))
    model = case.fit(alpha=0.1, penalty=ElasticNet(l1_ratio), tol=1e-9)
    np.testing.assert_allclose(model.coef_, peer.fit(case.X, case.y).coef_, atol=1e-4)
    np.testing.assert_array_equal(model.coef_ == 0, peer.coef_ == 0)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gap_of_ridge_is_of_second_order(loss):
    """It stays within a fixed factor of the true error, where a gauge's is about its root."""
    case = make_case(loss)
    settings = {"alpha": 0.3, "penalty": "l2", "fit_intercept": False}
    optimum = case.fit(**settings, tol=1e-14).result_.objective
    for record in case.fit(**settings, solver="prox-plain", tol=1e-10).result_.history:
        assert record.gap <= 20 * (1 - optimum / record.objective) + 1e-14


def test_trace_plus_ridge_runs_from_ridge_to_the_trace_norm():
    case = make_case()
    for weight, limit, alpha in [(1e-3, "l2", 5e-5), (1e6, "trace", 0.05)]:
        mixed = case.fit(alpha=0.05, penalty=TracePlusRidge(weight), tol=1e-7)
        pure = case.fit(alpha=alpha, penalty=limit, tol=1e-7)
        assert mixed.result_.objective == pytest.approx(pure.result_.objective, rel=1e-5)
        assert mixed.alpha_max_ == pytest.approx(pure.alpha_max_ * 0.05 / alpha)


@pytest.mark.parametrize("loss", LOSSES)
def test_alpha_max_of_ridge_is_the_curvature_along_the_first_gradient(loss):
    case = make_case(loss, weighted=True)
    Y = np.eye(3)[case.y] if loss == "multinomial" else case.y
    X, p = case.X - case.shares @ case.X, case.shares @ Y
    H = {"multinomial": np.diag(p) - np.outer(p, p), "multilabel": np.diag(p * (1 - p))}
    G = X.T @ (case.shares[:, None] * (p - Y))
    scores = X @ G / np.linalg.norm(G)
    expected = case.shares @ (scores @ H.get(loss, np.eye(3)) * scores).sum(axis=1)
    assert case.fit(penalty="l2").alpha_max_ == pytest.approx(expected)


def test_alpha_max_of_the_elastic_net_is_where_it_leaves_zero():
    case = make_case()
    assert not case.fit(penalty=ElasticNet(0.3), alpha_ratio=1).coef_.any()
    assert case.fit(penalty=ElasticNet(0.3), alpha_ratio=0.98, tol=1e-8).coef_.any()


@each_penalty
@pytest.mark.parametrize("loss", LOSSES)
def test_paths_searches_checkpoints_and_saving(name, loss, tmp_path):
    penalty, case = PENALTIES[name][0], make_case(loss, tasks=2, weighted=True)
    rows = {"sample_weight": case.weight, "task": case.task}
    settings = {"penalty": penalty, "alpha_ratio": 0.2}
    whole = case.fit(**settings)
    path = dtrace.path(case.model(**settings), case.X, case.y, n_alphas=3, min_ratio=0.2, **rows)
    assert path[-1].result_.objective == pytest.approx(whole.result_.objective, rel=1e-4)

    with warnings.catch_warnings(action="ignore"):
        short = case.fit(**settings, checkpoint=tmp_path / "job", max_passes=4)
    assert not short.result_.converged
    resumed = case.fit(**settings, checkpoint=tmp_path / "job")
    assert resumed.result_.passes == whole.result_.passes + 1  # The statistics are summed again.
    np.testing.assert_allclose(resumed.coef_, whole.coef_, atol=1e-9)

    kind = dtrace.LinearRegressionCV if loss == "squared" else dtrace.LogisticRegressionCV
    search = kind(penalty=penalty, n_alphas=2, min_ratio=0.2, cv=2)
    search.fit(case.X, case.y, **rows).save(tmp_path / "model")
    loaded = dtrace.load(tmp_path / "model")
    assert repr(loaded.penalty) == repr(penalty) and loaded.result_.certified
    np.testing.assert_array_equal(loaded.coef_, search.coef_)


@pytest.mark.parametrize(("name", "loss"), list(zip(PENALTIES, LOSSES, strict=True)))
def test_many_sparse_rows_on_a_cluster(name, loss, client):
    case = make_case(loss, n=4_000, tasks=2, weighted=True)
    settings = {"penalty": PENALTIES[name][0], "alpha": 0.03}
    found = replace(case, X=scipy.sparse.csr_array(case.X)).fit(client=client, **settings)
    assert found.result_.certified
    optimum = case.fit(**settings, solver="prox", tol=1e-7).result_.objective
    assert_honest(case, found, optimum, lambda model: settings["penalty"].value(model.coef_))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("l2", "l2"),
        ("elastic", "elastic-net --l1-ratio 0.7"),
        ("huber", "trace-plus-ridge --ridge-weight 2"),
    ],
)
def test_the_command(name, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, (penalty, expression) = make_case(), PENALTIES[name]
    table = np.column_stack([case.X, case.y])
    np.savetxt("rows.csv", table, "%.17g", ",", header="a,b,c,d,e,y", comments="")
    assert main(f"fit rows.csv --target y --alpha 0.03 --penalty {flags} -qo model".split()) == 0
    model = dtrace.load("model")
    assert model.result_.certified
    assert_honest(case, model, case.optimum(0.03, expression), lambda m: penalty.value(m.coef_))


@each_penalty
def test_a_radius_is_refused(name):
    with pytest.raises(ValueError, match="with a radius"):
        make_case().fit(penalty=PENALTIES[name][0], radius=1.0)


@pytest.mark.parametrize("bad", [-0.1, np.nan, np.inf, "1", True])
@pytest.mark.parametrize("kind", [ElasticNet, TracePlusRidge])
def test_bad_settings_are_named(kind, bad):
    with pytest.raises((TypeError, ValueError), match=r"l1_ratio|ridge_weight"):
        kind(bad)
