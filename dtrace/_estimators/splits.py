"""From the `cv` parameter to row masks."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.model_selection import GroupKFold, check_cv

from dtrace._data import Rows
from dtrace._data.annotations import check_length, take_columns
from dtrace._data.targets.chance import uniform
from dtrace._data.targets.folds import (
    TEST,
    TRAIN,
    UNUSED,
    Folds,
    ListedFolds,
    StratifiedFolds,
    take_census,
)
from dtrace._data.targets.schema import Schema
from dtrace._estimators.held_out import enough_of
from dtrace._jobs.training import Training

# With fewer distinct rows, as in a designed survey, new rows are likely to be the same ones again.
FEWEST_DISTINCT = 1_000
# Copies in other tasks matter from this share of the rows. Up to this many rows can be listed.
SHARED_ROWS, MOST_LISTED = 0.2, 2_000_000


@dataclass(frozen=True)
class Latest:
    """A `cv` that holds out the latest of `count` equal parts of the rows, given their times."""

    count: int

    def split(self, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Rows of one time stay together, so the cut is the one nearest to that share."""
        values, sizes = np.unique(times, return_counts=True)
        if len(values) < 2:
            raise ValueError(f"no rows are the latest, since all have the time {values[0]}")
        shares = 1 - sizes.cumsum()[:-1] / len(times)
        is_late = times > values[np.abs(shares - 1 / self.count).argmin()]
        return [(np.flatnonzero(~is_late), np.flatnonzero(is_late))]


def make_folds(cv: Any, groups: Any, training: Training) -> Folds:
    engine, schema, n = training.engine, training.plan.schema, training.dataset.n_rows
    if isinstance(cv, Latest):
        return _listed(cv.split(groups), training)
    if cv is not None and not isinstance(cv, Integral):
        splits = check_cv(cv).split(np.empty((n, 0)), _gather("y", training), groups)
        return _listed(list(splits), training)
    count, rows = int(5 if cv is None else cv), int(training.plan.survey.rows.sum())
    if not 2 <= count <= rows:
        raise ValueError(f"cv must be from 2 to the number of rows, n_samples={rows}, not {cv}")
    if groups is not None:
        return _listed(_whole_groups(count, groups, training), training)
    census = engine.map_reduce_targets(partial(take_census, schema), operator.add, name="folds")
    return StratifiedFolds.deal(count, training.seed, schema, census)


def enough_listed(folds: ListedFolds, training: Training) -> ListedFolds:
    """The first folds, and the share of their test rows, that a choice needs.

    The other test rows are not trained on, since they may be of a tested group or later in time.
    """
    plan, size = training.plan, np.count_nonzero(folds.table == TEST) / folds.count
    alike = StratifiedFolds(
        max(round(plan.survey.rows.sum() / size), 1), training.seed, plan.schema, {}
    )
    needed = enough_of(alike, plan.survey)
    table = folds.table[:, : needed.count].copy()
    chance = uniform(np.arange(len(table)), training.seed + 1)
    table[(table == TEST) & (chance[:, None] > needed.tested)] = UNUSED
    return ListedFolds(table)


def _whole_groups(count: int, groups: Any, training: Training) -> list[Any]:
    """Folds of about equal size, from the groups that have any weight."""
    groups, n = take_columns(None, {"groups": groups})[1]["groups"], training.dataset.n_rows
    check_length(groups.shape, "groups", n)
    has_weights = training.dataset._has_weights
    rows = np.flatnonzero(_gather("weight", training)) if has_weights else np.arange(n)
    names, codes = np.unique(groups[rows], return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"no group can be held out, since all rows are of the group {names[0]}")
    splits = GroupKFold(min(count, len(names))).split(codes, groups=codes)
    return [(rows[train], rows[test]) for train, test in splits]


def _listed(splits: list[Any], training: Training) -> ListedFolds:
    n, task = training.dataset.n_rows, None
    if training.plan.schema.tasks is not None:
        task = _gather("task", training)
    if not splits:
        raise ValueError("cv gave no splits")
    table = np.zeros((n, len(splits)), np.int8)
    for number, (train, test) in enumerate(splits):
        train, test = np.arange(n)[train], np.arange(n)[test]
        table[train, number], table[test, number] = TRAIN, TEST
        if not len(train) or not len(test):
            raise ValueError(f"split {number} of cv has no training rows or no test rows")
        if np.count_nonzero(table[:, number]) != len(train) + len(test):
            raise ValueError(
                f"split {number} of cv uses a row twice; each must be trained or tested on once"
            )
        if task is not None and set(task[train]).isdisjoint(task[test]):
            raise ValueError(
                f"split {number} of cv tests only on tasks that it does not train on, where every "
                "alpha scores the same; split the rows within each task, as cv=5 does"
            )
    return ListedFolds(table)


def keeping_copies_together(folds: StratifiedFolds, training: Training) -> ListedFolds | None:
    """Folds that hold out all copies of a row of X at once, if tasks often share rows.

    Otherwise a compound would be tested in one assay after training on it in a similar one, which
    flatters any penalty that ties tasks together.
    """
    dataset = training.dataset
    if folds.schema.tasks is None or not FEWEST_DISTINCT <= dataset.n_rows <= MOST_LISTED:
        return None
    direction = np.random.default_rng(0).standard_normal(dataset.n_features)
    mapper = partial(_fingerprints, folds.schema, direction)
    prints, task = map(
        np.concatenate, zip(*training.engine.map_rows(mapper, name="copies"), strict=True)
    )
    training.meter.passes += 1
    _, first, copy_of = np.unique(prints, return_index=True, return_inverse=True)
    if len(first) < FEWEST_DISTINCT or np.mean(task != task[first][copy_of]) < SHARED_ROWS:
        return None
    fold = (np.random.default_rng(folds.seed).permutation(len(first)) % folds.count)[copy_of]
    return ListedFolds(
        np.where(fold[:, None] == np.arange(folds.count), TEST, TRAIN).astype(np.int8)
    )


def _fingerprints(
    schema: Schema, direction: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """A number that equal rows share, and each row's task. BLAS may round equal rows unequally."""
    X, ignored = rows.X, None if rows.weight is None else rows.weight == 0
    prints = X @ direction if scipy.sparse.issparse(X) else (X * direction).sum(axis=1)
    return prints, schema.task_codes(rows, ignored)


def _gather(member: str, training: Training) -> np.ndarray:
    lister = partial(_list_member, member)
    chunks = training.engine.map_reduce_targets(lister, operator.add, name="targets")
    return np.concatenate([values for _, values in sorted(chunks, key=operator.itemgetter(0))])


def _list_member(member: str, chunks: Iterable[Rows]) -> list[tuple[int, Any]]:
    return [(rows.start, getattr(rows, member)) for rows in chunks]
