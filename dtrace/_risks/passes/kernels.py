"""The sums that workers compute. Blocks work in the precision of W, and add up in float64.

Coefficients here are raw: they apply to the features as stored. Sums are not yet divided by the
total weight.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dtrace._linalg import LowRank, Matrix
from dtrace._losses import Loss, LossSums, Repair
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.rowwise import residuals, weigh

Coefficients = tuple[Matrix, np.ndarray]
# The least room for a block's cached projections, so that small problems always have some.
PROJECTION_BYTES = 2**20


def sum_gradients(
    loss: Loss,
    order: Any,
    points: list[Coefficients],
    probes: list[Coefficients],
    blocks: Iterable[Block],
) -> list[Any]:
    """[loss_sums, X'R, R'1, curvature] for each point, and the value for each probe.

    With `order` None, X'R is too large, and the sum of R times the scores stands in for it.
    """
    sums = [
        [np.zeros(4), np.zeros(W.shape if order else (), order=order), *np.zeros((2, len(b)))]
        for W, b in points
    ]
    values = np.zeros(len(probes))
    for block in blocks:
        for (W, b), (loss_sums, G, g, h) in zip(points, sums, strict=True):
            R = block.products(W)
            kept = None if order else R.copy(order="K")
            loss_sums += residuals(loss, block, R, b, g, h)
            if kept is None:
                block.add_gradient(G, R)
            else:
                G += np.einsum("ij,ij->i", R, kept).sum(dtype=float)
        for probe, (W, b) in enumerate(probes):
            values[probe] += residuals(loss, block, block.products(W), b, np.zeros(len(b))).value
    return [sums, values]


def sum_factor_gradients(
    loss: Loss, W: LowRank, b: np.ndarray, blocks: Iterable[Block]
) -> list[Any]:
    """[value, X'R B, R'X A, R'1] for W = A B', in time proportional to its width."""
    value = 0.0
    left, right, g = np.zeros(W.left.shape), np.zeros(W.right.shape), np.zeros(len(b))
    for block in blocks:
        projected = block.project(W.left)
        R = block.products(W, projected)
        value += residuals(loss, block, R, b, g).value
        block.add_left_gradient(left, R, W.right)
        block.add_right_gradient(right, R, projected)
    return [value, left, right, g]


def sum_restricted_gradients(
    loss: Loss,
    support: str,
    atoms: LowRank,
    theta: np.ndarray,
    b: np.ndarray,
    blocks: Iterable[Block],
) -> list[Any]:
    """[value, diag(U'X'R V), R'1] for W = U diag(theta) V', from projections X U kept by name."""
    W = LowRank(atoms.left, atoms.right * theta)
    value, slopes, g = 0.0, np.zeros(len(theta)), np.zeros(len(b))
    for block in blocks:
        name, projected = block.scratch.get("projections", (None, None))
        if name != support:
            projected = block.project(W.left)
            if projected.nbytes <= max(block.rows.nbytes, PROJECTION_BYTES):
                block.scratch["projections"] = support, projected
        R = block.products(W, projected)
        value += residuals(loss, block, R, b, g).value
        slopes += np.einsum("ij,ij->j", projected, block.columns.mix(R, atoms.right))
    return [value, slopes, g]


def sum_gradient_products(
    loss: Loss,
    point: Coefficients,
    repair: Repair | Callable[[Block], np.ndarray] | None,
    vectors: np.ndarray,
    transposed: bool,
    blocks: Iterable[Block],
) -> list[Any]:
    """[X'R V or R'X U, R'1]: the gradient times a block of vectors, without the gradient.

    In place of a repair of the residuals, there may be a function that gives others.
    """
    W, b = point
    product = np.zeros((W.shape[1 if transposed else 0], vectors.shape[1]))
    g = np.zeros(len(b))
    for block in blocks:
        if callable(repair):
            R = weigh(block, repair(block).astype(b.dtype), g)
        else:
            residuals(loss, block, R := block.products(W), b, g)
        if isinstance(repair, Repair):
            if repair.scale is not None:
                change = R * (repair.scale[block.columns.index] - 1)
                block.columns.add_sums(g, change, np.ones(len(R)))
                R += change
            R += weigh(block, _repairs(loss, block, repair, R.dtype), g)
        if transposed:
            block.add_right_gradient(product, R, block.project(vectors))
        else:
            block.add_left_gradient(product, R, vectors)
    return [product, g]


def sum_curvatures(
    loss: Loss, step: Coefficients, point: Coefficients, blocks: Iterable[Block]
) -> float:
    """The sum of s'H s, for the change s that the step makes in the scores, and H at the point."""
    total = 0.0
    for block in blocks:
        change = block.products(step[0]) + step[1][block.columns.index]
        images = loss.hessian_product(loss.predict(block.scores(*point)), change)
        total += float(block.rows.weight @ np.einsum("ij,ij->i", change, images))
    return total


def mean_loss_sums(sums: np.ndarray, weight: float) -> LossSums:
    return LossSums(*(sums / weight).tolist())


def _repairs(loss: Loss, block: Block, repair: Repair, dtype: Any) -> np.ndarray:
    index = block.columns.index
    taken = np.zeros((len(block.rows), block.columns.width), dtype)
    loss.subtract_targets(taken, block.rows.y)
    taken *= repair.take[index]
    return taken - taken.sum(axis=1, keepdims=True) * repair.give[index] + repair.shift[index]
