"""Approximations of the feature covariance C that are cheap to apply and to invert."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np


class Covariance(Protocol):
    @property
    def diagonal(self) -> np.ndarray: ...

    @property
    def largest(self) -> float:
        """The largest eigenvalue."""

    def __matmul__(self, block: np.ndarray) -> np.ndarray: ...

    def rows(self, index: np.ndarray) -> np.ndarray:
        """C[index], dense."""

    def solve(self, block: np.ndarray, scales: np.ndarray, shift: float) -> np.ndarray:
        """Apply the inverse of (scales[j] C + shift I) to each column j of the block."""


@dataclass(frozen=True)
class DiagonalCovariance:
    diagonal: np.ndarray

    @property
    def largest(self) -> float:
        return float(self.diagonal.max())

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.diagonal[:, None] * block

    def rows(self, index: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(index), len(self.diagonal)))
        rows[np.arange(len(index)), index] = self.diagonal[index]
        return rows

    def solve(self, block: np.ndarray, scales: np.ndarray, shift: float) -> np.ndarray:
        return block / (np.outer(self.diagonal, scales) + shift)


class SpectralCovariance:
    """Known eigenpairs, and the eigenvalue `floor` in every other direction."""

    def __init__(self, vectors: np.ndarray, values: np.ndarray, floor: float = 0.0) -> None:
        self.vectors, self.values, self.floor = vectors, np.maximum(values, floor), floor
        self.complete = vectors.shape[0] == vectors.shape[1]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "SpectralCovariance":
        values, vectors = np.linalg.eigh(matrix)
        return cls(vectors, values)

    @cached_property
    def _excess(self) -> np.ndarray:
        return self.vectors * (self.values - self.floor)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.rows(np.arange(len(self.vectors)))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self._excess, self.vectors) + self.floor

    @property
    def largest(self) -> float:
        return float(self.values.max())

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        if self.complete:
            return self._matrix @ block
        return self._excess @ (self.vectors.T @ block) + self.floor * block

    def rows(self, index: np.ndarray) -> np.ndarray:
        rows = self._excess[index] @ self.vectors.T
        rows[np.arange(len(index)), index] += self.floor
        return rows

    def solve(self, block: np.ndarray, scales: np.ndarray, shift: float) -> np.ndarray:
        inside = self.vectors.T @ block
        solved = inside / (np.outer(self.values, scales) + shift)
        if self.complete:
            return self.vectors @ solved
        outside = self.floor * scales + shift
        return self.vectors @ (solved - inside / outside) + block / outside
