"""Each way of computing the risk against plain NumPy, and the models against the risk."""

from contextlib import contextmanager

import dask
import numpy as np
import pytest
import scipy.sparse

from dtrace._linalg import LowRank, leading_pairs, spectral_norm
from dtrace._risks import KroneckerModel, Point, Secant
from dtrace.penalties import Trace
from tests.reference import LOSSES, make_case


@contextmanager
def risk_of(case, sparse=False, **parameters):
    X = scipy.sparse.csr_array(case.X) if sparse else case.X
    with case.model(**parameters)._training(X, case.y, case.weight, case.task, [Trace()]) as job:
        job.begin({})
        yield job.source.risk()


def random_point(risk, seed=0, width=2):
    rng = np.random.default_rng(seed)
    W = LowRank(*(0.4 * rng.standard_normal((side, width)) for side in risk.shape))
    return Point(W, risk.null_point().b + 0.1 * rng.standard_normal(risk.shape[1]))


def plain_value(case, risk, W, b):
    W, b = risk.frame.to_raw(W, b)
    return case.risk(type("Model", (), {"coef_": W.T, "intercept_": b}))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("n", "tasks"), [(90, 0), (90, 3), (1500, 2)])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_gradient_agrees_with_finite_differences(loss, n, tasks, sparse):
    case = make_case(loss, n=n, d=12, width=8, tasks=tasks, weighted=True)
    case.X[np.abs(case.X) < 0.8] = 0
    case.y[:8] = np.arange(8) if loss == "multinomial" else case.y[:8]
    with risk_of(case, sparse, standardize=True) as risk:
        point, towards = random_point(risk), random_point(risk, seed=1)
        (A, B), b = vars(point.W).values(), point.b
        W, D, step = A @ B.T, towards.W.left @ towards.W.right.T, 1e-6
        shift = np.ones_like(b).cumsum() * risk.free_intercept / 10
        b = b if risk.free_intercept else risk.null_point().b
        found = risk.evaluate(Point(point.W, b))
        up, down = (plain_value(case, risk, W + t * D, b + t * shift) for t in (step, -step))

        assert found.value == pytest.approx(plain_value(case, risk, W, b))
        slope = np.vdot(found.G, D) + found.g @ shift
        assert slope == pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-8)

        factors = risk.evaluate_factors(A, B, b)
        np.testing.assert_allclose(factors.A, found.G @ B, atol=1e-10)
        np.testing.assert_allclose(factors.B, found.G.T @ A, atol=1e-10)
        restricted = risk.restrict(A, B)
        for _ in range(2):  # The second call uses the cached projections.
            value, slopes, g = restricted(np.ones(2), b)
            assert value == pytest.approx(found.value)
            np.testing.assert_allclose(slopes, np.diag(A.T @ found.G @ B), atol=1e-10)
            np.testing.assert_allclose(g, found.g, atol=1e-12)
        null = risk.evaluate(risk.null_point()).G
        np.testing.assert_allclose(risk.null_gradient(), null, atol=1e-10)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_wide_risk_has_the_same_gradient_and_dual(loss):
    case = make_case(loss, tasks=2, weighted=True)
    with risk_of(case, standardize=True) as risk:
        point = random_point(risk)
        found = risk.evaluate(point)
        dual = risk.dual(point, found)
    with dask.config.set({"dtrace.dense-bytes": 0}), risk_of(case, standardize=True) as wide:
        lazy = wide.evaluate(point)
        assert not isinstance(lazy.G, np.ndarray)
        assert lazy.alignment == pytest.approx(found.alignment)
        for operator, array in ((lazy.G, found.G), (wide.dual(point, lazy).G, dual.G)):
            np.testing.assert_allclose(operator @ np.eye(6), array, atol=1e-7)
            np.testing.assert_allclose(operator.T @ np.eye(5), array.T, atol=1e-7)


def test_a_kronecker_model_reproduces_the_last_secant():
    with risk_of(make_case(n=400), fit_intercept=False) as risk:
        old, new = (Point(random_point(risk, seed).W, np.zeros(3)) for seed in (0, 1))
        at_old, at_new = risk.evaluate(old), risk.evaluate(new)
        secants = [Secant.between(old, at_old, new, at_new)]
        model = KroneckerModel(risk, new, at_new, secants, scale=1)
        np.testing.assert_allclose(model.evaluate(old).G, at_old.G, atol=1e-10)


class Products:
    """An array that hides the fact."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape

    T = property(lambda self: Products(self.array.T))

    def __matmul__(self, block):
        return self.array @ block


@pytest.mark.parametrize("seed", range(5))
def test_lanczos_finds_a_value_hidden_above_a_cluster(seed):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((side, 150)))[0] for side in (400, 150))
    values = np.concatenate([[1.002], np.ones(10), rng.uniform(0, 0.9, 139)])
    G = Products((U * values) @ V.T)
    assert 1.002 - 1e-9 <= spectral_norm(G, near=V[:, 1:11], level=1.0) <= 1.003
    left, found, right = leading_pairs(G, 8, U[:, 1:11], V[:, 1:11])
    assert found[0] == pytest.approx(1.002, abs=0.02)
    np.testing.assert_allclose(np.diag(left.T @ G.array @ right), found)
