"""Approximations of a covariance C that are cheap to apply and to invert."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from dtrace._linalg.matrices import with_rows

Map = Callable[[np.ndarray], np.ndarray]
# An estimate of a correlation matrix says nothing of smaller eigenvalues.
LEAST_EIGENVALUE = 1e-6


class Covariance(Protocol):
    @property
    def diagonal(self) -> np.ndarray: ...

    @property
    def largest(self) -> float:
        """The largest eigenvalue."""

    def astype(self, dtype: Any) -> "Covariance":
        """The same, with its products in this precision."""

    def __matmul__(self, block: np.ndarray) -> np.ndarray: ...

    def rows(self, index: np.ndarray) -> np.ndarray:
        """C[index], dense."""

    def inverse(self, scales: np.ndarray, shift: float) -> Map:
        """What applies the inverse of (scales[j] C + shift I) to each column j of a block."""

    def solve(self, block: np.ndarray, scales: np.ndarray, shift: float) -> np.ndarray:
        return self.inverse(scales, shift)(block)

    def given(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, "Covariance"]:
        """An invertible T that whitens some features, S = T'C[known], and the rest's covariance.

        That is C - S'S, once the known features are regressed out.
        """
        rows = self.rows(known).astype(float)
        T, inverse = _whitening(rows[:, known])
        S = T.T @ rows
        rest = self._less(known, T, S)
        S[:, known] = inverse
        return T, S, rest

    def _less(self, known: np.ndarray, T: np.ndarray, S: np.ndarray) -> "Covariance":
        return self


@dataclass(frozen=True)
class DiagonalCovariance(Covariance):
    variances: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return self.variances

    @property
    def largest(self) -> float:
        return float(self.diagonal.max())

    def astype(self, dtype: Any) -> Covariance:
        return DiagonalCovariance(self.diagonal.astype(dtype, copy=False))

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.diagonal[:, None] * block

    def rows(self, index: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(index), len(self.diagonal)))
        rows[np.arange(len(index)), index] = self.diagonal[index]
        return rows

    def inverse(self, scales: np.ndarray, shift: float) -> Map:
        # Not the array's bound `__mul__`: NumPy would take it for a temporary, and overwrite it.
        return partial(np.multiply, _reciprocals(self.diagonal, scales, shift))


@dataclass(frozen=True)
class SpectralCovariance(Covariance):
    """Known eigenpairs, and the eigenvalue `floor` in every other direction."""

    vectors: np.ndarray
    values: np.ndarray
    floor: float = 0.0
    _twins: dict[Any, Covariance] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.maximum(self.values, float(self.floor)))

    @classmethod
    def of(cls, matrix: np.ndarray) -> "SpectralCovariance":
        values, vectors = np.linalg.eigh(matrix)
        return cls(vectors, values)

    @property
    def complete(self) -> bool:
        return self.vectors.shape[0] == self.vectors.shape[1]

    @cached_property
    def _excess(self) -> np.ndarray:
        return self.vectors * (self.values - float(self.floor))

    @cached_property
    def _matrix(self) -> np.ndarray:
        roots = self.vectors * np.sqrt(self.values - float(self.floor))
        matrix = roots @ roots.T  # NumPy sees that this is symmetric, and computes half of it.
        matrix[np.diag_indices_from(matrix)] += self.floor
        return matrix

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self._excess, self.vectors) + self.floor

    @property
    def largest(self) -> float:
        return float(self.values.max())

    def astype(self, dtype: Any) -> Covariance:
        if self.vectors.dtype == dtype:
            return self
        if dtype not in self._twins:
            vectors, values = self.vectors.astype(dtype), self.values.astype(dtype)
            self._twins[dtype] = SpectralCovariance(vectors, values, self.floor)
        return self._twins[dtype]

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        if self.complete:
            return self._matrix @ block
        return self._excess @ (self.vectors.T @ block) + float(self.floor) * block

    def rows(self, index: np.ndarray) -> np.ndarray:
        rows = self._excess[index] @ self.vectors.T
        rows[np.arange(len(index)), index] += self.floor
        return rows

    def inverse(self, scales: np.ndarray, shift: float) -> Map:
        vectors, inside = self.vectors, _reciprocals(self.values, scales, shift)
        if self.complete:
            return lambda block: vectors @ (inside * (vectors.T @ block))
        outside = _reciprocals(np.array([self.floor], vectors.dtype), scales, shift)
        inside -= outside
        return lambda block: vectors @ (inside * (vectors.T @ block)) + outside * block

    def _less(self, known: np.ndarray, T: np.ndarray, S: np.ndarray) -> Covariance:
        if (key := known.tobytes()) in self._twins:
            return self._twins[key]
        if self.complete:
            rest = SpectralCovariance.of(
                with_rows(with_rows(self._matrix - S.T @ S, known).T, known)
            )
        else:
            loadings = _loadings_less(self.vectors * np.sqrt(self.values - self.floor), known, T)
            vectors, roots, _ = np.linalg.svd(loadings, full_matrices=False)
            rest = SpectralCovariance(vectors, roots**2 + self.floor, self.floor)
        return self._twins.setdefault(key, rest)


@dataclass(frozen=True)
class FactorCovariance(Covariance):
    """diag(`unique`) + L L', for the `loadings` L of a few factors."""

    unique: np.ndarray
    loadings: np.ndarray
    _twins: dict[Any, Covariance] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.unique + np.einsum("ij,ij->i", self.loadings, self.loadings)

    @cached_property
    def largest(self) -> float:
        """A bound, which is within a factor of 2."""
        common = np.linalg.eigvalsh(self.loadings.T @ self.loadings).max(initial=0)
        return float(self.unique.max() + common)

    def astype(self, dtype: Any) -> Covariance:
        if self.unique.dtype == dtype:
            return self
        if dtype not in self._twins:
            arrays = self.unique.astype(dtype), self.loadings.astype(dtype)
            self._twins[dtype] = FactorCovariance(*arrays)
        return self._twins[dtype]

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        product = self.loadings @ (self.loadings.T @ block)
        product += self.unique[:, None] * block
        return product

    def rows(self, index: np.ndarray) -> np.ndarray:
        rows = self.loadings[index] @ self.loadings.T
        rows[np.arange(len(index)), index] += self.unique[index]
        return rows

    def inverse(self, scales: np.ndarray, shift: float) -> Map:
        return self.inverse_with(_reciprocals(self.unique, scales, shift), scales)

    def inverse_with(self, reciprocals: np.ndarray, scales: np.ndarray) -> Map:
        """What applies the inverse of diag(1 / reciprocals[:, j]) + scales[j] L L' to column j.

        By the Woodbury identity, that takes one system as small as the factors for each column.
        """
        L, count = self.loadings, self.loadings.shape[1]
        inner = np.empty((len(scales), count, count))
        for factor in range(count):
            row = reciprocals.T @ (L[:, factor:] * L[:, factor, None])
            inner[:, factor, factor:] = inner[:, factor:, factor] = row
        # The identity subtracts nearly equal terms. This keeps their difference above rounding.
        inner *= 1 + 100 * np.finfo(L.dtype).eps
        scales = scales[:, None, None]
        cores = np.linalg.inv(np.eye(count) + scales * inner) * scales

        def apply(block: np.ndarray) -> np.ndarray:
            weights = np.einsum("jab,bj->aj", cores, L.T @ (reciprocals * block))
            solved = L @ -weights.astype(L.dtype)
            solved = solved.astype(np.result_type(solved, block), copy=False)
            solved += block
            solved *= reciprocals
            return solved

        return apply

    def _less(self, known: np.ndarray, T: np.ndarray, S: np.ndarray) -> Covariance:
        return FactorCovariance(self.unique, _loadings_less(self.loadings, known, T))


def _whitening(C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T with T'C T = I, and its inverse, with the correlations' eigenvalues raised to a floor."""
    sizes = np.sqrt(np.abs(C.diagonal()))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    values, vectors = np.linalg.eigh(C / np.outer(sizes, sizes))
    # Of all such T, this one mixes the features least.
    roots = np.sqrt(np.maximum(values, LEAST_EIGENVALUE))
    return (vectors / roots) @ vectors.T / sizes[:, None], (vectors * roots) @ vectors.T * sizes


def _loadings_less(L: np.ndarray, known: np.ndarray, T: np.ndarray) -> np.ndarray:
    explained = T.T @ L[known]
    values, vectors = np.linalg.eigh(np.eye(L.shape[1]) - explained.T @ explained)
    return with_rows(L, known) @ (vectors * np.sqrt(np.maximum(values, 0)))


def _reciprocals(values: np.ndarray, scales: np.ndarray, shift: float) -> np.ndarray:
    found = np.outer(values, scales.astype(values.dtype, copy=False))
    found += shift
    return np.reciprocal(found, out=found)
