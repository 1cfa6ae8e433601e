"""The trace-norm problem in factors: phi(A B', b) + alpha (|A|^2 + |B|^2) / 2."""

import numpy as np

from dtrace._risks import Evaluation
from dtrace._solvers.base import Problem


class Factors:
    """That objective and a preconditioner for it, on one flat vector of A, B and b.

    With the curvature C (x) diag(h), the Hessian's block for A is C (x) B' diag(h) B + alpha I and
    its block for B is diag(h) (x) A' C A + alpha I. Both invert through small eigendecompositions.

    The factors are first turned so that B' diag(h) B is diagonal, which changes neither their
    product nor their norms, and saves turning every gradient in A.

    The two blocks overstate the curvature when A and B move together, which changes the weights
    within the support at no second-order cost in the penalty. `_Core` adds steps of that kind.
    """

    def __init__(
        self,
        problem: Problem,
        A: np.ndarray,
        B: np.ndarray,
        slopes: np.ndarray,
        near: Evaluation,
        dtype: type,
    ) -> None:
        self._risk, self._alpha, self._width = problem.risk, problem.alpha, A.shape[1]
        self._h, self._dtype = near.safe_curvature, dtype
        ACA, BhB = A.T @ (self._risk.covariance @ A), B.T @ (self._h[:, None] * B)
        self._across_A, self._turn = _eigh(BhB)
        self._across_B = _eigh(self._turn.T @ ACA @ self._turn)
        self._core = _Core(B, ACA, BhB, self._alpha, slopes) if self._width else None
        self._A, self._B = ((each @ self._turn).astype(dtype, copy=False) for each in (A, B))

    def start(self, b: np.ndarray) -> np.ndarray:
        return self.pack(self._A, self._B, b)

    def pack(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.concatenate([A.ravel(), B.ravel(), b], dtype=self._dtype)

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (d, K), width = self._risk.shape, self._width
        return x[: d * width].reshape(d, width), x[d * width : -K].reshape(K, width), x[-K:]

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *gradients = self._risk.evaluate_factors(*self.unpack(x))
        gradient, factors = self.pack(*gradients), x[: -self._risk.shape[1]]
        gradient[: len(factors)] += self._alpha * factors
        return value + self._alpha * np.einsum("i,i", factors, factors, dtype=float) / 2, gradient

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        A, B, b = self.unpack(gradient)
        values, vectors = self._across_B
        in_A = self._risk.covariance.solve(A, self._across_A, self._alpha)
        in_B = (B @ vectors / (np.outer(self._h, values) + self._alpha)) @ vectors.T
        if self._core:
            turn, inside = self._turn, self._A.T @ A + self._B.T @ B
            step = (turn.T @ self._core.step(turn @ inside @ turn.T) @ turn).astype(self._dtype)
            in_A += self._A @ step
            in_B += self._B @ step
        return self.pack(in_A, in_B, b / self._h)


class _Core:
    """Newton steps for W = U (diag(theta) + S) V' in a symmetric S.

    The curvature S -> (U'CU S V'hV + V'hV S U'CU) / 2 is diagonal in the two matrices' common
    eigenbasis. `slopes` are the objective's derivatives in theta.
    """

    def __init__(
        self,
        B: np.ndarray,
        ACA: np.ndarray,
        BhB: np.ndarray,
        alpha: float,
        slopes: np.ndarray,
    ) -> None:
        roots = np.maximum(np.linalg.norm(B, axis=0), 1e-50)
        self._roots = roots
        left, right = ACA / np.outer(roots, roots), BhB / np.outer(roots, roots)
        along = np.maximum(left.diagonal() * right.diagonal(), 1e-100)
        values, vectors = _eigh(right)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1] + 1e-100))
        values, vectors = _eigh(whiten.T @ left @ whiten)
        self._basis = whiten @ vectors
        self._curvature = np.add.outer(values, values) / 2 + 1e-9 * values[-1] + 1e-100
        # A weight that is far from its optimum counts as large, since its root is far from linear.
        weights = roots**2 + np.abs(slopes) / along
        # Where the loss has more curvature than the penalty, the blocks already step far enough.
        missing = (alpha / (alpha + 4 * weights * along)) ** 0.25
        self._gain = np.outer(missing, missing) / np.add.outer(np.sqrt(weights), np.sqrt(weights))

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """The step T from the gradient in T, where the factors change by A T and B T."""
        gradient = gradient / self._roots[:, None]
        gradient = self._gain * (gradient + gradient.T) / 2
        solved = self._basis.T @ gradient @ self._basis / self._curvature
        return self._gain * (self._basis @ solved @ self._basis.T) / self._roots[:, None]


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0), vectors
