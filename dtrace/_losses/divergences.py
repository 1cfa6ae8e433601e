"""How far a loss rises above its tangent, estimated from a few entries of each row's scores.

For a row's loss f, its scores s and a change c of them, the Bregman divergence is

    f(s + c) - f(s) - <f'(s), c>.

It does not depend on the targets. Near c = 0 it is half the Hessian's quadratic form, and far out
it grows only as the loss does, so a model built on it also holds for rows that a step moves a lot.

Entries lie row after row, and row i has those from `starts[i]` to `starts[i + 1]`; none is empty.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.special

from dtrace._losses.limits import HIGHEST_SCORE


class Drawn(NamedTuple):
    """Entries that were drawn at random: their `scores`, and the `chances` that they had.

    `weights` has one item a row, and already allows for the chance that the row had.
    """

    starts: np.ndarray
    scores: np.ndarray
    chances: np.ndarray
    weights: np.ndarray

    def for_entries(self, by_row: np.ndarray) -> np.ndarray:
        return np.repeat(by_row, np.diff(self.starts))

    @property
    def entry_weights(self) -> np.ndarray:
        return self.for_entries(self.weights) / self.chances


class Divergence(Protocol):
    def __call__(self, change: np.ndarray, loops: Any) -> float:
        """The weighted sum over the rows. `change` is overwritten with the derivatives in it."""

    def hessian(self, slopes: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        """Entries a and q such that a row's weighted Hessian is diag(a) - q q'.

        It is taken where the derivatives are `slopes`, and so by default at c = 0.
        """


@dataclass(frozen=True)
class SquaredDivergence:
    weights: np.ndarray

    def __call__(self, change: np.ndarray, loops: Any) -> float:
        value = float(self.weights @ np.square(change, dtype=float)) / 2
        change *= self.weights
        return value

    def hessian(self, slopes: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        return self.weights, np.zeros_like(self.weights)


@dataclass(frozen=True)
class PoissonDivergence:
    """`means` are the entries' own, times their weights."""

    means: np.ndarray

    def __call__(self, change: np.ndarray, loops: Any) -> float:
        rises, slopes = exp_less_tangent(change, HIGHEST_SCORE)
        np.multiply(self.means, slopes, out=change)
        return float(self.means @ rises)

    def hessian(self, slopes: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(self.means + slopes, 0), np.zeros_like(self.means)


def exp_less_tangent(u: np.ndarray, most: Any) -> tuple[np.ndarray, np.ndarray]:
    """exp(u) - 1 - u and its slope, which stops growing at u = `most`."""
    within = np.minimum(u, most)
    slopes = np.expm1(within)
    return slopes - within + slopes * (u - within), slopes


@dataclass(frozen=True)
class _LogNormalisers(ABC):
    """The divergence of a weighted sum of log normalisers, at the scores `levels`."""

    levels: np.ndarray
    weights: np.ndarray

    def __call__(self, change: np.ndarray, loops: Any) -> float:
        at_zero, tangent = self._at_zero
        linear = float(np.einsum("i,i", tangent, change, dtype=float))
        value = self._potential(change, loops)
        change -= tangent
        return value - at_zero - linear

    def _weighted_means(self, slopes: Any) -> np.ndarray:
        return np.maximum(self._at_zero[1] + slopes, 0)

    @cached_property
    def _at_zero(self) -> tuple[float, np.ndarray]:
        tangent = np.zeros_like(self.levels)
        return self._potential(tangent, None), tangent

    @abstractmethod
    def _potential(self, change: np.ndarray, loops: Any) -> float:
        """The sum, whose derivatives replace `change`."""


@dataclass(frozen=True)
class SoftmaxDivergence(_LogNormalisers):
    """Each row has one softmax, and one weight."""

    starts: np.ndarray

    def hessian(self, slopes: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        means = self._weighted_means(slopes)
        return means, means / np.repeat(np.sqrt(self.weights), np.diff(self.starts))

    def _potential(self, change: np.ndarray, loops: Any) -> float:
        if loops:
            return loops.softmax_normalisers(self.starts, self.levels, self.weights, change)
        scores = np.add(self.levels, change, dtype=float)
        firsts, counts = self.starts[:-1], np.diff(self.starts)
        top = np.maximum.reduceat(scores, firsts)
        odds = np.exp(scores - np.repeat(top, counts))
        totals = np.add.reduceat(odds, firsts)
        change[:] = odds * np.repeat(self.weights / totals, counts)
        return float(self.weights @ (top + np.log(totals)))


class SigmoidDivergence(_LogNormalisers):
    """Each entry has a binary logistic loss, and a weight."""

    def hessian(self, slopes: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        means = self._weighted_means(slopes)
        return means * np.maximum(1 - means / self.weights, 0), np.zeros_like(means)

    def _potential(self, change: np.ndarray, loops: Any) -> float:
        if loops:
            return loops.sigmoid_normalisers(self.levels, self.weights, change)
        scores = np.add(self.levels, change, dtype=float)
        change[:] = self.weights * scipy.special.expit(scores)
        return float(self.weights @ np.logaddexp(0, scores))
