"""Conjugate gradients on arrays of any shape."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

Map = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(
    product: Map, precondition: Map, target: np.ndarray, *, accuracy: float, steps: int
) -> np.ndarray:
    """The D with product(D) = target, until the residual has shrunk to the share `accuracy`."""

    def operator(function: Map) -> LinearOperator:
        def flat(vector: np.ndarray) -> np.ndarray:
            return function(vector.reshape(target.shape)).ravel()

        return LinearOperator((target.size, target.size), flat, dtype=float)

    solution, _ = cg(
        operator(product), target.ravel(), rtol=accuracy, maxiter=steps, M=operator(precondition)
    )
    return solution.reshape(target.shape)
