"""The trace-norm problem in factors: phi(A B', b) + alpha (|A|^2 + |B|^2) / 2."""

from typing import Any

import numpy as np

from dtrace._risks import Evaluation
from dtrace._solvers.base import Problem
from dtrace._solvers.factored.core import Core, eigh


class Factors:
    """That objective and a preconditioner for it, on one flat vector of A, B and b.

    With the curvature C (x) H, the Hessian's block for A is C (x) B' H B + alpha I and its block
    for B is H (x) A' C A + alpha I. Both invert through small eigendecompositions.

    The factors are first turned so that B' H B is diagonal, which changes neither their product
    nor their norms, and saves turning every gradient in A.

    The two blocks overstate the curvature when A and B move together, which changes the weights
    within the support at no second-order cost in the penalty. `Core` adds steps of that kind,
    and with `core_only` there are no others.
    """

    def __init__(
        self,
        problem: Problem,
        A: np.ndarray,
        B: np.ndarray,
        slopes: np.ndarray,
        near: Evaluation,
        dtype: Any,
        *,
        core_only: bool = False,
    ) -> None:
        risk, alpha = problem.risk, problem.alpha
        self._risk, self._alpha, self._width = risk, alpha, A.shape[1]
        self._h, self._dtype = near.intercept_curvature, dtype
        C, H = risk.covariance.astype(dtype), risk.column_hessian(near)
        A = A.astype(dtype, copy=False)
        ACA, BHB = (A.T @ (C @ A)).astype(float), B.T @ (H @ B)
        across_A, turn = eigh(BHB)
        across_B, vectors = eigh(turn.T @ ACA @ turn)
        self._inverse_in_A = C.inverse(across_A, alpha)
        self._inverse_in_B = H.astype(dtype).inverse(across_B, alpha)
        self._core_only = core_only
        self._turn, self._vectors = turn, vectors.astype(dtype)
        self._core = Core(B, ACA, BHB, alpha, slopes, core_only) if self._width else None
        self._A, self._B = A @ turn.astype(dtype), (B @ turn).astype(dtype)

    def start(self, b: np.ndarray) -> np.ndarray:
        return self.pack(self._A, self._B, b)

    def pack(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.concatenate([A.ravel(), B.ravel(), b], dtype=self._dtype)

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (d, K), width = self._risk.shape, self._width
        A, B, b = x[: d * width], x[d * width : (d + K) * width], x[(d + K) * width :]
        return A.reshape(d, width), B.reshape(K, width), b

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        A, B, b = self.unpack(x)
        value, *gradients = self._risk.evaluate_factors(A, B, b)
        gradient, factors = self.pack(*gradients), x[: -len(b)]
        gradient[: len(factors)] += self._alpha * factors
        squares = sum(np.einsum("ij,ij->i", each, each).sum(dtype=float) for each in (A, B))
        return value + self._alpha * squares / 2, gradient

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        A, B, b = self.unpack(gradient)
        if self._core_only:
            step = self._core_step(A, B)
            return self.pack(self._A @ step, self._B @ step, b / self._h)
        in_A = self._inverse_in_A(A)
        in_B = self._inverse_in_B(B @ self._vectors) @ self._vectors.T
        if self._core:
            step = self._core_step(A, B)
            in_A += self._A @ step
            in_B += self._B @ step
        return self.pack(in_A, in_B, b / self._h)

    def _core_step(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        assert self._core is not None
        turn, inside = self._turn, self._A.T @ A + self._B.T @ B
        return (turn.T @ self._core.step(turn @ inside @ turn.T) @ turn).astype(self._dtype)
