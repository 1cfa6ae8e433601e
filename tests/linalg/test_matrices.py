"""The singular values of large factors, which may come from their Gram matrices."""

import numpy as np
import pytest

from dtrace._linalg import LowRank, svd


@pytest.mark.parametrize("likeness", [0, 0.9, 0.999, 1 - 1e-7, 1])
@pytest.mark.parametrize("smallest", [1, 1e-8, 0])
def test_the_decomposition_is_accurate_however_alike_or_uneven_the_columns(likeness, smallest):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((3_000, 10)), rng.standard_normal((12, 10))
    A[:, 1] = likeness * A[:, 0] + (1 - likeness) * A[:, 1]
    A[:, 2] *= smallest
    U, values, V = svd(LowRank(A, B))

    W = A @ B.T
    expected = np.linalg.svd(W, compute_uv=False)
    np.testing.assert_allclose(values, expected[: len(values)], atol=1e-13 * expected[0])
    np.testing.assert_allclose((U * values) @ V.T, W, atol=1e-11)
    np.testing.assert_allclose(U.T @ U, np.eye(len(values)), atol=1e-12)
