"""The structure of a penalty that is a weighted sum of Euclidean norms over blocks of W."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import Matrix, dense
from dtrace.penalties._support import Support


@dataclass(frozen=True)
class Pieces:
    """A matrix as a sum of pieces, each zero outside its block. Blocks may overlap.

    `blocks`, `weights` and `sizes` have one item a piece. `entries`, which are flat indices into
    the matrix, and `values` list the pieces one after another.
    """

    blocks: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    entries: np.ndarray
    values: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def norm(self) -> float:
        return float(self.weights @ self.lengths(self.values))

    def lengths(self, values: np.ndarray) -> np.ndarray:
        """Each block's Euclidean norm, for a vector laid out like `entries`."""
        if len(values) == len(self.sizes):
            return np.abs(values)
        return np.sqrt(np.add.reduceat(values * values, self.starts))

    def spread(self, by_block: np.ndarray) -> np.ndarray:
        """One number a block, laid out like `entries`."""
        return by_block if len(by_block) == len(self.entries) else np.repeat(by_block, self.sizes)

    def total(self, shape: tuple[int, int]) -> np.ndarray:
        sums = np.bincount(self.entries, self.values, shape[0] * shape[1])
        return sums.reshape(shape).astype(float, copy=False)

    def pruned(self) -> "Pieces":
        kept = self.lengths(self.values) > 0
        inside = self.spread(kept)
        by_block = self.blocks[kept], self.weights[kept], self.sizes[kept]
        return Pieces(*by_block, self.entries[inside], self.values[inside])


class Blocks(ABC):
    """An atom is zero outside one block, where its norm is 1 over the block's weight."""

    #: Whether blocks overlap, so that W alone does not say what its pieces are.
    overlaps = False
    #: Whether every block is a set of whole rows.
    whole_rows = True

    @abstractmethod
    def scores(self, direction: np.ndarray) -> np.ndarray:
        """For each block, the norm of the direction there over the block's weight."""

    @abstractmethod
    def zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        """Pieces that are zero, for these blocks in increasing order."""

    def oracle(self, direction: np.ndarray) -> Matrix:
        best = self.zeros(np.array([self.scores(direction).argmax()]), direction.shape)
        values = np.ravel(direction)[best.entries]
        length = best.weights[0] * np.linalg.norm(values)
        return replace(best, values=values / (length or 1.0)).total(direction.shape)

    def dual_norm(self, direction: np.ndarray) -> float:
        return float(self.scores(direction).max())

    def pieces(self, W: Matrix, parts: object) -> Pieces:
        """The pieces of an iterate that are not zero."""
        W = dense(W)
        pieces = self.zeros(np.flatnonzero(self.scores(W)), W.shape)
        return replace(pieces, values=W.ravel()[pieces.entries])

    def widen(self, pieces: Pieces, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        """The same matrix, with room for these blocks too."""
        wider = self.zeros(np.union1d(pieces.blocks, blocks), shape)
        wider.values[wider.spread(np.isin(wider.blocks, pieces.blocks))] = pieces.values
        return wider

    def decompose(self, W: Matrix, parts: object) -> Support:
        pieces, K = self.pieces(W, parts), W.shape[1]
        theta = pieces.weights * pieces.lengths(pieces.values)
        # Each row of each piece is a term.
        owner = pieces.spread(np.arange(len(theta)))
        rows, columns = np.divmod(pieces.entries, K)
        keys, term = np.unique(owner * W.shape[0] + rows, return_inverse=True)
        U, V = np.zeros((W.shape[0], len(keys))), np.zeros((K, len(keys)))
        U[rows, term], V[columns, term] = 1, pieces.values / theta[owner]
        if K == 1:
            atoms = Support(U, V, keys // W.shape[0], theta).by_atom((U * V).T).T
            return Support.of_terms(atoms, theta, np.ones((1, len(theta))))
        return Support(U, V, keys // W.shape[0], theta)


def row_entries(rows: np.ndarray, n_columns: int) -> np.ndarray:
    return (rows[:, None] * n_columns + np.arange(n_columns)).ravel()


def row_norms(W: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", W, W))


class Entries(Blocks):
    """Each entry is a block."""

    whole_rows = False

    def scores(self, direction: np.ndarray) -> np.ndarray:
        return np.abs(direction).ravel()

    def zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        count = len(blocks)
        return Pieces(blocks, np.ones(count), np.ones(count, int), blocks, np.zeros(count))


class Rows(Blocks):
    """Each row is a block."""

    def scores(self, direction: np.ndarray) -> np.ndarray:
        return row_norms(direction)

    def zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        count, entries = len(blocks), row_entries(blocks, shape[1])
        sizes = np.full(count, shape[1])
        return Pieces(blocks, np.ones(count), sizes, entries, np.zeros(len(entries)))
