"""The nearest structured matrix to a given one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from dtrace._estimators.regressor import LinearRegression
from dtrace._solvers import Result
from dtrace.penalties import Penalty


@dataclass(frozen=True)
class Denoised:
    """What `denoise` returns.

    Attributes
    ----------
    matrix : array
    result : Result
    alpha : float
    low_rank, sparse : array or None
        The two parts of `matrix`, with `SparsePlusLowRank`.
    """

    matrix: np.ndarray
    result: Result
    alpha: float
    low_rank: np.ndarray | None = None
    sparse: np.ndarray | None = None


def denoise(
    matrix: Any,
    penalty: str | Penalty = "trace",
    alpha: float | None = None,
    *,
    alpha_ratio: float = 0.1,
    radius: float | None = None,
    solver: str = "auto",
    tol: float = 1e-4,
) -> Denoised:
    """Find the W that minimises |W - matrix|^2 / 2 + alpha * Omega(W), in the Frobenius norm.

    The parameters mean what they do for `LinearRegression`, with the matrix's rows as features.
    """
    matrix = check_array(matrix, accept_sparse=True, dtype=np.float64, input_name="matrix")
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    model = LinearRegression(
        alpha,
        alpha_ratio=alpha_ratio,
        penalty=penalty,
        radius=radius,
        fit_intercept=False,
        solver=solver,
        tol=tol,
        client="threads",
    )
    # It is a regression on the identity, scaled so that the mean over rows is a sum.
    root = np.sqrt(len(matrix))
    model.fit(root * scipy.sparse.eye_array(len(matrix), format="csr"), root * matrix)
    return Denoised(model.coef_.T, model.result_, model.alpha_, **model._fit.summands)
