"""The unit that every source of data hands to the layers above."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a data set. The arrays may be the user's own: never write to them.

    `X` is a C-ordered array or a canonical `scipy.sparse.csr_array`, float32 or float64, and None
    where only the targets were asked for. `y` is a dense vector or matrix and `task` a vector, both
    in the user's own labels. `weight` is float64.
    """

    start: int
    count: int
    X: Any
    y: np.ndarray | None = None
    weight: np.ndarray | None = None
    task: np.ndarray | None = None

    def select(self, which: slice | np.ndarray) -> "Rows":
        """Some of the rows. After a slice, `start` still numbers them in their data set."""
        X, y, weight, task = (
            None if array is None else array[which]
            for array in (self.X, self.y, self.weight, self.task)
        )
        if isinstance(which, slice):
            kept = range(self.count)[which]
            return Rows(self.start + kept.start, len(kept), X, y, weight, task)
        return Rows(self.start, len(which), X, y, weight, task)
