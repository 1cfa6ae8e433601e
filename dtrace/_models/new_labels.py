"""Test rows whose labels are not quite those of the model, matched to them by name."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.schema import Schema
from dtrace._models import metrics


@dataclass(frozen=True)
class LabelMatch:
    """`columns` has the model's column for each of the `names` of y, or -1 if it has none."""

    names: np.ndarray
    columns: np.ndarray
    width: int

    def known(self, rows: Rows) -> Rows:
        """The rows with the model's labels. One that y has no column for applies to no row."""
        (given, measured), is_known = self._targets(rows), self.columns >= 0
        y = np.zeros((rows.count, self.width), np.float32)
        y[:, self.columns[is_known]] = np.where(measured, given, np.nan)[:, is_known]
        return replace(rows, y=y)

    def new(self, rows: Rows) -> tuple[np.ndarray, Counter[str]]:
        """How many labels each row has that the model lacks, and how many rows have each."""
        is_new = self.columns < 0
        new = self._targets(rows)[0][:, is_new] & (metrics.weights(rows) > 0)[:, None]
        counts = zip(self.names[is_new].tolist(), new.sum(axis=0).tolist(), strict=True)
        return new.sum(axis=1), +Counter(dict(counts))

    def _targets(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return metrics.measured_targets(Schema("labels", len(self.names)), rows)
