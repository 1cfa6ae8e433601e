"""A weighted set of atoms, each held as a few rank-one terms so that workers can project on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import LowRank, Matrix, as_low_rank


@dataclass(frozen=True)
class Support:
    """W = the sum over terms j of theta[owner[j]] * U[:, j] V[:, j]'. `owner` never decreases."""

    U: np.ndarray
    V: np.ndarray
    owner: np.ndarray
    theta: np.ndarray

    @classmethod
    def of_terms(cls, U: np.ndarray, theta: np.ndarray, V: np.ndarray) -> "Support":
        """Atoms of one term each."""
        return cls(U, V, np.arange(len(theta)), theta)

    @classmethod
    def of_atoms(
        cls, atoms: Sequence[Matrix], theta: np.ndarray, shape: tuple[int, int]
    ) -> "Support":
        factors = [as_low_rank(atom) for atom in atoms]
        return cls(
            np.hstack([np.zeros((shape[0], 0)), *(atom.left for atom in factors)]),
            np.hstack([np.zeros((shape[1], 0)), *(atom.right for atom in factors)]),
            np.repeat(np.arange(len(factors)), [atom.width for atom in factors]),
            theta,
        )

    @property
    def terms(self) -> LowRank:
        return LowRank(self.U, self.V)

    @property
    def W(self) -> LowRank:
        return LowRank(self.U * self.theta[self.owner], self.V)

    def __len__(self) -> int:
        return len(self.theta)

    def __add__(self, other: "Support") -> "Support":
        return Support(
            np.hstack([self.U, other.U]),
            np.hstack([self.V, other.V]),
            np.append(self.owner, other.owner + len(self)),
            np.append(self.theta, other.theta),
        )

    def atom(self, number: int) -> LowRank:
        terms = slice(*np.searchsorted(self.owner, [number, number + 1]))
        return LowRank(self.U[:, terms], self.V[:, terms])

    def plus(self, atom: LowRank, weight: float) -> "Support":
        """The support with more weight on an atom, which may be in it already."""
        if atom.width == 1:
            same = (atom.left == self.U).all(axis=0) & (atom.right == self.V).all(axis=0)
            same &= np.bincount(self.owner)[self.owner] == 1
            if same.any():
                index = np.arange(len(self))
                return replace(self, theta=self.theta + weight * (index == self.owner[same][0]))
        return self + Support(atom.left, atom.right, np.zeros(atom.width, int), np.array([weight]))

    def select(self, numbers: np.ndarray) -> "Support":
        """These atoms, in this order."""
        place = np.full(len(self), -1)
        place[numbers] = np.arange(len(numbers))
        owner = place[self.owner]
        terms = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
        return Support(self.U[:, terms], self.V[:, terms], owner[terms], self.theta[numbers])

    def pruned(self) -> "Support":
        return self if (self.theta > 0).all() else self.select(np.flatnonzero(self.theta > 0))

    def by_atom(self, by_term: np.ndarray) -> np.ndarray:
        """Sum along the first axis over each atom's terms."""
        if np.array_equal(self.owner, np.arange(len(self))):
            return by_term
        sums = np.zeros((len(self), *by_term.shape[1:]))
        owners, starts = np.unique(self.owner, return_index=True)
        sums[owners] = np.add.reduceat(by_term, starts)
        return sums

    def slopes(self, G: np.ndarray) -> np.ndarray:
        """The derivative of phi in each weight."""
        return self.by_atom(np.einsum("ij,ij->j", self.U, G @ self.V))
