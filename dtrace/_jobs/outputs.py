"""How much each output of a regression varies."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from dtrace._data import Rows
from dtrace._engine import Engine
from dtrace._models import metrics


def output_spreads(engine: Engine) -> np.ndarray:
    """The weighted sums of squares about the means. It reads y once."""
    return engine.map_reduce_targets(_sum_spreads, metrics.add, name="check")["spread"]


def _sum_spreads(chunks: Iterable[Rows]) -> metrics.Sums:
    return reduce(metrics.add, map(_spreads, chunks), {})


def _spreads(rows: Rows) -> metrics.Sums:
    y = rows.y.astype(float).reshape(rows.count, -1)
    if rows.offset is not None:
        y -= rows.offset.reshape(rows.count, -1)
    weight = metrics.weights(rows)
    is_measured = ~np.isnan(y) & (weight > 0)[:, None]
    y[~is_measured] = 0
    measured, total = weight @ is_measured, weight @ y
    y -= total / np.where(measured > 0, measured, 1)
    y *= is_measured
    return {"measured": measured, "total": total, "spread": weight @ np.square(y, out=y)}
