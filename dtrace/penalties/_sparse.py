"""Penalties that zero single coefficients, or whole features."""

import numpy as np

from dtrace._linalg import Matrix
from dtrace.penalties._base import Penalty


class L1(Penalty):
    """The sum of absolute entries, `penalty="l1"`. An atom is one entry, of 1 or -1."""

    def oracle(self, direction: np.ndarray) -> Matrix:
        atom, best = np.zeros(direction.shape), np.abs(direction).argmax()
        atom.flat[best] = np.copysign(1, direction.flat[best])
        return atom

    def dual_norm(self, direction: np.ndarray) -> float:
        return float(np.abs(direction).max())

    def value(self, W: np.ndarray) -> float:
        return float(np.abs(W).sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return W - np.clip(W, -step, step)


class Group(Penalty):
    """The sum of the rows' Euclidean norms, `penalty="group"`. An atom is one row, of norm 1."""

    def oracle(self, direction: np.ndarray) -> Matrix:
        atom, norms = np.zeros(direction.shape), row_norms(direction)
        if norms[best := norms.argmax()] > 0:
            atom[best] = direction[best] / norms[best]
        return atom

    def dual_norm(self, direction: np.ndarray) -> float:
        return float(row_norms(direction).max())

    def value(self, W: np.ndarray) -> float:
        return float(row_norms(W).sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        norms = row_norms(W)
        return W * (np.maximum(norms - step, 0) / np.where(norms > 0, norms, 1))[:, None]


def row_norms(W: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", W, W))
