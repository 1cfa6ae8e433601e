"""The trace lasso.

Grave, Obozinski and Bach, "Trace Lasso: a trace norm regularization for correlated designs". The
norm depends on the design P only through P'P, so a root with as few rows as its rank stands in.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dpstrf

from dtrace._linalg import Matrix, dense, spectral_norm, svd
from dtrace.penalties._base import Penalty


@dataclass(frozen=True)
class Reweighting:
    """The matrix S = (P Diag(w)^2 P' + smoothing^2 I)^(1/2) of the norm's variational form."""

    w: np.ndarray
    smoothing: float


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

    _needs_gram = True
    _has_oracle = False

    def __init__(self, design: Any = None) -> None:
        self.design = None if design is None else _as_design(design)

    def __repr__(self) -> str:
        if self.design is None:
            return "TraceLasso()"
        return "TraceLasso(design=<{} x {} array>)".format(*self.design.shape)

    def oracle(self, direction: np.ndarray) -> Matrix:
        raise NotImplementedError("the best atom of the trace lasso has no closed form")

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

    def _with_covariance(self, covariance: np.ndarray) -> "RootedTraceLasso":
        if self.design is not None:
            return self._given()
        # Without the scales, the decision on rank does not depend on the features' units.
        scales = np.sqrt(np.maximum(covariance.diagonal(), 0))
        inverse = _reciprocal(scales)
        factor, pivots, rank, _ = dpstrf(covariance * inverse * inverse[:, None])
        root = np.zeros((max(rank, 1), len(scales)))
        root[:rank, pivots - 1] = np.triu(factor[:rank])
        return RootedTraceLasso(root * scales, own=True)

    def _given(self) -> "RootedTraceLasso":
        if self.design is None:
            raise ValueError("TraceLasso() takes its design from X in a fit; otherwise give one")
        scales = np.linalg.norm(self.design, axis=0)
        _, values, V = svd(self.design / scales)
        return RootedTraceLasso((V * values).T * scales, own=False)


class RootedTraceLasso(TraceLasso):
    """The norm as solvers see it. `own` says that root' root is the features' covariance.

    Only a constant feature has a zero column. The risk does not depend on its coefficient, which
    stays at zero.
    """

    def __init__(self, root: np.ndarray, own: bool) -> None:
        self.design = self.root = root
        self.own, self.scales = own, np.linalg.norm(root, axis=0)

    def value(self, W: np.ndarray) -> float:
        w = np.ravel(W)
        return float(np.linalg.svd(self.root[:, w != 0] * w[w != 0], compute_uv=False).sum())

    def dual_norm(self, direction: np.ndarray) -> float:
        return spectral_norm(self._unit * (np.ravel(direction) * _reciprocal(self.scales)))

    def weights(self, at: Reweighting) -> np.ndarray:
        """The diagonal of P' inv(S) P: the weights of the ridge penalty that majorises the norm."""
        rotated, values = self._diagonalise(at)
        return (1 / values) @ rotated**2

    def _dual_bound(self, G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        """Any M with diag(P'M) = u bounds the dual norm of u by its largest singular value."""
        u = -G[:, 0]
        if alpha == 0:
            return spectral_norm(self._unit) * float(np.abs(u * _reciprocal(self.scales)).max())
        if not isinstance(parts, Reweighting):
            return self.dual_norm(u)
        # At the optimum this M is alpha inv(S) P Diag(w), whose norm is at most alpha.
        rotated, values = self._diagonalise(parts)
        M = rotated / values[:, None]
        M *= u * _reciprocal(np.einsum("ij,ij->j", rotated, M))
        bound = spectral_norm(M)
        return bound if dense(W).any() else min(bound, self.dual_norm(u))

    @cached_property
    def _unit(self) -> np.ndarray:
        return self.root * _reciprocal(self.scales)

    def _diagonalise(self, at: Reweighting) -> tuple[np.ndarray, np.ndarray]:
        """P in the basis of S's eigenvectors, and S's eigenvalues."""
        scaled = self.root * at.w
        # Squaring is several times as fast, but loses singular values below 1e-8 of the largest.
        if at.smoothing > 1e-6 * np.linalg.norm(self.scales * at.w):
            squares, U = np.linalg.eigh(scaled @ scaled.T)
        else:
            U, values, _ = scipy.linalg.svd(scaled, full_matrices=False, lapack_driver="gesvd")
            squares = values**2
        return U.T @ self.root, np.sqrt(np.maximum(squares, 0) + at.smoothing**2)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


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
