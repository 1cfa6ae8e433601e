"""The sums that workers compute for a sketch. Its entries lie in each block's `scratch`."""

import platform
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dtrace._data.targets.schema import Examples
from dtrace._data.widening import widened
from dtrace._linalg.matrices import aligned_zeros
from dtrace._losses import Loss
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.kernels import Coefficients
from dtrace._risks.passes.rowwise import add_gradient, product_loops, products_of, residuals
from dtrace._risks.sketch.design import Design, sizes_of
from dtrace._risks.sketch.entries import Entries, Parts, Products


class Request(NamedTuple):
    """A sketch to draw at a point. It stays with the blocks under `name`, or else is sent back.

    With `diagonal`, the pass also sums the squares of X times the `sizes_of` the residuals.
    """

    point: Coefficients
    design: Design
    name: str | None
    diagonal: bool


@dataclass(frozen=True)
class Gathered:
    """Rows and their entries on their way to the driver. Adding copies neither."""

    pieces: list[tuple[Examples, Entries]]

    def __add__(self, other: "Gathered") -> "Gathered":
        return Gathered(self.pieces + other.pieces)


def sum_gradients_and_draw(
    loss: Loss, order: Any, request: Request, in_use: set[str], blocks: Iterable[Block]
) -> list[Any]:
    """The sums of `sum_gradients`, the rows and entries drawn, the diagonal, and what is sent."""
    (W, b), design, name, has_diagonal = request
    loss_sums, G, g, h = np.zeros(4), np.zeros(W.shape, order=order), *np.zeros((2, len(b)))
    diagonal = np.zeros(W.shape if has_diagonal else (), b.dtype, order)
    counts, gathered = np.zeros(2, int), Gathered([])
    for block in blocks:
        kept = block.scratch.setdefault("sketches", {})
        for old in kept.keys() - in_use:
            kept.pop(old, None)
        products = products_of(loss, block, W)
        R = products.copy(order="K")
        loss_sums += residuals(loss, block, R, b, g, h)
        add_gradient(loss, block, G, R)
        sizes = sizes_of(loss, block, R)
        if has_diagonal:
            squared = replace(block.rows, X=block.rows.X.power(2))
            add_gradient(loss, replace(block, rows=squared), diagonal, sizes)
        entries = design.draw(loss, block, products, b, sizes)
        counts += len(entries.rows), len(entries.columns)
        if name is not None:
            kept[name] = entries
        elif len(entries.rows):
            gathered.pieces.append((block.examples(entries.rows, len(G)), entries))
    return [[loss_sums, G, g, h], counts, diagonal, gathered]


def sum_divergences(loss: Loss, D: np.ndarray, shift: np.ndarray, parts: Parts) -> list[Any]:
    """[value, X'R, R'1] of the divergence, where the scores change by X D + shift."""
    order = "F" if D.flags.f_contiguous else "C"
    value, G, g = 0.0, aligned_zeros(D.shape, D.dtype, order), np.zeros(len(shift))
    if order == "F":
        D = np.add(G, D, out=aligned_zeros(D.shape, D.dtype, order))
    for block, entries in parts:
        products = Products(loss, block, entries)
        slopes = products.scores(D, shift)
        value += entries.divergence(loss)(slopes, loss.loops)
        products.add_gradient(G, slopes)
        g += np.bincount(entries.columns, slopes, len(g))
    return [value, G, g]


def sum_factor_divergences(
    loss: Loss, A: np.ndarray, B: np.ndarray, b: np.ndarray, parts: Parts
) -> list[Any]:
    """[value, X'R B, R'X A, R'1] of the divergence, where the scores become X A B' + b."""
    value, in_A, in_B, g = 0.0, np.zeros_like(A), np.zeros_like(B), np.zeros(len(b))
    if not (loops := product_loops(loss)):
        raise RuntimeError(
            f"a worker on {platform.node()} cannot use numba, which the driver has and this fit "
            "needs everywhere; install it there, or set NUMBA_DISABLE_JIT=1 for the driver"
        )
    for block, entries in parts:
        X, starts, columns = (
            widened(block.rows.X[entries.rows]),
            entries.drawn.starts,
            entries.columns,
        )
        Z, slopes = X @ A[block.features], b.take(columns)
        pattern = np.arange(len(Z)), starts, columns
        loops.dense_products(Z, *pattern, B, slopes)
        slopes -= entries.drawn.scores
        if block.offset is not None:
            offset = np.broadcast_to(block.offset, (len(block.rows), block.columns.width))
            slopes += offset[entries.places(block)]
        value += entries.divergence(loss)(slopes, loss.loops)
        loops.dense_gradient(Z, *pattern, in_B, slopes)
        in_A[block.features] += X.T @ loops.mixtures(starts, columns, slopes, B)
        g += np.bincount(columns, slopes, len(g))
    return [value, in_A, in_B, g]


def sum_losses(loss: Loss, W: np.ndarray, b: np.ndarray, blocks: Iterable[Block]) -> list[Any]:
    """[value, X'R, R'1] over all entries, with X'R like W."""
    value, G, g = 0.0, np.zeros_like(W), np.zeros(len(b))
    for block in blocks:
        R = products_of(loss, block, W)
        value += residuals(loss, block, R, b, g).value
        add_gradient(loss, block, G, R)
    return [value, G, g]


def draw_again(loss: Loss, request: Request, blocks: Iterable[Block]) -> None:
    """Give blocks the entries that they had. A draw depends only on a row and its number."""
    (W, b), design, name, _ = request
    for block in blocks:
        products = products_of(loss, block, W)
        R = products.copy(order="K")
        residuals(loss, block, R, b, np.zeros(len(b)))
        entries = design.draw(loss, block, products, b, sizes_of(loss, block, R))
        block.scratch.setdefault("sketches", {})[name] = entries


def over_kept(name: str, mapper: Any, mend: Any, blocks: Iterable[Block]) -> list[Any]:
    """The mapper's sum over the sketch of this name, and how many blocks have lost their share.

    `mend`, unless it is None, is first called with a list of each such block.
    """
    lost = 0

    def parts() -> Parts:
        nonlocal lost
        for block in blocks:
            if mend is not None and name not in block.scratch.get("sketches", {}):
                mend([block])
            entries = block.scratch.get("sketches", {}).get(name)
            lost += entries is None
            if entries is not None and len(entries.rows):
                yield block, entries

    return [mapper(parts()), lost]
