"""The rows as the free coefficients see them: a few columns Z, and all else as fixed scores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dtrace._losses import Loss
from dtrace._losses.base import ratio
from dtrace._risks.passes.blocks import Block, OwnColumns, SharedColumns
from dtrace._risks.passes.kernels import Coefficients
from dtrace._risks.passes.rowwise import add_gradient, products_of
from dtrace._risks.passes.sweeps import add

# A probability near 1 is rounded, and so is its variance. This share of the mean outweighs that.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class FreeColumns:
    """Z is the stored `features` less their `centre`, after a column of ones for an `intercept`."""

    features: np.ndarray
    centre: np.ndarray
    intercept: bool

    @classmethod
    def of_sample(cls, features: np.ndarray, X: Any, intercept: bool) -> "FreeColumns":
        """About a median, an outlier cannot make its feature look collinear with the intercept."""
        if not (intercept and len(features) and X.shape[0]):
            return cls(features, np.zeros(len(features)), intercept)
        Z = X[:, features].toarray() if scipy.sparse.issparse(X) else X[:, features]
        return cls(features, np.median(Z.astype(float), axis=0), intercept)

    @property
    def count(self) -> int:
        return len(self.features) + self.intercept

    def of(self, block: Block) -> np.ndarray:
        X = block.rows.X
        if scipy.sparse.issparse(X):
            Z = np.zeros((X.shape[0], len(self.features)))
            _, own, local = np.intersect1d(self.features, block.features, True, True)
            Z[:, own] = X[:, local].toarray()
        else:
            Z = X[:, self.features]
        ones = np.ones((len(Z), int(self.intercept)))
        return np.hstack([ones, Z - self.centre])[block.feature_rows]


class ThinRows(NamedTuple):
    """`value` is the loss at the `scores`. The `means` are theirs, unless they have been tilted."""

    loss: Loss
    Z: np.ndarray
    columns: SharedColumns | OwnColumns
    y: np.ndarray
    weight: np.ndarray
    scores: np.ndarray
    means: np.ndarray
    value: float
    #: The `_pairs` of Z, which make quick work of one-hot columns.
    pairs: Any = None

    def moved(self, step: np.ndarray) -> "ThinRows":
        return self._at(self.scores + self.columns.scores(self.Z, step))

    def tilted(self, step: np.ndarray) -> "ThinRows":
        return self._replace(means=self.loss.tilted(self.means, self.columns.scores(self.Z, step)))

    def with_pairs(self) -> "ThinRows":
        is_shared = isinstance(self.columns, SharedColumns)
        return self._replace(pairs=_pairs(self.Z)) if is_shared else self

    def loss_sum(self, K: int) -> float:
        return self.value

    def gradient(self, K: int) -> np.ndarray:
        return self._transposed(self.Z, self.residuals, K)

    def slopes(self, K: int) -> list[Any]:
        """The loss, its gradient, and the blocks of its Hessian that lie within a column of W."""
        variances = self.loss.variance(self.means) + self._floor
        if self.pairs is not None:
            blocks: Any = self._transposed(self.pairs, variances, K)
        else:
            blocks = [self._transposed(self.Z, variances * z[:, None], K) for z in self.Z.T]
        m = self.Z.shape[1]
        return [self.value, self.gradient(K), np.reshape(blocks, (m, m, K)).T]

    def hessian_product(self, K: int, step: np.ndarray) -> np.ndarray:
        change = self.columns.scores(self.Z, step)
        image = self.loss.hessian_product(self.means, change) + self._floor * change
        return self._transposed(self.Z, image, K)

    @property
    def residuals(self) -> np.ndarray:
        residuals = self.means.copy(order="K")
        self.loss.subtract_targets(residuals, self.y)
        return residuals

    @property
    def _floor(self) -> Any:
        return LEAST_VARIANCE * self.means if self.loss.bounded else 0.0

    def _at(self, scores: np.ndarray) -> "ThinRows":
        means = scores.copy(order="K")
        value = self.loss.evaluate(means, self.y, self.weight).value
        return self._replace(scores=scores, means=means, value=value)

    def _transposed(self, Z: Any, values: np.ndarray, K: int) -> np.ndarray:
        total = np.zeros((Z.shape[1], K))
        self.columns.add_product(total, Z, values * self.weight[:, None])
        return total


def _pairs(Z: np.ndarray) -> Any:
    """Each row's outer product with itself, flattened, if those are no larger than Z."""
    (n, m), A = Z.shape, scipy.sparse.csr_array(Z)
    counts = np.diff(A.indptr)
    if m < 2 or counts @ counts.astype(float) > Z.size:
        return None
    B = A[np.repeat(np.arange(n), counts)]
    values, columns = (np.repeat(each, np.diff(B.indptr)) for each in (A.data, m * A.indices))
    return scipy.sparse.csr_array(
        (values * B.data, columns + B.indices, B.indptr[A.indptr]), (n, m * m)
    )


#: A method of `ThinRows`, and the step in the free coefficients to call it with.
Change = tuple[Callable[[ThinRows, np.ndarray], ThinRows], np.ndarray]


@dataclass(frozen=True)
class Recipe:
    """How blocks become thin: by their scores at a `point`, and then by some `changes`."""

    loss: Loss
    free: FreeColumns
    point: Coefficients
    changes: tuple[Change, ...] = ()

    def then(self, change: Change) -> "Recipe":
        return replace(self, changes=(*self.changes, change))

    def thin(self, blocks: Iterable[Block]) -> tuple[ThinRows, ...]:
        """Rows to keep, and use many times."""
        return tuple(self._changed(self._unchanged(block)).with_pairs() for block in blocks)

    def total(self, summand: Callable[[ThinRows], Any], blocks: Iterable[Block]) -> Any:
        return reduce(add, (summand(self._changed(self._unchanged(block))) for block in blocks))

    def sum_dual(self, wide: bool, blocks: Iterable[Block]) -> list[Any]:
        """[X'R, R'1, Z'R] of the means, and their chi-squared distance from the point's own."""
        loss, (W, b) = self.loss, self.point
        sums: list[Any] = [np.zeros(() if wide else W.shape), np.zeros(len(b)), 0.0, 0.0]
        for block in blocks:
            own = self._unchanged(block)
            rows = self._changed(own)
            R = rows.residuals * rows.weight[:, None]
            if not wide:
                add_gradient(loss, block, sums[0], R.astype(b.dtype))
            block.columns.add_sums(sums[1], R, np.ones(len(R)))
            sums[2] += rows.gradient(len(b))
            units = own.means if loss.couples_columns else loss.variance(own.means)
            sums[3] += (rows.weight @ ratio((rows.means - own.means) ** 2, units)).sum()
        return sums

    def residuals(self, block: Block) -> np.ndarray:
        return self._changed(self._unchanged(block)).residuals

    def _unchanged(self, block: Block) -> ThinRows:
        (W, b), columns, rows = self.point, block.columns, block.rows
        scores = products_of(self.loss, block, W).astype(float) + b[columns.index]
        if isinstance(columns, OwnColumns):  # Z has a row for each example, as X may not.
            columns = OwnColumns(columns.index, columns.used, columns.local)
        blank = ThinRows(self.loss, self.free.of(block), columns, rows.y, rows.weight, b, b, 0.0)
        return blank._at(block.add_offset(scores))

    def _changed(self, rows: ThinRows) -> ThinRows:
        for method, step in self.changes:
            rows = method(rows, step)
        return rows
