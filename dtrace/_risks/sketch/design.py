"""Which entries a sketch keeps. The draw depends on a row and its number, and not on chunks.

The Hessian is a sum over rows i and columns k, and a sum is best sampled by each term's leverage.
Under a Kronecker approximation of the Hessian, that is about

    (the row's distance from the centre)  x  |residual of the entry|  x  (the column's factor).

That factor rises as the column's curvature falls.

A logistic residual is never below its entry's curvature, and stays large where the model is
confidently wrong, which is where a step will find curvature.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.targets.chance import uniform
from dtrace._losses import Loss
from dtrace._losses.base import ratio
from dtrace._losses.divergences import Drawn
from dtrace._losses.limits import LOWEST_SCORE
from dtrace._risks.frame import Columns
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.rowwise import product_loops
from dtrace._risks.sketch.entries import Entries, first_columns, starts_of

# Factors beyond this would overflow float32, and make every entry certain already.
LARGEST_FACTOR = 1e36


@dataclass(frozen=True)
class Design:
    """An item's chance is its importance times its rate, or 1.

    `spread` is that of the features in a typical row. The loss's curvature in a feature does not
    matter below the variance `floor`. The next step may move a typical score by `step_length`.
    """

    spread: Columns
    floor: Any
    column_factors: np.ndarray
    step_length: float
    seed: int
    row_rate: float = 0.0
    entry_rate: float = 0.0

    @property
    def centre(self) -> np.ndarray:
        return self.spread.mean

    def around(self, spread: Columns) -> "Design":
        return replace(self, spread=spread)

    def leverages(self, loss: Loss, X: Any, features: Any) -> np.ndarray:
        """1 plus each row's squared distance from the centre, scaled to be about 1 on average."""
        centre, precision, loops = self.centre, self._precision, product_loops(loss)
        if scipy.sparse.issparse(X):
            # Each stored value adds precision x (x - 2 centre) to the distance of an empty row.
            own, twice = precision[features], 2 * centre[features]
            if loops:
                added = loops.sparse_distances(X.data, X.indices, X.indptr, twice, own)
            else:
                added = X.astype(float).power(2) @ own - X @ (own * twice)
            distances = np.maximum(added + self._empty_row, 0)
        elif loops:
            distances = loops.distances(X, centre, precision)
        else:
            distances = (X - centre) ** 2 @ precision
        return np.minimum((1 + distances) / self._typical, LARGEST_FACTOR)

    @cached_property
    def _precision(self) -> np.ndarray:
        variance = self.spread.variance + self.floor
        return ratio(np.ones_like(variance), variance)

    @cached_property
    def _empty_row(self) -> float:
        return float(self._precision @ self.centre**2)

    @cached_property
    def _typical(self) -> float:
        return float(1 + self._precision @ self.spread.variance)

    def row_factors(self, loss: Loss, block: Block, sizes: np.ndarray) -> np.ndarray:
        """An entry's importance is its row's factor times `sizes`, which this weights."""
        factors = self.leverages(loss, block.rows.X, block.features)
        if not loss.quadratic:
            # A step moves a row's scores in proportion to the root of its leverage, and so can
            # multiply the probabilities of a large row by far more than those of the others.
            further = self.step_length * np.maximum(np.sqrt(factors) - 1, 0)
            factors *= np.exp(np.minimum(further, -LOWEST_SCORE))
        sizes *= self.column_factors[block.columns.index].astype(sizes.dtype, copy=False)
        return factors

    def draw(
        self, loss: Loss, block: Block, products: np.ndarray, b: np.ndarray, sizes: np.ndarray
    ) -> Entries:
        """Rows by their total importance, and then entries within each. `sizes` is spoilt."""
        factors = self.row_factors(loss, block, sizes)
        row_chances = np.minimum(self.row_rate * factors * row_sums(sizes), 1)
        luck = uniform(block.rows.index, self.seed)
        rows = np.flatnonzero(luck < row_chances)
        row_chances = row_chances[rows]

        factors = np.minimum(self.entry_rate * factors[rows] / row_chances, LARGEST_FACTOR)
        chances = np.ascontiguousarray(sizes[rows])
        with np.errstate(over="ignore"):
            chances *= factors[:, None].astype(chances.dtype)
        np.minimum(chances, 1, out=chances)
        # A row's own class matters whatever its residual, since all the others compete with it.
        if loss.couples_columns:
            y = block.rows.y[rows]
            chances[np.arange(len(rows)), y if y.ndim == 1 else y.argmax(axis=1)] = 1
        places = _systematic_sample(loss, chances, luck[rows] / row_chances)

        member, local = np.divmod(places, chances.shape[1])
        columns = (local + first_columns(block, rows[member])).astype(np.int32)
        counts = np.bincount(member, minlength=len(rows))
        used = counts > 0
        drawn = Drawn(
            starts_of(counts[used]),
            block.add_offset(products)[rows[member], local] + b[columns],
            chances.ravel()[places],
            (block.rows.weight[rows] / row_chances)[used],
        )
        return Entries(rows[used], columns, drawn)


def sizes_of(loss: Loss, block: Block, R: np.ndarray) -> np.ndarray:
    """Replace the weighted residuals with bounds on the curvature of their entries."""
    return loss.curvature_bounds(R, block.rows.y, block.rows.weight)


def row_sums(matrix: np.ndarray) -> np.ndarray:
    return matrix @ np.ones(matrix.shape[1], matrix.dtype)


def _systematic_sample(loss: Loss, chances: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Flat places, each with its chance. A row gets its expected number of them, to within one."""
    if loops := product_loops(loss):
        return loops.systematic_sample(chances, phases)
    passed = np.floor(np.cumsum(chances, axis=1, dtype=float) + phases[:, None])
    return np.flatnonzero(np.diff(passed, axis=1, prepend=0))
