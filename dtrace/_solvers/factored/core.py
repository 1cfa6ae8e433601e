"""The part of the factors' preconditioner that changes the weights within the support."""

import numpy as np


class Core:
    """Newton steps for W = U (diag(theta) + S) V' in a symmetric S.

    The curvature S -> (U'CU S V'hV + V'hV S U'CU) / 2 is diagonal in the two matrices' common
    eigenbasis. `slopes` are the objective's derivatives in theta.
    Unless the steps stand `alone`, they are added to those of the factors' own blocks.
    """

    def __init__(
        self,
        B: np.ndarray,
        ACA: np.ndarray,
        BhB: np.ndarray,
        alpha: float,
        slopes: np.ndarray,
        alone: bool,
    ) -> None:
        roots = np.maximum(np.linalg.norm(B, axis=0), 1e-50)
        self._roots = roots
        left, right = ACA / np.outer(roots, roots), BhB / np.outer(roots, roots)
        along = np.maximum(left.diagonal() * right.diagonal(), 1e-100)
        values, vectors = eigh(right)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1] + 1e-100))
        values, vectors = eigh(whiten.T @ left @ whiten)
        self._basis = whiten @ vectors
        self._curvature = np.add.outer(values, values) / 2 + 1e-9 * values[-1] + 1e-100
        # A weight that is far from its optimum counts as large, since its root is far from linear.
        weights = roots**2 + np.abs(slopes) / along
        # Where the loss has more curvature than the penalty, the blocks already step far enough.
        missing = np.ones(len(roots)) if alone else (alpha / (alpha + 4 * weights * along)) ** 0.25
        self._gain = np.outer(missing, missing) / np.add.outer(np.sqrt(weights), np.sqrt(weights))

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """The step T from the gradient in T, where the factors change by A T and B T."""
        gradient = gradient / self._roots[:, None]
        gradient = self._gain * (gradient + gradient.T) / 2
        solved = self._basis.T @ gradient @ self._basis / self._curvature
        return self._gain * (self._basis @ solved @ self._basis.T) / self._roots[:, None]


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0), vectors
