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
