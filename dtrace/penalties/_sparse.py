"""Penalties that zero single coefficients, or whole features."""

import numpy as np

from dtrace.penalties._blocks import BlockPenalty, Pieces, row_entries, row_norms


class L1(BlockPenalty):
    """The sum of absolute entries, `penalty="l1"`. An atom is one entry, of 1 or -1."""

    def value(self, W: np.ndarray) -> float:
        return float(np.abs(W).sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return W - np.clip(W, -step, step)

    def _scores(self, direction: np.ndarray) -> np.ndarray:
        return np.abs(direction).ravel()

    def _zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        count = len(blocks)
        return Pieces(blocks, np.ones(count), np.ones(count, int), blocks, np.zeros(count))


class Group(BlockPenalty):
    """The sum of the rows' Euclidean norms, `penalty="group"`. An atom is one row, of norm 1."""

    def value(self, W: np.ndarray) -> float:
        return float(row_norms(W).sum())

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        norms = row_norms(W)
        return W * (np.maximum(norms - step, 0) / np.where(norms > 0, norms, 1))[:, None]

    def _scores(self, direction: np.ndarray) -> np.ndarray:
        return row_norms(direction)

    def _zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        count, entries = len(blocks), row_entries(blocks, shape[1])
        sizes = np.full(count, shape[1])
        return Pieces(blocks, np.ones(count), sizes, entries, np.zeros(len(entries)))
