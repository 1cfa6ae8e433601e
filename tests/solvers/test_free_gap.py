"""The gap at wrong free coefficients, against a dual point that is worked out here in full."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from dtrace._linalg import dense
from dtrace._risks import Point
from dtrace._risks.free import block, newton
from dtrace._risks.free.rows import ThinRows
from dtrace._solvers import State
from dtrace._solvers.certificate import relative_gap
from dtrace.penalties import Weighted
from tests.penalties.covariates import ALPHA, FACTORS, definition, fit, with_covariates
from tests.reference import LOSSES
from tests.solvers.test_gap_terms import ENTROPIES


@contextmanager
def problem_of(case, name):
    """With the best point. Naming the dual solver keeps least squares off the Gram matrix."""
    penalty, model = Weighted(name, FACTORS), fit(case, name, tol=1e-8)
    judged = case.model(solver="dual" if case.loss == "squared" else "auto")
    with judged._training(case.X, case.y, case.weight, None, [penalty]) as training:
        training.begin({})
        objective = training.objective(penalty)
        best = objective.point_of(model.coef_.T, model.intercept_)
        yield objective.problems([ALPHA], 1e-9)[0], best


def wrong_points(problem, best, sizes):
    """Wrong in the intercept, in the free rows, and in those and all others."""
    rng, W = np.random.default_rng(0), dense(best.W)
    for size in sizes:
        moved = W + size * rng.normal(size=W.shape) * (FACTORS == 0)[:, None]
        yield Point(W, best.b + size * rng.normal(size=3), best.norm)
        for factor in 1, 0.8, 1.2:
            yield Point(factor * moved, best.b, problem.omega(factor * moved))


def promised(problem, point):
    state = State(point, problem.risk.evaluate(point))
    return (1 - relative_gap(problem, state)) * problem.objective(state)


def witness(case, name, problem, point):
    """The best dual value on the line to the means after Newton's tilt, if those are in range."""
    loss, shares, Y = problem.risk.loss, case.shares, case.y
    Y, (W, b) = np.eye(3)[Y] if Y.ndim == 1 else Y, problem.risk.frame.to_raw(point.W, point.b)
    P, Z = loss.predict(case.X @ W + b), case.X[:, 5:]
    tilts = np.array([loss.hessian_product(P, Z @ V) for V in np.eye(12).reshape(12, 4, 3)])
    H, g = np.einsum("i,ij,aik->jka", shares, Z, tilts), Z.T @ (shares[:, None] * (P - Y))
    R = P - Y - np.tensordot(np.linalg.lstsq(H.reshape(12, 12), g.ravel(), 1e-10)[0], tilts, 1)
    G = case.X[:, :5].T @ (shares[:, None] * R) / FACTORS[:5, None]
    most = min(ALPHA / np.abs(G).max(), 1) if name == "l1" else 1

    def value(s):
        conjugate = s * s * (G**2).sum() / 2 / ALPHA * (name == "l2")
        return shares @ ENTROPIES[case.loss](Y + s * R, Y).sum(axis=1) - conjugate

    if not np.isfinite(value(1)):
        return np.inf
    return max(value(most), -minimize_scalar(lambda s: -value(s), bounds=(0, most)).fun)


@pytest.mark.parametrize("name", ["l1", "l2"])
@pytest.mark.parametrize("loss", [*LOSSES, "poisson"])
def test_the_gap_covers_wrong_intercepts_and_wrong_covariates(loss, name, monkeypatch):
    case = with_covariates(loss)
    optimum = case.optimum(ALPHA, definition(name))
    with problem_of(case, name) as (problem, best):
        points = list(wrong_points(problem, best, [0.02, 0.1, 0.5, 3]))
        bounds = [promised(problem, point) for point in points]
        assert 0.98 * optimum < min(bounds[:2]) and max(bounds) <= optimum + 1e-7
        for point, bound in zip(points[:8], bounds, strict=False):
            assert bound <= max(witness(case, name, problem, point), 0) + 1e-6
        monkeypatch.setattr(newton, "MOST_TILTS", 0)  # All of Z'R is then left over.
        assert max(promised(problem, point) for point in points) <= optimum + 1e-7


def test_the_cost_covers_a_tilt_that_stopped_short_and_was_then_shrunk(monkeypatch):
    case, short = with_covariates("squared"), 0.1

    def balanced(rows, enough):
        model = newton.Quadratic(rows)
        return rows.then((ThinRows.tilted, short * model.step(0))).recipe, model

    with problem_of(case, "l1") as (problem, best):
        monkeypatch.setattr(block, "balanced", balanced)
        monkeypatch.setattr(block, "REACH", 0)
        risk, point = problem.risk, Point(best.W, best.b + 10, best.norm)
        dual = risk.free_block.dual(point, risk.evaluate(point), 0)
    W, b = risk.frame.to_raw(point.W, point.b)
    R = case.X @ W + b - case.y
    for s in 0.5, 0.8, 1:
        divergence = case.shares @ ((R - s * (R - 10 * short)) ** 2).sum(axis=1) / 2
        assert divergence <= (1 - s) ** 2 * dual.moved[1].quadratic + dual.cost
