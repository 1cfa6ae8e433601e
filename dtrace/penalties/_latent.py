"""The norm of Jacob, Obozinski and Vert, "Group lasso with overlap and graph lasso"."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, Self

import numpy as np
import scipy.sparse

from dtrace._linalg import Matrix, dense
from dtrace.penalties._blocks import Blocks, Pieces, row_entries, row_norms
from dtrace.penalties._settings import positive_integer
from dtrace.penalties._sparse import BlockPenalty
from dtrace.penalties._support import Support


class LatentGroup(BlockPenalty):
    """Selects a union of groups of features. Groups may overlap.

    Omega(W) is the least sum of weights[g] * |Z_g| over matrices Z_g that add up to W, where Z_g is
    zero outside the rows in group g and |.| is the Frobenius norm.

    Parameters
    ----------
    groups : list of lists of int
        Features by position, from 0. Every feature must be in a group.
    weights : list of float, optional
        One positive number a group. The default is 1.
    """

    def __init__(self, groups: Iterable[Iterable[int]], weights: Any = None) -> None:
        if not np.iterable(groups) or isinstance(groups, str | dict):
            raise TypeError(f"groups must be a list of lists of feature positions, not {groups!r}")
        self.groups = [_checked_group(number, group) for number, group in enumerate(groups)]
        if not self.groups:
            raise ValueError("groups is empty")
        self._weights = _checked_weights(weights, len(self.groups))
        self.weights = None if weights is None else self._weights.tolist()
        rows = np.concatenate([sorted(group) for group in self.groups])
        offsets = np.cumsum([0, *map(len, self.groups)])
        self._members = scipy.sparse.csr_array((np.ones(len(rows)), rows, offsets))

    @classmethod
    def chain(cls, n_features: int, length: int) -> Self:
        """Every run of `length` neighbouring features, so that selected features come in runs."""
        n_features = positive_integer("n_features", n_features)
        if positive_integer("length", length) > n_features:
            raise ValueError(f"length={length} exceeds n_features={n_features}")
        return cls(range(first, first + length) for first in range(n_features - length + 1))

    @classmethod
    def weak_hierarchy(cls, n_main: int) -> Self:
        """An interaction comes with at least one of its two main effects.

        The features are the `n_main` main effects and then their products, in the order of
        scikit-learn's `PolynomialFeatures(interaction_only=True, include_bias=False)`.
        A group's weight is the square root of its size.
        """
        pairs = _interactions(n_main)
        return cls._hierarchy(n_main, [[main, term] for term, pair in pairs for main in pair])

    @classmethod
    def strong_hierarchy(cls, n_main: int) -> Self:
        """An interaction comes with both of its main effects. Otherwise as `weak_hierarchy`."""
        return cls._hierarchy(n_main, [[*pair, term] for term, pair in _interactions(n_main)])

    @classmethod
    def _hierarchy(cls, n_main: int, coupled: list[list[int]]) -> Self:
        groups = [[main] for main in range(n_main)] + coupled
        return cls(groups, np.sqrt([len(group) for group in groups]))

    def __repr__(self) -> str:
        if self._members.nnz <= 20:
            return super().__repr__()
        count, features = self._members.shape
        return f"{type(self).__name__}(<{count:,} groups of {features:,} features>)"

    def _check(self, shape: tuple[int, int]) -> None:
        if (needed := self._members.shape[1]) > shape[0]:
            raise ValueError(
                f"LatentGroup's groups name feature {needed - 1}, but X has {shape[0]} features, "
                "numbered from 0"
            )
        if len(missing := np.setdiff1d(np.arange(shape[0]), self._members.indices)):
            listed = ", ".join(map(str, missing[:5])) + (", ..." if len(missing) > 5 else "")
            raise ValueError(
                f"LatentGroup leaves features in no group ({listed}), so they could only be zero; "
                "give each a group of its own, or drop it from X"
            )

    @property
    def _blocks(self) -> Blocks:
        return _Groups(self._members, self._weights)


class _Groups(Blocks):
    """`members` has a row for each group, with ones at its features."""

    overlaps = True

    def __init__(self, members: scipy.sparse.csr_array, weights: np.ndarray) -> None:
        self._members, self._weights = members, weights

    def scores(self, direction: np.ndarray) -> np.ndarray:
        return np.sqrt(self._members @ row_norms(direction) ** 2) / self._weights

    def zeros(self, blocks: np.ndarray, shape: tuple[int, int]) -> Pieces:
        offsets = self._members.indptr.astype(int)
        counts = offsets[blocks + 1] - offsets[blocks]
        places = np.repeat(offsets[blocks + 1] - np.cumsum(counts), counts)
        rows = self._members.indices[places + np.arange(len(places))].astype(int)
        entries = row_entries(rows, shape[1])
        sizes = counts * shape[1]
        return Pieces(blocks, self._weights[blocks], sizes, entries, np.zeros(len(entries)))

    def pieces(self, W: Matrix, parts: object) -> Pieces:
        if isinstance(parts, Pieces):
            return parts
        homes: dict[int, np.ndarray] = {}
        for number in range(len(parts)) if isinstance(parts, Support) else ():
            assert isinstance(parts, Support)
            atom = dense(parts.atom(number)) * parts.theta[number]
            # The atom belongs to the lightest group that has all of its rows.
            used = atom.any(axis=1)
            group = np.where(self._members @ used == used.sum(), self._weights, np.inf).argmin()
            rows = self._members.indices[slice(*self._members.indptr[group : group + 2])]
            homes[int(group)] = homes.get(int(group), 0) + atom[rows].ravel()
        pieces = self.zeros(np.array(sorted(homes), int), W.shape)
        pieces.values[:] = np.concatenate([np.zeros(0), *(homes[group] for group in sorted(homes))])
        return pieces.pruned()


def _interactions(n_main: int) -> list[tuple[int, tuple[int, int]]]:
    """Each product's position among the features, and its two main effects."""
    pairs = combinations(range(positive_integer("n_main", n_main)), 2)
    return list(enumerate(pairs, start=n_main))


def _checked_group(number: int, group: Any) -> list[int]:
    members = list(group) if np.iterable(group) else None
    if members is None or not all(
        isinstance(each, int | np.integer) and not isinstance(each, bool) for each in members
    ):
        raise TypeError(f"groups[{number}] must be a list of feature positions, not {group!r}")
    if not members:
        raise ValueError(f"groups[{number}] is empty")
    if min(members) < 0:
        raise ValueError(f"groups[{number}] has the negative position {min(members)}")
    if len(set(members)) < len(members):
        raise ValueError(f"groups[{number}] names a feature twice")
    return [int(each) for each in members]


def _checked_weights(weights: Any, count: int) -> np.ndarray:
    try:
        found = np.ones(count) if weights is None else np.array(weights, float)
    except (TypeError, ValueError):
        raise TypeError(f"weights must be a list of numbers, not {weights!r}") from None
    if found.shape != (count,):
        raise ValueError(f"weights must have one number for each of the {count} groups")
    if not (np.isfinite(found) & (found > 0)).all():
        raise ValueError("weights must be positive and finite")
    return found
