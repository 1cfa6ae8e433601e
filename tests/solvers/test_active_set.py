"""The active-set solver and the pieces of the Hessian that it is given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from dtrace._linalg import DiagonalCovariance, LowRank, SpectralCovariance
from dtrace._risks import Hessian
from dtrace._solvers.numerics.active_set import solve_active_set


@settings(max_examples=80, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 10_000),
    dimension=st.integers(1, 8),
    blur=st.sampled_from([0, 1e-14, 1e-9, 1e-6, 1e-3, 1]),
    radius=st.sampled_from([None, 0.3, 50]),
    warm=st.booleans(),
)
def test_nearly_dependent_atoms_reach_the_optimality_conditions(
    seed, dimension, blur, radius, warm
):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((dimension, 6))
    mixed = np.hstack([A, A @ rng.dirichlet(np.ones(6), 6).T * 1.1])
    A = np.hstack([A, mixed + blur * rng.standard_normal(mixed.shape)])
    H, linear = A.T @ A, 0.05 * (radius is None) - A.T @ rng.standard_normal(dimension)
    start = warm * 0.3 * rng.dirichlet(np.ones(len(H)))

    solved = solve_active_set(H, H @ start + linear, start, radius=radius, tolerance=1e-13)

    weights, slopes = solved.weights, H @ solved.weights + linear
    assert weights.min() >= 0
    if radius is None:
        assert slopes.min() > -1e-8
        assert abs(slopes @ weights) < 1e-8
    else:
        assert weights.sum() <= radius * (1 + 1e-14)
        assert slopes @ weights - radius * min(slopes.min(), 0) < 1e-7
    assert sorted(solved.active) == list(np.flatnonzero(weights))
    face = H[np.ix_(solved.active, solved.active)]
    np.testing.assert_allclose(solved.factor.T @ solved.factor, face, atol=1e-8)


def test_it_agrees_with_scipy_and_a_warm_start_takes_one_pivot():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((40, 25)), rng.standard_normal(40)
    H = A.T @ A
    cold = solve_active_set(H, -A.T @ y, np.zeros(25))
    np.testing.assert_allclose(cold.weights, nnls(A, y)[0], atol=1e-10)
    warm = solve_active_set(H, H @ cold.weights - A.T @ y, cold.weights)
    assert warm.pivots == 1 < cold.pivots


@pytest.mark.parametrize("kind", ["array", "diagonal", "complete", "leading"])
def test_pieces_of_the_hessian_agree_with_the_whole(kind):
    rng, d, K = np.random.default_rng(0), 6, 3
    Q, values = np.linalg.qr(rng.standard_normal((d, d)))[0], rng.uniform(1, 3, d)
    covariance = {
        "array": (Q * values) @ Q.T,
        "diagonal": DiagonalCovariance(values),
        "complete": SpectralCovariance(Q, values),
        "leading": SpectralCovariance(Q[:, :3], values[:3], 0.5),
    }[kind]
    M, U, core = np.eye(K) + 0.3, rng.standard_normal((2, d * K)), np.diag([1, -0.01])
    excess = rng.random((d, K))
    hessian = Hessian(covariance, M.diagonal(), U, core, lambda D: D @ M, excess)
    whole = np.kron(covariance @ np.eye(d), M) + U.T @ core @ U + np.diag(excess.ravel())

    entries, z = np.array([4, 0, 16, 4, 5]), rng.standard_normal(5)
    block = whole[np.ix_(entries, entries)]
    np.testing.assert_allclose(hessian.among(entries), block)
    np.testing.assert_allclose(hessian.on(entries)(z), block @ z)
    np.testing.assert_allclose(hessian.diagonal(entries), block.diagonal())
    terms = LowRank(rng.standard_normal((d, 4)), rng.standard_normal((K, 4)))
    flat = np.einsum("ij,kj->ikj", terms.left, terms.right).reshape(-1, 4)
    np.testing.assert_allclose(hessian.between(terms, terms), flat.T @ whole @ flat)
