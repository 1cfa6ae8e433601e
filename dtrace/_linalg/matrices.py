"""Matrices held whole or as factors, behind the same few functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

LARGE_FACTOR = 20_000
# A Gram matrix with at most this condition number loses three digits of sixteen.
WELL_CONDITIONED = 1e3
CACHE_LINE = 64
# Enough rows for a product at full speed.
SLAB = 2_048


@dataclass(frozen=True)
class LowRank:
    """The matrix `left @ right.T`."""

    left: np.ndarray
    right: np.ndarray

    @classmethod
    def zeros(cls, shape: tuple[int, int]) -> "LowRank":
        return cls(np.zeros((shape[0], 0)), np.zeros((shape[1], 0)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def width(self) -> int:
        return self.left.shape[1]


Matrix: TypeAlias = np.ndarray | LowRank


def dense(W: Matrix) -> np.ndarray:
    return W.left @ W.right.T if isinstance(W, LowRank) else W


def inner(G: np.ndarray, W: Matrix) -> float:
    """The sum of the entrywise products."""
    if isinstance(W, LowRank):
        return float(np.einsum("ij,ij->", G @ W.right, W.left))
    return float(np.einsum("ij,ij->", G, W))


def premultiplied(A: np.ndarray, W: Matrix) -> np.ndarray:
    """A W."""
    return (A @ W.left) @ W.right.T if isinstance(W, LowRank) else A @ W


def with_rows(W: Matrix, rows: np.ndarray, values: np.ndarray | None = None) -> Any:
    """A copy with these rows replaced, by default with zeros. Factors gain a column for each."""
    if not isinstance(W, LowRank):
        W = W.copy(order="K")
        W[rows] = 0 if values is None else values
        return W
    left = with_rows(W.left, rows)
    if values is None:
        return LowRank(left, W.right)
    selector = np.zeros((len(left), len(rows)), left.dtype)
    selector[rows, np.arange(len(rows))] = 1
    return LowRank(np.hstack([left, selector]), np.hstack([W.right, values.T], dtype=left.dtype))


def gram(A: np.ndarray) -> np.ndarray:
    """A'A in float64. A narrower A is widened a few rows at a time."""
    if A.dtype == np.float64:
        return A.T @ A
    slabs = (A[start : start + SLAB].astype(float) for start in range(0, len(A), SLAB))
    return sum((slab.T @ slab for slab in slabs), np.zeros((A.shape[1],) * 2))


def svd(W: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s, V with W = U diag(s) V', without the values that are zero up to rounding."""
    if isinstance(W, LowRank):
        if W.width == 0:
            return W.left, np.zeros(0), W.right
        (to_left, left), (to_right, right) = _qr(W.left), _qr(W.right)
        P, values, Q = svd(left @ right.T)
        return to_left(P), values, to_right(Q)
    try:
        U, values, Vt = np.linalg.svd(W, full_matrices=False)
    except np.linalg.LinAlgError:  # The fast driver sometimes fails where this one does not.
        U, values, Vt = scipy.linalg.svd(W, full_matrices=False, lapack_driver="gesvd")
    kept = values > values[0] * np.finfo(float).eps * len(values)
    return U[:, kept], values[kept], Vt[kept].T


def rank(W: Matrix) -> int:
    if isinstance(W, np.ndarray) and W.size >= LARGE_FACTOR and W.dtype == np.float64:
        # The Gram matrix takes a tenth of the time, and leaves only the smallest values in doubt.
        tall = W if len(W) >= W.shape[1] else W.T
        squares, vectors = np.linalg.eigh(tall.T @ tall)
        rounding = len(squares) * np.finfo(float).eps
        doubtful = squares <= rounding * squares[-1]
        small = np.linalg.svdvals(tall @ vectors[:, doubtful]) if doubtful.any() else np.zeros(0)
        return int(np.sum(~doubtful) + np.sum(small > rounding * np.sqrt(abs(squares[-1]))))
    return len(svd(W)[1])


def as_low_rank(W: Matrix) -> LowRank:
    """Factors of W that keep its zero rows and columns exactly zero."""
    if isinstance(W, LowRank):
        return W
    rows, columns = np.flatnonzero(W.any(axis=1)), np.flatnonzero(W.any(axis=0))
    if len(rows) > len(columns):
        flipped = as_low_rank(W.T)
        return LowRank(flipped.right, flipped.left)
    selector = np.zeros((len(W), len(rows)))
    selector[rows, np.arange(len(rows))] = 1
    return LowRank(selector, W[rows].T.astype(float))


def _qr(A: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """A = Q R for an orthonormal Q, given as the product with it.

    Columns that are far from dependent get there by their Gram matrix, in a quarter of the time.
    """
    if A.size >= LARGE_FACTOR and A.dtype == np.float64:
        gram = A.T @ A
        lengths = np.sqrt(gram.diagonal())
        if np.all((lengths > 1e-100) & (lengths < 1e100)):
            gram /= np.outer(lengths, lengths)
            values = np.linalg.eigvalsh(gram)
            if values[-1] < WELL_CONDITIONED * values[0]:
                R = np.linalg.cholesky(gram).T * lengths
                return lambda P: A @ scipy.linalg.solve_triangular(R, P), R
    Q, R = np.linalg.qr(A)
    return Q.__matmul__, R


def aligned_zeros(shape: tuple[int, int], dtype: Any, order: Any) -> np.ndarray:
    """Zeros that start on a cache line. NumPy's may not, which halves the speed of wide loads."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape, order=order)
