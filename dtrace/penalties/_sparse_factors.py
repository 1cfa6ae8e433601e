"""Sums of a few rank-one matrices with sparse factors.

The gauges are those of Vinyes and Obozinski, "Fast column generation for atomic norm
regularization", section 2.1. Their best atom is NP-hard to find, so a local search stands in.
"""

from abc import ABC, abstractmethod

import numpy as np

from dtrace._linalg import LowRank, Matrix, inner, lanczos_pair
from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Atoms, Capabilities
from dtrace.penalties._settings import positive_integer
from dtrace.penalties._support import Support

# Blocks that a search starts from, its rounds, and the atoms that it offers. More of each finds
# better atoms, at a cost in proportion.
STARTS, MOVES, PROPOSALS = 48, 12, 24


class _SparseFactors(Penalty, ABC):
    """A block is a row of indices: k rows of the matrix, and then its columns."""

    exact = False
    k: int

    @abstractmethod
    def _starts(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Left and right vectors, as rows, whose largest entries mark promising blocks."""

    @abstractmethod
    def _blocks(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The block of the largest entries of each pair of vectors."""

    @abstractmethod
    def _leading(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a stack of submatrices, the value and the two factors of the best atom in each."""

    def oracle(self, direction: np.ndarray) -> Matrix:
        return self._propose(direction, None)[0]

    def _capabilities(self) -> Capabilities:
        return Capabilities(dual_bound=self._dual_bound, atoms=Atoms(self.oracle, self._propose))

    def _dual_bound(self, G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        return max(-inner(G, self._propose(-G, parts)[0]), 0.0)

    def _propose(self, direction: np.ndarray, parts: object) -> list[Matrix]:
        """Truncated power steps from many blocks at once, the ones in use among them."""
        left, right = self._starts(direction)
        if isinstance(parts, Support):
            left, right = np.vstack([left, parts.U.T]), np.vstack([right, parts.V.T])
        seen: set[bytes] = set()
        best: list[tuple[float, np.ndarray, np.ndarray]] = []
        for _ in range(MOVES):
            fresh = {block.tobytes(): block for block in self._blocks(left, right)}
            blocks = np.array([block for key, block in fresh.items() if key not in seen])
            if not len(blocks):
                break
            seen |= fresh.keys()
            rows, columns = blocks[:, : self.k], blocks[:, self.k :]
            values, u, v = self._leading(direction[rows[:, :, None], columns[:, None, :]])
            U, V = (np.zeros((len(blocks), side)) for side in direction.shape)
            np.put_along_axis(U, rows, u, axis=1)
            np.put_along_axis(V, columns, v, axis=1)
            best = sorted([*best, *zip(values, U, V, strict=True)], key=lambda each: -each[0])
            del best[PROPOSALS:]
            left, right = V @ direction.T, U @ direction
        return [LowRank(u[:, None], v[:, None]) for _, u, v in best]


class KQTrace(_SparseFactors):
    """Atoms u v' of unit vectors, with at most k features in u and q columns in v.

    The oracle is a heuristic, so results are not certified.
    """

    def __init__(self, k: int, q: int) -> None:
        self.k, self.q = positive_integer("k", k), positive_integer("q", q)

    def _check(self, shape: tuple[int, int]) -> None:
        if self.k > shape[0] or self.q > shape[1]:
            raise ValueError(
                f"{self!r} needs at least k features and q columns, "
                f"but there are {shape[0]} and {shape[1]}"
            )

    def _starts(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = _strongest(direction, self.q), _strongest(direction.T, self.k)
        u, v = lanczos_pair(direction, tol=1e-4)  # Only their largest entries are used.
        return (
            np.vstack([rows @ direction.T, columns, u.T]),
            np.vstack([rows, columns @ direction, v.T]),
        )

    def _blocks(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.hstack([_largest(left, self.k), _largest(right, self.q)])

    def _leading(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        U, values, Vt = np.linalg.svd(squares, full_matrices=False)
        return values[:, 0], U[:, :, 0], Vt[:, 0]


class SparsePCA(_SparseFactors):
    """Atoms u u' for unit vectors u with at most k entries, so W is positive semidefinite.

    It is meant for `dtrace.denoise` on a covariance matrix. The oracle is a heuristic, so results
    are not certified.
    """

    def __init__(self, k: int) -> None:
        self.k = positive_integer("k", k)

    def _check(self, shape: tuple[int, int]) -> None:
        if shape[0] != shape[1]:
            raise ValueError(f"{self!r} needs a square matrix, not {shape[0]} x {shape[1]}")
        if self.k > shape[0]:
            raise ValueError(f"{self!r} needs a matrix with at least k rows, not {shape[0]}")

    def _propose(self, direction: np.ndarray, parts: object) -> list[Matrix]:
        return super()._propose((direction + direction.T) / 2, parts)

    def _starts(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Large negative diagonal entries would draw the search to the wrong end of the spectrum.
        diagonal = direction.diagonal()
        rows = _strongest(direction - np.diag(np.minimum(diagonal, 0)), self.k)
        starts = np.vstack([rows, diagonal - diagonal.min()])
        return starts, starts

    def _blocks(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.tile(_largest(left, self.k), 2)

    def _leading(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(squares)
        return values[:, -1], vectors[:, :, -1], vectors[:, :, -1]


def _largest(vectors: np.ndarray, count: int) -> np.ndarray:
    """The positions, in order, of each row's entries of largest size."""
    return np.sort(np.argpartition(-np.abs(vectors), count - 1, axis=1)[:, :count], axis=1)


def _strongest(matrix: np.ndarray, count: int) -> np.ndarray:
    """The rows of largest norm, once each is cut down to its `count` largest entries."""
    places, cut = _largest(matrix, count), np.zeros(matrix.shape)
    np.put_along_axis(cut, places, np.take_along_axis(matrix, places, axis=1), axis=1)
    return cut[np.argsort(-np.linalg.norm(cut, axis=1))[:STARTS]]
