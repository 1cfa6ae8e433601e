"""From the `cv` parameter to row masks."""

import operator
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from dtrace._data import Rows
from dtrace._data.folds import TEST, TRAIN, Folds, ListedFolds, StratifiedFolds, take_census
from dtrace._jobs.training import Training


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


def _list_targets(chunks: Iterable[Rows]) -> list[tuple[int, Any, Any]]:
    return [(rows.start, rows.y, rows.task) for rows in chunks]
