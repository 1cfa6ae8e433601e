"""What happens to each row between the two products X W and X'R.

`residuals` overwrites the products with the weighted R, and adds R's columns to `sums`. NumPy
takes a dozen sweeps over a block for that, and a loss's compiled loops, where they apply, one.
"""

from typing import Any

import numpy as np
import scipy.sparse

from dtrace._linalg import LowRank, Matrix
from dtrace._losses import Loss, LossSums
from dtrace._losses.compiling import load_loops
from dtrace._risks.passes.blocks import Block, SharedColumns


def products_of(loss: Loss, block: Block, W: Matrix) -> np.ndarray:
    """X W, as `Block.products`. A loop reads W where it lies, and SciPy would copy its rows."""
    if isinstance(W, LowRank) or not (loops := _sparse_loops(loss, block, W)):
        return block.products(W)
    products = np.zeros((len(block.rows), W.shape[1]), W.dtype)
    loops.whole_products(sparse_arrays(block), W, products)
    return products


def add_gradient(loss: Loss, block: Block, G: np.ndarray, R: np.ndarray) -> None:
    """G += X'R, as `Block.add_gradient`."""
    if loops := _sparse_loops(loss, block, G):
        loops.whole_gradient(sparse_arrays(block), G, np.ascontiguousarray(R))
    else:
        block.add_gradient(G, R)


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
    block.add_offset(products)
    if loops_for(loss, block, products):
        totals = np.zeros((2, products.shape[1]), np.float32)
        if fused := loss.fused_residuals(products, b[index].copy(), rows.y, rows.weight, totals):
            sums[index] += totals[0]
            if variances is not None:
                variances[index] += totals[1]
            return fused

    products += b[index]
    loss_sums = loss.evaluate(products, rows.y, rows.weight)
    if variances is not None:
        weight = rows.weight.astype(products.dtype)
        block.columns.add_sums(variances, loss.variance(products), weight)
    loss.subtract_targets(products, rows.y)
    weigh(block, products, sums)
    return loss_sums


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


def product_loops(loss: Loss) -> Any:
    """The compiled products with X, if the loss has its own loops."""
    return loss.loops and load_loops("dtrace._risks.passes.loops")


def sparse_arrays(block: Block) -> tuple[np.ndarray, ...]:
    X = block.rows.X
    return X.data, X.indices, X.indptr, block.features


def _sparse_loops(loss: Loss, block: Block, like: np.ndarray) -> Any:
    """The compiled products, for sparse rows that use all columns of a matrix stored by rows."""
    whole = isinstance(block.columns, SharedColumns) and block.columns.width == like.shape[1]
    plain = whole and like.flags.c_contiguous and scipy.sparse.issparse(block.rows.X)
    return plain and product_loops(loss)
