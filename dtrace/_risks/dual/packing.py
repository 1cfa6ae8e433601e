"""All the rows that one process keeps, laid out so that a sweep can visit them in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._risks.frame import Frame
from dtrace._risks.passes.blocks import Block

#: `start` and `count` find a sparse row's values, and `start` is a dense row's address. The example
#: scores `width` columns from `column` on, and its dual variables are in the row `place`.
#: `squares` and `along_mean` are a sparse row's products with itself and with the mean.
EXAMPLE = np.dtype(
    [
        ("start", np.int64),
        ("place", np.int64),
        ("count", np.int32),
        ("column", np.int32),
        ("width", np.int32),
        ("weight", np.float32),
        ("squares", np.float32),
        ("along_mean", np.float32),
        ("divergence", np.float32),
        ("conjugate", np.float32),
    ]
)
# Dense rows are gathered this many at a time, a multiple of every batch.
GATHERED_ROWS = 192


class DenseRows:
    """The rows stay where they are. Each visit centres and scales a copy."""

    def __init__(self, blocks: Sequence[Block], frame: Frame) -> None:
        self._arrays = [np.ascontiguousarray(block.rows.X) for block in blocks]
        self.examples, dtype = _examples(blocks), self._arrays[0].dtype
        self.examples["start"] = np.concatenate(
            [X.ctypes.data + X.shape[1] * X.itemsize * np.arange(len(X)) for X in self._arrays]
        )
        self.stored = len(self.examples) * len(frame.mean)
        copies = (X for X, block in zip(self._arrays, blocks, strict=True) if X is not block.rows.X)
        self.nbytes = self.examples.nbytes + sum(X.nbytes for X in copies)
        self._like = np.ones(1, np.int16 if dtype == np.float16 else dtype)
        precision = np.float64 if dtype == np.float64 else np.float32
        factor = frame.unscale(np.ones((len(frame.mean), 1)))[:, 0]
        self._mean, self._factor = frame.mean.astype(precision), factor.astype(precision)

    def sweep(self, loops: Any, link: Any, examples: np.ndarray, *state: Any) -> None:
        means, model, row, rate, bias = state
        X = np.empty((GATHERED_ROWS, len(model.W)), np.float32)
        for first in range(0, len(examples), GATHERED_ROWS):
            some = examples[first : first + GATHERED_ROWS]
            loops.gather(some["start"].copy(), self._like, self._mean, self._factor, X)
            loops.sweep_dense(link, some, X, means, model, row, rate, bias, _batch(model.W))


class SparseRows:
    """One copy of the rows, scaled. With tasks, dense rows are kept so too."""

    def __init__(self, blocks: Sequence[Block], frame: Frame) -> None:
        factor = frame.unscale(np.ones((len(frame.mean), 1)))[:, 0]
        mean, pieces, stored = frame.mean * factor, [], 0
        self.examples = examples = _examples(blocks)
        for block in blocks:
            X = scipy.sparse.csr_array(block.widened().rows.X)
            indices = np.arange(len(mean), dtype=np.int32)[block.features].take(X.indices)
            values = X.data if frame.scale is None else X.data * factor.take(indices)
            pieces.append((values.astype(np.float32, copy=False), indices))
            own, examples = examples[: len(block.rows)], examples[len(block.rows) :]
            rows = block.feature_rows
            own["start"], own["count"] = stored + X.indptr[rows], np.diff(X.indptr)[rows]
            stored += X.nnz
        self._values, self._indices = map(np.concatenate, zip(*pieces, strict=True))
        self._mean, self.stored = mean.astype(np.float32), int(self.examples["count"].sum())
        self.nbytes = self.examples.nbytes + self._values.nbytes + self._indices.nbytes

    def measure(self, loops: Any) -> None:
        loops.measure_sparse(self.examples, self._values, self._indices, self._mean)

    def sweep(self, loops: Any, link: Any, examples: np.ndarray, *state: Any) -> None:
        means, model, row, rate, bias = state
        mean, pulls = self._mean, np.zeros_like(model.b)
        rows = examples, self._values, self._indices
        at_zero = model.b - mean @ model.base if model.base.size else model.b
        moving = model._replace(b=at_zero, shift=model.shift - mean @ model.W)
        centred_bias = bias + float(mean @ mean)
        loops.sweep_sparse(link, *rows, means, moving, pulls, row, rate, centred_bias)
        loops.subtract_outer(model.W, mean, pulls)
        model.shift[:] += bias * pulls


def pack(loops: Any, blocks: Sequence[Block], frame: Frame, K: int) -> DenseRows | SparseRows:
    is_plain = all(b.columns.width == K and b.rows.X.shape[0] == len(b.rows) for b in blocks)
    if is_plain and not scipy.sparse.issparse(blocks[0].rows.X):
        return DenseRows(blocks, frame)
    rows = SparseRows(blocks, frame)
    rows.measure(loops)
    return rows


def _examples(blocks: Sequence[Block]) -> np.ndarray:
    sizes = [len(block.rows) for block in blocks]
    examples = np.zeros(sum(sizes), EXAMPLE)
    examples["place"] = np.arange(len(examples))
    for block, own in zip(blocks, np.split(examples, np.cumsum(sizes)[:-1]), strict=True):
        index = block.columns.index
        own["column"] = index.start if isinstance(index, slice) else index[:, 0]
        own["width"], own["weight"] = block.columns.width, block.rows.weight
    return examples


def _batch(W: np.ndarray) -> int:
    """A larger batch reads W less often, and spends more on its Gram matrix."""
    return 32 if len(W) < 300 else 64 if W.size < 10**6 else GATHERED_ROWS
