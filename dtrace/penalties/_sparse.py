"""Penalties that zero single coefficients, or whole features."""

from abc import ABC, abstractmethod

import numpy as np

from dtrace._linalg import Matrix
from dtrace.penalties._base import Penalty
from dtrace.penalties._blocks import Blocks, Entries, Rows, row_norms
from dtrace.penalties._capabilities import Atoms, Capabilities, with_value


class BlockPenalty(Penalty, ABC):
    """A weighted sum of Euclidean norms over blocks of W's entries."""

    @property
    @abstractmethod
    def _blocks(self) -> Blocks: ...

    def oracle(self, direction: np.ndarray) -> Matrix:
        return self._blocks.oracle(direction)

    def dual_norm(self, direction: np.ndarray) -> float:
        return self._blocks.dual_norm(direction)

    def _capabilities(self) -> Capabilities:
        blocks = self._blocks
        return Capabilities(
            dual_bound=lambda G, W, parts, alpha: blocks.dual_norm(G),
            value=None if blocks.overlaps else self.value,
            prox=None if blocks.overlaps else with_value(self.prox, self.value),
            atoms=Atoms(blocks.oracle, decompose=blocks.decompose),
            blocks=blocks,
        )


class L1(BlockPenalty):
    """The sum of absolute entries, `penalty="l1"`. An atom is one entry, of 1 or -1."""

    def value(self, W: np.ndarray) -> float:
        return float(np.abs(W).sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return W - np.clip(W, -step, step)

    @property
    def _blocks(self) -> Blocks:
        return Entries()


class Group(BlockPenalty):
    """The sum of the rows' Euclidean norms, `penalty="group"`. An atom is one row, of norm 1."""

    def value(self, W: np.ndarray) -> float:
        return float(row_norms(W).sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        norms = row_norms(W)
        return W * (np.maximum(norms - step, 0) / np.where(norms > 0, norms, 1))[:, None]

    @property
    def _blocks(self) -> Blocks:
        return Rows()
