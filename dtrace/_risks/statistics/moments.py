"""First and second moments of the data, added up without losing digits to large offsets."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._losses import Loss
from dtrace._risks.frame import Columns
from dtrace._risks.passes.blocks import Block, OwnColumns, SharedColumns
from dtrace._risks.passes.rowwise import loops_for
from dtrace._risks.statistics.origin import OUTWEIGHS, origin_of, shifted


@dataclass(frozen=True)
class Moments:
    """Weighted sums over rows of z = x - origin.

    `entries` counts the values stored in the `rows`. `total` is the sum of y in each of the K
    columns, and `squares` that of a row's mean y^2 for an unbounded loss. `by_target` is Z'Y and
    `by_task` the sum of z in each task; both are None for a model too wide to hold them.
    `offset_total` sums each column's offsets times y, and `offset_squares` is as in `Prior`.
    """

    origin: np.ndarray
    rows: int
    entries: int
    weight: float
    first: np.ndarray
    second: np.ndarray
    total: np.ndarray
    squares: float
    task_weight: np.ndarray
    by_target: np.ndarray | None
    by_task: np.ndarray | None
    offset_total: np.ndarray
    offset_squares: float

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self.first / self.weight

    @property
    def columns(self) -> Columns:
        variance = self.second / self.weight - (self.first / self.weight) ** 2
        return Columns(self.mean, np.maximum(variance, 0))

    @property
    def target_size(self) -> float:
        """The root mean square of real targets. Their mean stands in where squares underflow."""
        return max(np.sqrt(self.squares / self.weight), np.abs(self.total).max() / self.weight)

    def about(self, origin: np.ndarray) -> "Moments":
        shift = self.origin - origin
        moved = replace(
            self,
            origin=origin,
            first=self.first + self.weight * shift,
            second=self.second + shift * (2 * self.first + self.weight * shift),
        )
        if self.by_target is None or self.by_task is None:
            return moved
        return replace(
            moved,
            by_target=self.by_target + np.outer(shift, self.total),
            by_task=self.by_task + np.outer(shift, self.task_weight),
        )

    def __add__(self, other: "Moments") -> "Moments":
        if other.weight > self.weight:
            return other + self
        theirs = vars(other.about(self.origin))
        sums: dict[str, Any] = {
            name: None if mine is None else mine + theirs[name]
            for name, mine in vars(self).items()
            if name != "origin"
        }
        return replace(self, **sums)


def sum_moments(
    loss: Loss, n_features: int, offsets: np.ndarray, wide: bool, blocks: Iterable[Block]
) -> Moments:
    weight, number = 0.0, 0

    def run_of(block: Block) -> int:
        nonlocal weight, number
        own = block.rows.weight.sum()
        weight, number = weight + own, number + int(own > OUTWEIGHS * weight)
        return number

    runs = (_sum_run(loss, n_features, offsets, wide, run) for _, run in groupby(blocks, run_of))
    return reduce(operator.add, runs)


def _sum_run(
    loss: Loss, n_features: int, offsets: np.ndarray, wide: bool, blocks: Iterable[Block]
) -> Moments:
    """The sums about the origin of the first block."""
    n_columns, n_tasks = int(offsets[-1]), len(offsets) - 1
    origin, count, entries = None, 0, 0
    first, second = np.zeros((2, n_features))
    total, squares = np.zeros(n_columns), 0.0
    offset_total, offset_squares = np.zeros(n_columns), 0.0
    task_weight = np.zeros(n_tasks)
    by_target = None if wide else np.zeros((n_features, n_columns))
    by_task = None if wide else np.zeros((n_features, n_tasks))
    by_class = None

    for block in blocks:
        rows, features, columns = block.rows, block.features, block.columns
        sparse = scipy.sparse.issparse(rows.X)
        feature_weight = block.feature_weight
        if origin is None:
            origin = origin_of(rows.X, feature_weight, features, n_features)
        Y = loss.targets(rows.y, columns.width)
        count, entries = count + len(rows), entries + rows.X.size
        columns.add_sums(total, Y, rows.weight)
        if not loss.bounded:
            squares += float(np.einsum("i,ij,ij", rows.weight, Y, Y)) / Y.shape[1]
        if (offset := block.offset) is not None:
            offset = np.broadcast_to(offset.astype(float), Y.shape)
            columns.add_sums(offset_total, Y * offset, rows.weight)
            spans = np.ptp(offset, axis=1, keepdims=True) if loss.couples_columns else offset
            offset_squares += float(np.einsum("i,ij,ij", rows.weight, spans, spans))
        np.add.at(task_weight, rows.task, rows.weight)
        by_classes = rows.y.ndim == 1 and scipy.sparse.issparse(Y)
        by_classes = by_classes and n_tasks == 1 and not (wide or sparse)
        if by_classes and rows.X.flags.c_contiguous and (loops := loops_for(loss, block)):
            by_class = np.zeros((n_columns, n_features)) if by_class is None else by_class
            y, weight = rows.y.astype(np.intp), rows.weight.astype(float)
            loops.moments(rows.X, origin, y, weight, by_class, second)
            continue

        Z, features = shifted(rows.X, features, origin)
        sums = feature_weight @ Z
        first[features] += sums
        if by_target is not None and by_task is not None:
            columns.add_product(by_target, Z, Y * rows.weight[:, None], features)
            if isinstance(columns, SharedColumns):
                by_task[features, rows.task[0]] += sums
            else:
                are_columns = n_tasks == n_columns
                tasks = columns if are_columns else OwnColumns.of(rows.task[:, None])
                tasks.add_product(by_task, Z, rows.weight[:, None], features)
        Z = Z.power(2) if sparse else np.square(Z, out=Z)
        second[features] += feature_weight @ Z

    assert origin is not None
    if by_class is not None and by_target is not None and by_task is not None:
        by_target += by_class.T
        by_task[:, 0] += by_class.sum(axis=0)
        first += by_class.sum(axis=0)
    return Moments(
        origin,
        count,
        entries,
        float(task_weight.sum()),
        first,
        second,
        total,
        squares,
        task_weight,
        by_target,
        by_task,
        offset_total,
        offset_squares,
    )
