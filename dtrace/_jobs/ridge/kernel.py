"""The decomposition from the rows' products with one another, if rows are fewer than features."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._jobs.ridge.decomposition import Decomposition, significant_pairs
from dtrace._risks.frame import Columns
from dtrace._risks.gram import DENSE
from dtrace._risks.statistics.origin import origin_of, shifted

# Sparse columns are made dense this many at a time, which is enough for a product at full speed.
SLAB = 1_024
# Eigenvalues this small beside the kernel's entries still have five digits or so.
RESOLVED = 1e-10


class Unresolved(ArithmeticError):
    """A few rows or features are so large that the kernel has lost the others to rounding."""


@dataclass(frozen=True)
class Kernel:
    """`Z` is (X - `origin`) / `scale`, dense or CSR."""

    Z: Any
    origin: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, X: Any, weight: np.ndarray, scale: np.ndarray, *, centred: bool) -> "Kernel":
        d = X.shape[1]
        origin = origin_of(X, weight, slice(None), d) if centred else np.zeros(d)
        return cls(_in_units(X, origin, scale), origin, scale)

    @cached_property
    def matrix(self) -> np.ndarray:
        return _products(self.Z, self.Z)

    def against(self, X: Any) -> np.ndarray:
        """The products of other rows with these."""
        return _products(_in_units(X, self.origin, self.scale), self.Z)

    def decompose(self, Y: np.ndarray, weight: np.ndarray, *, centred: bool) -> Decomposition:
        """For the rows that have weight."""
        used = np.flatnonzero(weight)
        shares = weight[used] / weight.sum()
        roots, matrix, Y = np.sqrt(shares), self.matrix[np.ix_(used, used)], Y[used]
        size, means = shares @ matrix.diagonal(), shares @ matrix * centred
        matrix -= means
        matrix -= (means - shares @ means)[:, None]
        matrix *= roots
        matrix *= roots[:, None]
        if not np.isfinite(size):
            raise Unresolved
        values, U = significant_pairs(matrix)
        if np.count_nonzero(values > RESOLVED * size) < (len(used) - 1) / 2:
            raise Unresolved
        if centred:  # Rounding leaves the weakest vectors a little of the constant one.
            U = U - np.outer(roots, roots @ U)

        baseline = shares @ Y
        Y = (Y - baseline * centred) * roots[:, None]
        dual = np.zeros((len(weight), len(values)))
        dual[used] = U * roots[:, None] / np.sqrt(values)
        mean = self.origin + self.scale * (weight / weight.sum() @ self.Z)
        return Decomposition(
            RowBasis(self, dual, means @ dual[used]),
            values,
            np.sqrt(values)[:, None] * (U.T @ Y),
            float(np.vdot(Y, Y)),
            mean * centred,
            baseline * centred,
            baseline,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "matrix"}


@dataclass(frozen=True)
class RowBasis:
    """The directions Z' `dual`. `shift` is the coordinates of the centre."""

    kernel: Kernel
    dual: np.ndarray
    shift: np.ndarray

    def coordinates(self, X: Any) -> np.ndarray:
        return self.kernel.against(X) @ self.dual - self.shift

    def own_coordinates(self, rows: np.ndarray) -> np.ndarray:
        """`coordinates`, for some of the kernel's own rows."""
        return self.kernel.matrix[rows] @ self.dual - self.shift

    def expand(self, C: np.ndarray) -> np.ndarray:
        return self.kernel.Z.T @ (self.dual @ C) / self.kernel.scale[:, None]


def columns_of(X: Any, weight: np.ndarray) -> Columns:
    d, shares = X.shape[1], weight / weight.sum()
    origin = origin_of(X, weight, slice(None), d)
    Z = _in_units(X, origin, np.ones(d))
    rest = shares @ Z
    return Columns(origin + rest, np.maximum(shares @ (Z * Z) - rest**2, 0))


def _in_units(X: Any, origin: np.ndarray, scale: np.ndarray) -> Any:
    Z, _ = shifted(X, np.arange(len(origin)), origin)
    if scipy.sparse.issparse(Z):
        return scipy.sparse.csr_array((Z.data / scale[Z.indices], Z.indices, Z.indptr), Z.shape)
    return np.divide(Z, scale, out=Z)


def _products(A: Any, B: Any) -> np.ndarray:
    """A B'. Of sparse columns, the common ones go through BLAS."""
    if not (scipy.sparse.issparse(A) and scipy.sparse.issparse(B)):
        return A @ B.T
    is_same, A, B = A is B, A.tocsc(), B.tocsc()
    is_common = np.diff(B.indptr) > DENSE * B.shape[0]
    common, rare = np.flatnonzero(is_common), np.flatnonzero(~is_common)
    total = (A[:, rare] @ B[:, rare].T).toarray()
    for start in range(0, len(common), SLAB):
        right = B[:, common[start : start + SLAB]].toarray()
        total += (right if is_same else A[:, common[start : start + SLAB]].toarray()) @ right.T
    return total
