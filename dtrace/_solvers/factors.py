"""The trace-norm problem in factors: phi(A B', b) + alpha (|A|^2 + |B|^2) / 2."""

import numpy as np

from dtrace._risks import Evaluation
from dtrace._solvers.base import Problem


class Factors:
    """That objective and a preconditioner for it, on one flat vector of A, B and b.

    With the curvature C (x) diag(h), the Hessian's block for A is C (x) B' diag(h) B + alpha I and
    its block for B is diag(h) (x) A' C A + alpha I. Both invert through small eigendecompositions.
    """

    def __init__(self, problem: Problem, A: np.ndarray, B: np.ndarray, near: Evaluation) -> None:
        self._risk, self._alpha, self._width = problem.risk, problem.alpha, A.shape[1]
        self._h = intercept_curvature(near)
        self._across_A = _eigh(B.T @ (self._h[:, None] * B))
        self._across_B = _eigh(A.T @ (self._risk.covariance @ A))

    @staticmethod
    def pack(A: np.ndarray, B: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.concatenate([A.ravel(), B.ravel(), b])

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (d, K), width = self._risk.shape, self._width
        return x[: d * width].reshape(d, width), x[d * width : -K].reshape(K, width), x[-K:]

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *gradients = self._risk.evaluate_factors(*self.unpack(x))
        gradient, factors = self.pack(*gradients), x[: -self._risk.shape[1]]
        gradient[: len(factors)] += self._alpha * factors
        return value + self._alpha * float(factors @ factors) / 2, gradient

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        A, B, b = self.unpack(gradient)
        values, vectors = self._across_A
        A = self._risk.covariance.solve(A @ vectors, values, self._alpha) @ vectors.T
        values, vectors = self._across_B
        B = (B @ vectors / (np.outer(self._h, values) + self._alpha)) @ vectors.T
        return self.pack(A, B, b / self._h)


def intercept_curvature(near: Evaluation) -> np.ndarray:
    """h, raised so that no Newton step in b exceeds 1 where a class is all but certain."""
    return near.curvature + np.abs(near.g) + 1e-14


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0), vectors
