"""Cross-validation splits as row masks, worked out chunk by chunk."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtrace._data.rows import Rows

UNUSED, TRAIN, TEST = 0, 1, 2


class Folds(Protocol):
    @property
    def count(self) -> int:
        """The number of splits."""

    def roles(self, rows: Rows) -> np.ndarray:
        """UNUSED, TRAIN or TEST for each row and split."""


@dataclass(frozen=True)
class ListedFolds:
    """Splits given row by row, as scikit-learn's splitters give them."""

    table: np.ndarray

    @property
    def count(self) -> int:
        return self.table.shape[1]

    def roles(self, rows: Rows) -> np.ndarray:
        return self.table[rows.start : rows.start + rows.count]
