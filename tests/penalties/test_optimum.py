"""Every convex penalty and every solver of it, against CVXPY and scikit-learn."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, MultiTaskLasso

import dtrace
from tests.penalties.norms import PENALTIES, case_of, norm, optimum
from tests.reference import Case, make_case

ALPHA, RADIUS = 0.06, 1.2
LOSSES = ["squared", "multinomial"]
PAIRS = [
    *((name, "auto") for name in PENALTIES if name != "trace"),
    *((name, "column-generation") for name in PENALTIES if name != "oracle"),
    *((name, "r1d") for name in ("l1", "group", "latent", "additive", "oracle")),
    ("group", "bcd"),
    ("latent", "bcd"),
    ("l1", "prox"),
    ("group", "prox"),
]


def assert_honest(case, name, model, least):
    """The objective is at least the model's own, and the gap covers its distance from the least."""
    result, radius = model.result_, model.radius
    size = norm(name, model.coef_)
    own = case.risk(model) + (model.alpha_ * size if radius is None else 0)
    assert least * (1 - 1e-6) <= own <= result.objective * (1 + 1e-7)
    assert result.objective - least <= (result.gap + 1e-7) * result.objective
    assert radius is None or size <= radius * (1 + 1e-7)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_penalised_optimum(loss, name, solver):
    case, tol = case_of(loss), 1e-3 if solver == "r1d" else 1e-6
    model = case.fit(alpha=ALPHA, penalty=PENALTIES[name][0], solver=solver, tol=tol)
    assert model.result_.certified
    assert_honest(case, name, model, optimum(loss, name, ALPHA))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("solver", ["auto", "fw-corrective"])
@pytest.mark.parametrize("name", PENALTIES)
def test_constrained_optimum(loss, name, solver):
    case = case_of(loss)
    model = case.fit(radius=RADIUS, penalty=PENALTIES[name][0], solver=solver, tol=1e-6)
    assert model.result_.certified
    assert_honest(case, name, model, optimum(loss, name, 0, RADIUS))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("solver", ["fw-plain", "fw-line-search", "fw-pairwise"])
@pytest.mark.parametrize("name", ["l1", "latent", "additive", "oracle"])
def test_frank_wolfe(loss, name, solver):
    case = case_of(loss)
    model = case.fit(radius=RADIUS, penalty=PENALTIES[name][0], solver=solver, tol=5e-3)
    assert model.result_.certified
    assert_honest(case, name, model, optimum(loss, name, 0, RADIUS))


@pytest.mark.parametrize("solver", ["auto", "fw-corrective"])
@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_a_large_radius_gives_least_squares(penalty, solver):
    case = make_case("squared")
    model = case.fit(radius=30.0, penalty=penalty, solver=solver, tol=1e-6)
    expected = np.linalg.lstsq(case.X - case.X.mean(axis=0), case.y)[0]
    np.testing.assert_allclose(model.coef_.T, expected, atol=1e-5)


@pytest.mark.parametrize("radius", [None, RADIUS])
@pytest.mark.parametrize("name", ["l1", "latent", "additive", "oracle"])
def test_gap_is_honest_when_stopped_early(name, radius):
    case, alpha = case_of("multinomial"), ALPHA if radius is None else 0
    for passes in (2, 4):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = case.fit(
                alpha=alpha or None,
                radius=radius,
                penalty=PENALTIES[name][0],
                max_passes=passes,
                tol=1e-9,
            )
        assert not model.result_.converged
        assert_honest(case, name, model, optimum("multinomial", name, alpha, radius))


@pytest.mark.parametrize("loss", ["squared", "multilabel"])
@pytest.mark.parametrize("name", ["l1", "latent", "additive", "oracle"])
def test_tasks(loss, name):
    case = case_of(loss, tasks=2)
    model = case.fit(alpha=ALPHA, penalty=PENALTIES[name][0], tol=1e-6)
    assert_honest(case, name, model, optimum(loss, name, ALPHA, tasks=2))


@pytest.mark.parametrize("solver", ["auto", "column-generation", "bcd", "r1d"])
@pytest.mark.parametrize(("penalty", "peer"), [("l1", Lasso), ("group", MultiTaskLasso)])
def test_scikit_learn_agrees_zeros_and_all(penalty, peer, solver):
    case = make_case("squared", d=12, width=2)
    y = case.y[:, 0] if peer is Lasso else case.y
    model = dtrace.LinearRegression(alpha_ratio=0.2, penalty=penalty, solver=solver, tol=1e-7)
    model.fit(case.X, y)
    expected = peer(model.alpha_, tol=1e-12, max_iter=100_000).fit(case.X, y)
    assert 0 < np.count_nonzero(expected.coef_) < expected.coef_.size
    np.testing.assert_array_equal(model.coef_ == 0, expected.coef_ == 0)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-3)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-3)


@pytest.mark.parametrize(
    ("loss", "radius"), [("squared", None), ("squared", 5.0), ("multinomial", None)]
)
@pytest.mark.parametrize("name", ["l1", "group", "latent", "additive"])
def test_badly_scaled_and_nearly_equal_columns(loss, name, radius):
    plain = case_of(loss)
    X = (plain.X[:, :1] + 0.02 * plain.X) * [1e3, 30, 1, 300, 10]
    case, alpha = Case(loss, X, plain.y, plain.width), 1e-3 if radius is None else None
    model = case.fit(alpha=alpha, radius=radius, penalty=PENALTIES[name][0])
    assert model.result_.certified
    assert_honest(case, name, model, case.optimum(alpha, PENALTIES[name][1], radius=radius))


@pytest.mark.parametrize("solver", ["auto", "column-generation"])
@pytest.mark.parametrize("name", ["l1", "group"])
def test_more_features_than_rows_with_copies_and_constants(name, solver):
    plain = make_case("squared", n=12, d=20, width=2)
    X = np.hstack([plain.X, plain.X[:, :5], np.ones((12, 1))])
    case = Case("squared", X, plain.y, 2)
    model = case.fit(alpha=1e-3, penalty=name, solver=solver, tol=1e-6)
    assert_honest(case, name, model, case.optimum(1e-3, PENALTIES[name][1]))


@pytest.mark.parametrize("name", ["l1", "group"])
def test_many_rows_take_few_passes(name):
    case = make_case("multinomial", n=6_000, d=12, width=5)
    model = case.fit(alpha_ratio=0.03, penalty=name)
    baseline = case.fit(alpha_ratio=0.03, penalty=name, solver="prox")
    assert model.result_.passes <= 12 < baseline.result_.passes
    assert model.result_.objective == pytest.approx(baseline.result_.objective, rel=1e-4)


@pytest.mark.parametrize("solver", ["auto", "column-generation"])
def test_many_rare_features(solver):
    rng = np.random.default_rng(0)
    y = np.arange(240) % 8
    words = scipy.sparse.random_array((240, 1_400), density=0.004, rng=rng).toarray()
    words[np.arange(240), 3 * y + rng.integers(3, size=240)] = 1
    settings = {"alpha_ratio": 0.2, "penalty": "l1"}
    model = dtrace.LogisticRegression(solver=solver, **settings)
    model.fit(scipy.sparse.csr_array(words), y)
    # The optimality conditions, from the fitted probabilities alone.
    G = (model.predict_proba(words) - np.eye(8)[y]).T @ words / 240
    used = model.coef_ != 0
    assert np.abs(G).max() <= 1.001 * model.alpha_
    np.testing.assert_allclose(G[used], -model.alpha_ * np.sign(model.coef_[used]), rtol=1e-2)
    assert used.any() and not used[:, 24:].any()
    assert model.result_.passes <= 20
