"""Every gap is a bound, however awkward the data: held against CVXPY on a tame copy of it."""

import warnings
from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace.penalties import L1, L2, ElasticNet, Group, Trace, TracePlusRidge
from tests.reference import LOSSES, make_case


def huber(W):
    E = cp.Variable(W.shape)
    return cp.normNuc(W - E) + cp.sum_squares(E)


PENALTIES = [
    (Trace(), cp.normNuc),
    (L1(), lambda W: cp.sum(cp.abs(W))),
    (Group(), lambda W: cp.sum(cp.norm(W, axis=1))),
    (L2(), lambda W: cp.sum_squares(W) / 2),
    (ElasticNet(0.5), lambda W: cp.sum(cp.abs(W)) / 2 + cp.sum_squares(W) / 4),
    (TracePlusRidge(2.0), huber),
]
exactly = np.vectorize(Fraction, otypes=[object])


class Tamed:
    """A model of the features offset + scale * Z, as one of Z, in exact arithmetic."""

    def __init__(self, model, offset, scale):
        self.coef_ = model.coef_ * scale
        shifted = exactly(model.intercept_) + exactly(model.coef_) @ exactly(offset)
        self.intercept_ = shifted.astype(float)


@pytest.mark.parametrize("seed", range(96))
def test_gaps_bound_the_error_on_awkward_data(seed):
    rng = np.random.default_rng(seed)
    loss, (penalty, expression) = LOSSES[seed % 3], PENALTIES[seed // 3 % 6]
    case = make_case(loss, n=48, d=4, tasks=rng.choice([0, 0, 2]), weighted=True, seed=seed)
    dtype = rng.choice([np.float32, np.float64])
    standardize, fit_intercept = rng.random(2) < [0.5, 0.85]
    scale = 2.0 ** (rng.integers(-20, 20, 4) if standardize else rng.integers(-2, 5, 4))
    digits = rng.uniform(0, 6.5 if dtype is np.float32 else 15, 4) * (rng.random(4) < 0.4)
    offset = (scale * (10**digits - 1) * fit_intercept).astype(dtype).astype(float)
    X = (offset + scale * case.X * (rng.random(case.X.shape) < 0.8)).astype(dtype)
    case.X = (X - offset) / scale

    y, weight = case.y.copy(), case.weight * 10.0 ** rng.integers(-9, 9)
    if rng.random() < 0.5:
        case.weight[:5] = weight[:5] = 0
        X[:5] = 1e30
        y[:5] = 1e200 if loss == "squared" else y[:5]
    # The penalty applies to units * the coefficients of the tame features.
    deviation = np.sqrt(case.shares @ (case.X - case.shares @ case.X) ** 2)
    units = (deviation if standardize else 1 / scale)[:, None]
    alpha = 10 ** rng.uniform(-2, -0.5)
    optimum = case.optimum(alpha, lambda W: expression(cp.multiply(units, W)), fit_intercept)

    data = scipy.sparse.csr_array(X) if rng.random() < 0.5 else X
    settings = {"penalty": penalty, "standardize": standardize, "fit_intercept": fit_intercept}
    for tol, max_passes in [(0.1, 300), (1e-5, int(rng.integers(3, 12))), (1e-5, 2_000)]:
        model = case.model(alpha=alpha, tol=tol, max_passes=max_passes, **settings)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(data, y, weight, case.task)
        tame = Tamed(model, offset, scale)
        objective = case.risk(tame) + alpha * penalty.value(units * tame.coef_.T)
        assert 1 - optimum / objective <= model.result_.gap + 2e-7
    assert model.result_.certified or digits.max() > 7


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("route", ["gram", "passes"])
def test_gaps_allow_for_rounding(route, seed):
    """The lasso on one feature has a closed form, here in rational numbers.

    On a Gram matrix the loss is lost in the rounding of y's variance. In passes, the gradient is
    lost in that of an offset. Either way the gap's other terms can come out as zero.
    """
    rng = np.random.default_rng(seed)
    z = rng.integers(-8, 9, 16).astype(float)
    if route == "gram":
        x, y, alpha, task = z / 3, z + 1e-7 * rng.standard_normal(16), 1e-14, None
    else:
        x, y, alpha, task = z + 2.0**50, z + rng.standard_normal(16), 4.0, np.zeros(16, int)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = dtrace.LinearRegression(alpha, penalty="l1").fit(x[:, None], y, task=task)

    x, y, alpha = exactly(x), exactly(y), Fraction(alpha)

    def objective(w, b):
        return ((x * w + b - y) ** 2).sum() / 32 + alpha * abs(w)

    centred = x - x.sum() / 16
    w = (centred @ y - 16 * alpha) / (centred @ centred)
    optimum = objective(w, (y - x * w).sum() / 16)
    found = objective(Fraction(model.coef_.item()), Fraction(np.ravel(model.intercept_)[0]))
    reported = Fraction(model.result_.objective)
    assert w > 0
    assert 1 - optimum / found <= model.result_.gap
    assert reported * (1 - Fraction(model.result_.gap)) <= optimum


@pytest.mark.parametrize("seed", range(12))
def test_an_offset_does_not_stall_a_fit_in_any_row_order(seed):
    """Row orders stand in for processors, each of which rounds in its own way."""
    case = make_case(n=120, d=6, width=4, seed=seed // 2)
    order = np.random.default_rng(seed).permutation(120)
    X = case.X * [1e4, 1, 1, 1, 1, 1] + [0, 1e4, 0, 0, 0, 0]
    assert replace(case, X=X[order], y=case.y[order]).fit(alpha=0.02, tol=1e-6).result_.certified
