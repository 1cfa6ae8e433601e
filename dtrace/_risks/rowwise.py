"""What happens to each row between the two products X W and X'R.

Each function overwrites the products with the weighted R, and adds R's columns to `sums`. NumPy
takes a dozen sweeps over a block for that, and a loss's compiled loops, where they apply, one.
"""

from typing import Any

import numpy as np

from dtrace._losses import Loss, LossSums, logistic
from dtrace._risks.blocks import Block, SharedColumns


def residuals(
    loss: Loss,
    block: Block,
    products: np.ndarray,
    b: np.ndarray,
    sums: np.ndarray,
    variances: np.ndarray | None = None,
) -> LossSums:
    """R = P - Y. The diagonals of the rows' Hessians are added to `variances`."""
    rows, index = block.rows, block.columns.index
    if loops := loops_for(loss, block, products):
        found = np.zeros((2, products.shape[1]), np.float32)
        y, weight = rows.y.astype(np.intp), rows.weight.astype(np.float32)
        losses = loops.residuals(products, b[index].copy(), y, weight, *found)
        sums[index] += found[0]
        if variances is not None:
            variances[index] += found[1]
        return logistic.loss_sums(losses, rows.weight)

    products += b[index]
    loss_sums = loss.evaluate(products, rows.y, rows.weight)
    if variances is not None:
        weight = rows.weight.astype(products.dtype)
        block.columns.add_sums(variances, loss.variance(products), weight)
    loss.subtract_targets(products, rows.y)
    weigh(block, products, sums)
    return loss_sums


def hessian_products(
    loss: Loss,
    block: Block,
    products: np.ndarray,
    b: np.ndarray,
    sums: np.ndarray,
    means: np.ndarray,
) -> float:
    """R = H s for each row's scores s, and its Hessian H at `means`. Returns the sum of s'H s."""
    index = block.columns.index
    if loops := loops_for(loss, block, products, means):
        found, weight = np.zeros(products.shape[1], np.float32), block.rows.weight
        squares = loops.hessian_products(
            products, b[index].copy(), means, weight.astype(np.float32), found
        )
        sums[index] += found
        return squares

    scores = products + b[index]
    products[:] = weigh(block, loss.hessian_product(means, scores), sums)
    return np.einsum("ij,ij->i", products, scores).sum(dtype=float)


def weigh(block: Block, R: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Multiply R by the rows' weights, in place, and add its columns to `sums`."""
    if block.rows.weighted:
        R *= block.rows.weight.astype(R.dtype)[:, None]
    block.columns.add_sums(sums, R, np.ones(len(R), R.dtype))
    return R


def loops_for(loss: Loss, block: Block, *matrices: np.ndarray) -> Any:
    """The loss's compiled loops, if it has any and they take these matrices of this block."""
    plain = all(each.dtype == np.float32 and each.flags.c_contiguous for each in matrices)
    return loss.loops if plain and isinstance(block.columns, SharedColumns) else None
