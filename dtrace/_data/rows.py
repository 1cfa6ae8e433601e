"""The unit that every source of data hands to the layers above."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.widening import widened


@dataclass(frozen=True)
class Form:
    """What a reader of `Rows` can take besides finite floats and dense, complete targets.

    With `narrow_features`, dense float16, int8 and uint8 features keep their type, and booleans
    are uint8. With `sparse_targets`, a sparse y is a canonical `csr_array`. With
    `missing_targets`, a numeric y has NaN where it was not measured.
    """

    narrow_features: bool = False
    sparse_targets: bool = False
    missing_targets: bool = False


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a data set. The arrays may be the user's own: never write to them.

    `X` is a C-ordered array or a canonical `scipy.sparse.csr_array`, float32 or float64, and None
    where only the targets were asked for. `y` is a dense vector or matrix and `task` a vector, both
    in the user's own labels. `weight` is float64. `offset`, which is added to the scores, is a
    dense vector or matrix of finite floats. A reader may ask for another `Form`.
    """

    start: int
    count: int
    X: Any
    y: Any = None
    weight: np.ndarray | None = None
    task: np.ndarray | None = None
    offset: np.ndarray | None = None

    def widened(self) -> "Rows":
        """The same rows with narrow features as float32, and sparse targets dense."""
        X = None if self.X is None else widened(self.X)
        y = self.y.toarray() if sparse.issparse(self.y) else self.y
        return self if X is self.X and y is self.y else replace(self, X=X, y=y)

    def select(self, which: slice | np.ndarray) -> "Rows":
        """Some of the rows. After a slice, `start` still numbers them in their data set."""
        arrays = [None if array is None else array[which] for array in self._arrays()]
        if isinstance(which, slice):
            kept = range(self.count)[which]
            return Rows(self.start + kept.start, len(kept), *arrays)
        return Rows(self.start, len(which), *arrays)

    @staticmethod
    def join(chunks: "Sequence[Rows]") -> "Rows":
        """Consecutive chunks as one."""
        members = zip(*(rows._arrays() for rows in chunks), strict=True)
        arrays = [None if blocks[0] is None else stack(blocks) for blocks in members]
        return Rows(chunks[0].start, sum(rows.count for rows in chunks), *arrays)

    def _arrays(self) -> tuple[Any, ...]:
        return self.X, self.y, self.weight, self.task, self.offset


def as_vector(y: Any) -> np.ndarray:
    """Return a vector, or a matrix of one column, as a dense vector."""
    return (y.toarray() if sparse.issparse(y) else y).ravel()


def stack(blocks: Sequence[Any]) -> Any:
    """Join arrays, or CSR arrays, along their rows."""
    if sparse.issparse(blocks[0]):
        return sparse.vstack(blocks, format="csr")
    return np.concatenate(blocks)


def bytes_of(block: Any) -> int:
    """Return the size of an array or a CSR array."""
    if sparse.issparse(block):
        return block.data.nbytes + block.indices.nbytes + block.indptr.nbytes
    return block.nbytes
