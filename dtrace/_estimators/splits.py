"""From the `cv` parameter to row masks."""

import operator
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.model_selection import check_cv

from dtrace._data import Rows
from dtrace._data.targets.folds import TEST, TRAIN, Folds, ListedFolds, StratifiedFolds, take_census
from dtrace._data.targets.schema import Schema
from dtrace._jobs.training import Training

# With fewer distinct rows, as in a designed survey, new rows are likely to be the same ones again.
FEWEST_DISTINCT = 1_000
# Copies in other tasks matter from this share of the rows. Up to this many rows can be listed.
SHARED_ROWS, MOST_LISTED = 0.2, 2_000_000


def make_folds(cv: Any, groups: Any, training: Training) -> Folds:
    engine, schema, n = training.engine, training.plan.schema, training.dataset.n_rows
    if cv is None or isinstance(cv, Integral):
        count, rows = int(5 if cv is None else cv), int(training.plan.survey.rows.sum())
        if not 2 <= count <= rows:
            raise ValueError(f"cv must be from 2 to the number of rows, n_samples={rows}, not {cv}")
        if groups is not None:
            raise ValueError("groups needs a splitter that uses them, such as cv=GroupKFold()")
        census = engine.map_reduce_targets(partial(take_census, schema), operator.add, name="folds")
        return StratifiedFolds.deal(count, training.seed, schema, census)

    chunks = engine.map_reduce_targets(_list_targets, operator.add, name="targets")
    _, targets, tasks = zip(*sorted(chunks, key=operator.itemgetter(0)), strict=True)
    y, task = np.concatenate(targets), None if schema.tasks is None else np.concatenate(tasks)
    splits = list(check_cv(cv).split(np.empty((n, 0)), y, groups))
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


def _list_targets(chunks: Iterable[Rows]) -> list[tuple[int, Any, Any]]:
    return [(rows.start, rows.y, rows.task) for rows in chunks]
