"""Coordinates in which the features are uncorrelated, so that ridge is a division."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse

from dtrace._risks import GramRisk

EPSILON = float(np.finfo(float).eps)
# Eigenvalues are good to epsilon times the largest. Variances that differ by more than this factor
# would leave too few digits of the small ones.
UNEVEN = 1e6


class Basis(Protocol):
    """Orthonormal directions among the features, as the penalty sees them."""

    def coordinates(self, X: Any) -> np.ndarray:
        """Those of rows as they are stored, about the training rows' centre."""

    def expand(self, C: np.ndarray) -> np.ndarray:
        """The W, for the features as they are stored, that has the coordinates C."""


@dataclass(frozen=True)
class FeatureBasis:
    centre: np.ndarray
    vectors: np.ndarray

    def coordinates(self, X: Any) -> np.ndarray:
        return centred_product(X, self.centre, self.vectors)

    def expand(self, C: np.ndarray) -> np.ndarray:
        return self.vectors @ C


@dataclass(frozen=True)
class Decomposition:
    """The risk (`variance` - 2 <`cross`, C> + <C, diag(`values`) C>) / 2 of the coordinates C.

    The scores at the features' `centre` are `b`. `baseline` is the mean of y.
    """

    basis: Basis
    values: np.ndarray
    cross: np.ndarray
    variance: float
    centre: np.ndarray
    b: np.ndarray
    baseline: np.ndarray

    @classmethod
    def of_gram(cls, risk: GramRisk) -> "Decomposition":
        values, vectors = _eigenpairs(risk.matrix, risk.columns.varies | (risk.frame.mean == 0))
        null, frame = risk.null_point(), risk.frame
        return cls(
            FeatureBasis(frame.mean, frame.unscale(vectors)),
            values,
            -vectors.T @ risk.null_gradient(),
            2 * risk.evaluate(null).value,
            frame.mean,
            null.b,
            risk.baseline,
        )

    def ridge(self, alpha: float | np.ndarray) -> np.ndarray:
        """The coordinates of the solution. A vector has an alpha for each output."""
        return self.cross / (self.values[:, None] + alpha)

    def raw(self, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W and b for the features as they are stored."""
        W = self.basis.expand(C)
        return W, self.b - self.centre @ W

    @cached_property
    def narrowed(self) -> tuple[np.ndarray, np.ndarray | None]:
        """L and the orthonormal Q with `cross` = L Q', and None for Q if it would save nothing.

        Under a penalty that no rotation of the outputs changes, the solution is some C Q'.
        """
        if not 1 < len(self.values) < self.cross.shape[1]:
            return self.cross, None
        Q, R = np.linalg.qr(self.cross.T)
        return R.T, Q


def centred_product(X: Any, centre: np.ndarray, B: np.ndarray) -> np.ndarray:
    return X @ B - centre @ B if scipy.sparse.issparse(X) else (X - centre) @ B


def significant_pairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are more than rounding, smallest first, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    first = np.searchsorted(values, len(values) * EPSILON * values.max(initial=0), side="right")
    return values[first:], vectors[:, first:]


def _eigenpairs(covariance: np.ndarray, varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used = np.flatnonzero(varies & (covariance.diagonal() > 0))
    matrix = covariance[np.ix_(used, used)]
    deviations = np.sqrt(matrix.diagonal())
    if not len(used) or deviations.max() ** 2 < UNEVEN * deviations.min() ** 2:
        values, vectors = significant_pairs(matrix)
    else:
        # The correlations have no units. A root of them, with its largest rows first, keeps the
        # small singular values however uneven the features are.
        values, vectors = significant_pairs(matrix / np.outer(deviations, deviations))
        order = np.argsort(-deviations)
        root = (deviations[:, None] * vectors * np.sqrt(values))[order]
        Q, R, _ = scipy.linalg.qr(root, mode="economic", pivoting=True)
        turn, singular, _ = scipy.linalg.svd(R, lapack_driver="gesvd")
        values, vectors = singular[::-1] ** 2, (Q @ turn)[np.argsort(order), ::-1]
    whole = np.zeros((len(covariance), len(values)))
    whole[used] = vectors
    return values, whole
