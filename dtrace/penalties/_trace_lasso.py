"""The trace lasso.

Grave, Obozinski and Bach, "Trace Lasso: a trace norm regularization for correlated designs". The
norm depends on the design P only through P'P, so a root with as few rows as its rank stands in.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dpstrf

from dtrace._linalg import svd
from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Capabilities
from dtrace.penalties._design_root import DesignRoot, reciprocal


class TraceLasso(Penalty):
    """The trace norm of P Diag(w), for `LinearRegression` with one output.

    It acts like the l1 norm on features that are uncorrelated, and like the l2 norm on features
    that are alike. The path starts at the paper's bound, so `alpha_max_` is an alpha at which w = 0
    is optimal, but as a rule not the smallest.

    Parameters
    ----------
    design : array or sparse matrix of shape (any, n_features), optional
        P. By default it is X / sqrt(n), with the rows weighted, and centred if there is an
        intercept. With `standardize=True` it applies to the coefficients of the scaled features.
    """

    def __init__(self, design: Any = None) -> None:
        self.design = None if design is None else _as_design(design)

    def __repr__(self) -> str:
        if self.design is None:
            return "TraceLasso()"
        return "TraceLasso(design=<{} x {} array>)".format(*self.design.shape)

    def dual_norm(self, direction: np.ndarray) -> float:
        """The upper bound of the paper's proposition 4."""
        return self._given().dual_norm(direction)

    def value(self, W: np.ndarray) -> float:
        return self._given().value(W)

    def _check(self, shape: tuple[int, int]) -> None:
        if shape[1] != 1:
            raise ValueError(
                f"{self!r} needs one output, and y has {shape[1]}; fit them one at a time, or use "
                "a penalty that takes many, such as 'trace', 'l1', 'group' or SparseTrace"
            )
        if self.design is not None and self.design.shape[1] != shape[0]:
            raise ValueError(
                f"design has {self.design.shape[1]} columns, and X has {shape[0]} features"
            )

    def _capabilities(self) -> Capabilities:
        return Capabilities(
            dual_bound=lambda G, W, parts, alpha: self.dual_norm(-G),
            given_covariance=self._given_covariance,
        )

    def _given_covariance(self, covariance: np.ndarray) -> Capabilities:
        root = self._root(covariance)
        return Capabilities(dual_bound=root.dual_bound, value=root.value, root=root)

    def _root(self, covariance: np.ndarray) -> DesignRoot:
        if self.design is not None:
            return self._given()
        # Without the scales, the decision on rank does not depend on the features' units.
        scales = np.sqrt(np.maximum(covariance.diagonal(), 0))
        inverse = reciprocal(scales)
        factor, pivots, rank, _ = dpstrf(covariance * inverse * inverse[:, None])
        root = np.zeros((max(rank, 1), len(scales)))
        root[:rank, pivots - 1] = np.triu(factor[:rank])
        return DesignRoot(root * scales, own=True)

    def _given(self) -> DesignRoot:
        if self.design is None:
            raise ValueError("TraceLasso() takes its design from X in a fit; otherwise give one")
        scales = np.linalg.norm(self.design, axis=0)
        _, values, V = svd(self.design / scales)
        return DesignRoot((V * values).T * scales, own=False)


def _as_design(design: Any) -> np.ndarray:
    array = np.asarray(design.toarray() if scipy.sparse.issparse(design) else design)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"design must hold real numbers, not {array.dtype}")
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"design must be a matrix with one column a feature, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError("design holds NaN or infinity")
    if not (used := array.any(axis=0)).all():
        raise ValueError(
            f"column {used.argmin()} of design is zero, which would leave its feature unpenalised"
        )
    return array.astype(float)
