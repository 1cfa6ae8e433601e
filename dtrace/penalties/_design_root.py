"""The trace norm of P Diag(w) and its variational form, through a root of P'P."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dtrace._linalg import Matrix, dense, spectral_norm

# Squaring is several times as fast as an SVD, but loses singular values below 1e-8 of the largest.
# A smoothing above this share hides them.
SQUARING_SMOOTHING = 1e-6


@dataclass(frozen=True)
class Reweighting:
    """The matrix S = (P Diag(w)^2 P' + smoothing^2 I)^(1/2) of the norm's variational form."""

    w: np.ndarray
    smoothing: float


class DesignRoot:
    """The norm as solvers see it. `own` says that root' root is the features' covariance.

    Only a constant feature has a zero column. The risk does not depend on its coefficient, which
    stays at zero.
    """

    def __init__(self, root: np.ndarray, own: bool) -> None:
        self.root = root
        self.own, self.scales = own, np.linalg.norm(root, axis=0)

    def value(self, W: np.ndarray) -> float:
        w = np.ravel(W)
        return float(np.linalg.svd(self.root[:, w != 0] * w[w != 0], compute_uv=False).sum())

    def dual_norm(self, direction: np.ndarray) -> float:
        return spectral_norm(self._unit * (np.ravel(direction) * reciprocal(self.scales)))

    def weights(self, at: Reweighting) -> np.ndarray:
        """The diagonal of P' inv(S) P: the weights of the ridge penalty that majorises the norm."""
        rotated, values = self._diagonalise(at)
        return (1 / values) @ rotated**2

    def dual_bound(self, G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        """Any M with diag(P'M) = u bounds the dual norm of u by its largest singular value."""
        u = -G[:, 0]
        if alpha == 0:
            return spectral_norm(self._unit) * float(np.abs(u * reciprocal(self.scales)).max())
        if not isinstance(parts, Reweighting):
            return self.dual_norm(u)
        # At the optimum this M is alpha inv(S) P Diag(w), whose norm is at most alpha.
        rotated, values = self._diagonalise(parts)
        M = rotated / values[:, None]
        M *= u * reciprocal(np.einsum("ij,ij->j", rotated, M))
        bound = spectral_norm(M)
        return bound if dense(W).any() else min(bound, self.dual_norm(u))

    @cached_property
    def _unit(self) -> np.ndarray:
        return self.root * reciprocal(self.scales)

    def _diagonalise(self, at: Reweighting) -> tuple[np.ndarray, np.ndarray]:
        """P in the basis of S's eigenvectors, and S's eigenvalues."""
        scaled = self.root * at.w
        if at.smoothing > SQUARING_SMOOTHING * np.linalg.norm(self.scales * at.w):
            squares, U = np.linalg.eigh(scaled @ scaled.T)
        else:
            U, values, _ = scipy.linalg.svd(scaled, full_matrices=False, lapack_driver="gesvd")
            squares = values**2
        return U.T @ self.root, np.sqrt(np.maximum(squares, 0) + at.smoothing**2)


def reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
