"""Sums over a sketch that describe its Hessian, from which the preconditioner is built.

A row's Hessian in its scores is diag(a) - q q'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.targets.chance import uniform
from dtrace._data.widening import widened
from dtrace._losses import Loss
from dtrace._risks.passes.blocks import Block
from dtrace._risks.sketch.design import Design
from dtrace._risks.sketch.entries import Entries, Parts, Products

# A row of this leverage makes L-BFGS slow.
OUTLYING = 30.0
# A row of this leverage counts half in the covariance, and a larger one next to nothing. It is
# stiff in one direction of W, where the covariance would make a whole feature so. Heavy tails stay
# below it: without them, steps in their features would be too long.
WILD = 3_000.0


def count_outliers(loss: Loss, design: Design, parts: Parts) -> int:
    leverages = (_leverages(loss, design, block, entries.rows) for block, entries in parts)
    return sum(int(np.count_nonzero(each > OUTLYING)) for each in leverages)


@dataclass(frozen=True)
class Weighting:
    """Sums over the rows of a sketch, each weighted by its Hessian's trace.

    The `bulk` is the rows that the sketch left out, for which the drawn ones stand. It has no
    outliers, however much of the variance they are, since those are certain to be drawn.
    """

    loss: Loss
    design: Design
    dtype: type
    bulk: bool

    def sum_by_column(self, K: int, order: Any, coupled: bool, parts: Parts) -> list[Any]:
        """[X'V, V'1, Q'Q], where V holds the Hessians' diagonals. Q'Q is 0 unless `coupled`."""
        sums: np.ndarray = np.zeros((len(self.design.centre), K), self.dtype, order)
        totals, outer = np.zeros(K), np.zeros((K, K) * coupled)
        for block, entries in parts:
            shares = entries.drawn.for_entries(self._shares(block, entries.rows))
            diagonal, coupling = entries.divergence(self.loss).hessian()
            variances = (shares * _variances(entries, diagonal, coupling)).astype(self.dtype)
            Products(self.loss, block, entries).add_gradient(sums, variances)
            totals += np.bincount(entries.columns, variances, K)
            if coupled:
                Q = entries.as_matrix((np.sqrt(shares) * coupling).astype(self.dtype), K)
                outer += Q.T @ Q
        return [sums, totals, outer]

    def sum_hessians(self, D: np.ndarray, shift: np.ndarray, parts: Parts) -> np.ndarray:
        """The whole Hessian where the scores have changed by X D + shift, with every row in full.

        It is in the coefficients of z = x - centre and then the intercept, row after row.
        """
        d, K = D.shape
        total, each = np.zeros((d + 1, K, d + 1, K)), np.arange(K)
        for block, entries in parts:
            divergence = entries.divergence(self.loss)
            slopes = Products(self.loss, block, entries).scores(D, shift)
            divergence(slopes, self.loss.loops)
            A, Q = (entries.as_matrix(part, K) for part in divergence.hessian(slopes))
            Z = np.ones((len(A), d + 1))
            Z[:, :d] = self._centred(block, widened(block.rows.X[entries.rows]), float)
            total[:, each, :, each] += (Z.T * A.T[:, None]) @ Z
            if self.loss.couples_columns:
                spread = (Z[:, :, None] * Q[:, None]).reshape(len(Z), -1)
                total -= (spread.T @ spread).reshape(total.shape)
        return total.reshape((d + 1) * K, -1)

    def sum_moments(self, parts: Parts) -> np.ndarray:
        """The sums of 1, z and z^2 for z = x less the design's centre, as three rows."""
        centre, dtype = self.design.centre, self.dtype
        total = np.zeros((3, len(centre)))
        for block, _, X, weights in self._rows(parts):
            total[0] += weights.sum()
            if scipy.sparse.issparse(X):
                sums, squares = np.zeros((2, len(centre)))
                sums[block.features] = weights @ X
                squares[block.features] = weights @ X.astype(float).power(2)
                total[1] += sums - weights.sum() * centre
                total[2] += squares - centre * (2 * sums - weights.sum() * centre)
            else:
                X = X.astype(dtype, copy=False) - centre.astype(dtype)
                total[1] += weights.astype(dtype) @ X
                total[2] += weights.astype(dtype) @ np.square(X, out=X)
        return total

    def sum_outer_products(self, share: float, parts: Parts) -> list[Any]:
        """The sums of 1, z and z z' over a `share` of the rows."""
        dtype, d = self.dtype, len(self.design.centre)
        weight, first = 0.0, np.zeros(d)
        outer: np.ndarray = np.zeros((d, d), dtype)
        waiting: list[np.ndarray] = []
        for block, entries, X, weights in self._rows(parts):
            luck = uniform(block.rows.index[entries.rows], ~self.design.seed)
            X, weights = X[np.flatnonzero(luck < share)], weights[luck < share].astype(dtype)
            Z = self._centred(block, X, dtype)
            weight, first = weight + weights.sum(), first + weights @ Z
            waiting.append(Z * np.sqrt(weights[:, None]))
            # A product of fewer rows than columns spends its time on writing the result.
            if sum(map(len, waiting)) >= d:
                outer += _gram(waiting)
        return [weight, first, outer + _gram(waiting) if waiting else outer]

    def sum_products(self, vectors: np.ndarray, parts: Parts) -> list[Any]:
        """The sums of 1 and of z z' `vectors`."""
        weight, total, sums = 0.0, np.zeros(vectors.shape), np.zeros(vectors.shape[1])
        shift = self.design.centre @ vectors
        for block, _, X, weights in self._rows(parts):
            images = (X @ vectors[block.features] - shift) * weights[:, None]
            total[block.features] += X.T @ images
            weight, sums = weight + weights.sum(), sums + images.sum(axis=0)
        return [weight, total - np.outer(self.design.centre, sums)]

    def _rows(self, parts: Parts) -> Iterator[tuple[Block, Entries, Any, np.ndarray]]:
        for block, entries in parts:
            X = widened(block.rows.X[entries.rows])
            diagonal, coupling = entries.divergence(self.loss).hessian()
            variances = _variances(entries, diagonal, coupling)
            weights = np.add.reduceat(variances, entries.drawn.starts[:-1])
            if self.bulk:
                weights *= np.maximum(
                    1 - block.rows.weight[entries.rows] / entries.drawn.weights, 0
                )
            yield block, entries, X, weights * self._shares(block, entries.rows)

    def _shares(self, block: Block, rows: np.ndarray) -> np.ndarray:
        """How much each of these rows counts."""
        if self.loss.quadratic:
            return np.ones(len(rows))
        return 1 / (1 + (_leverages(self.loss, self.design, block, rows) / WILD) ** 2)

    def _centred(self, block: Block, X: Any, dtype: type) -> np.ndarray:
        Z = np.zeros((X.shape[0], len(self.design.centre)), dtype)
        Z[:, block.features] = X.toarray() if scipy.sparse.issparse(X) else X
        Z -= self.design.centre.astype(dtype)
        return Z


def _variances(entries: Entries, diagonal: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """A class drawn with the chance c stands for 1 / c classes, each with c of its probability."""
    return np.maximum(diagonal - entries.drawn.chances * coupling**2, 0)


def _leverages(loss: Loss, design: Design, block: Block, rows: np.ndarray) -> np.ndarray:
    return design.leverages(loss, widened(block.rows.X[rows]), block.features)


def _gram(pieces: list[np.ndarray]) -> np.ndarray:
    """Z'Z for the rows in the list, which is emptied."""
    Z = np.concatenate(pieces)
    pieces.clear()
    return Z.T @ Z
