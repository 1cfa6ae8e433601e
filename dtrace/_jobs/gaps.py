"""Counting the targets that were measured, where NaN stands for one that was not."""

import operator
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from dtrace._data import Dataset
from dtrace._data.targets.folds import Folds
from dtrace._engine import Engine
from dtrace._jobs.planning import Plan
from dtrace._risks.passes.measured import Census, take_census
from dtrace.penalties import Penalty
from dtrace.penalties._inspection import capabilities_of


def count_measured(
    plan: Plan, dataset: Dataset, engine: Engine, penalties: Sequence[Penalty], folds: Folds | None
) -> Census | None:
    """None if every target was measured."""
    if plan.family.couples_columns or not dataset._form.missing_targets:
        return None
    mapper = partial(take_census, plan.schema, folds)
    census = engine.map_reduce_targets(mapper, operator.add, name="measured")
    if not census.gaps:
        return None
    if not census.entries.any():
        raise ValueError("y is NaN wherever a row has weight: there is nothing to fit")
    for penalty in penalties:
        if capabilities_of(penalty).given_covariance:
            raise ValueError(f"{penalty!r} needs every target, and y has missing values")
    totals = census.column_weights.reshape(-1, plan.schema.width).sum(axis=0)
    if len(empty := np.flatnonzero(totals == 0)):
        names = dataset._target_names
        first = empty[0] if names is None else repr(str(names[empty[0]]))
        others = f" and {len(empty) - 1:,} more" if len(empty) > 1 else ""
        message = f"y has no measured value in column {first}{others}, so nothing is learnt of it"
        warnings.warn(message, stacklevel=5)
    return census
