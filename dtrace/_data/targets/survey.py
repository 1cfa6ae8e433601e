"""Finding the classes and tasks of a data set from its targets alone, chunk by chunk."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dtrace._data.rows import Rows, as_vector
from dtrace._data.targets.schema import Kind, Schema

MAX_CLASSES = 1_000_000
# Beyond this many rows, labels that hardly ever repeat are an id column given by mistake.
ID_ROWS, ID_SHARE = 1_000, 0.9


@dataclass(frozen=True)
class Survey:
    """Each pair of task and class that has weight, with its rows and their total weight.

    `task` and `label` are positions in the sorted `tasks` and `classes`. Data without tasks, or
    without classes, has a single one.
    """

    tasks: np.ndarray
    classes: np.ndarray
    task: np.ndarray
    label: np.ndarray
    rows: np.ndarray
    weight: np.ndarray

    def schema(self, kind: Kind, shape: tuple[int, ...], tasks: bool, own_labels: bool) -> Schema:
        if not len(self.weight):
            raise ValueError("sample_weight is zero for every row: there is nothing to fit")
        found = self.tasks if tasks else None
        if kind != "classes":
            return Schema(kind, shape[0] if shape else 1, tasks=found, vector=not shape)

        count = len(self.classes)
        if count == 1:
            raise ValueError(
                f"y has only one class, {self.classes.tolist()[0]!r}: a classifier needs at least 2"
            )
        pairs = self.task * count + self.label if own_labels and tasks else None
        return Schema(kind, count, self.classes, found, pairs)

    def refuse_identifiers(self) -> None:
        count, rows = len(self.classes), int(self.rows.sum())
        if rows > ID_ROWS and count > ID_SHARE * rows:
            raise ValueError(
                f"y has {count:,} different labels in {rows:,} rows, so it looks like an id or a "
                "continuous column, not classes; check the target, or fit a regression. If classes "
                "do have one row each, set allow_singletons=True (--allow-singletons in a command)"
            )


def survey(kind: Kind, chunks: Iterable[Rows]) -> Survey:
    return reduce(merge, (_survey_chunk(kind, rows) for rows in chunks))


def merge(a: Survey, b: Survey) -> Survey:
    return _count(
        np.concatenate([a.tasks[a.task], b.tasks[b.task]]),
        np.concatenate([a.classes[a.label], b.classes[b.label]]),
        np.concatenate([a.rows, b.rows]),
        np.concatenate([a.weight, b.weight]),
    )


def _survey_chunk(kind: Kind, rows: Rows) -> Survey:
    assert rows.y is not None
    none = np.zeros(rows.count, np.int8)
    weight = np.ones(rows.count) if rows.weight is None else rows.weight
    task = none if rows.task is None else rows.task
    label = as_vector(rows.y) if kind == "classes" else none
    kept = weight > 0
    return _count(task[kept], label[kept], np.ones(kept.sum()), weight[kept])


def _count(task: np.ndarray, label: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> Survey:
    (tasks, task), (classes, label) = _unique(task, "task"), _unique(label, "y")
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"y has more than {MAX_CLASSES:,} different labels, the limit; "
            "is it an id or a continuous column?"
        )
    pairs, pair = np.unique(task * len(classes) + label, return_inverse=True)
    task, label = np.divmod(pairs, max(len(classes), 1))
    return Survey(tasks, classes, task, label, np.bincount(pair, rows), np.bincount(pair, weight))


def _unique(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        return np.unique(values, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"{name} mixes types that cannot be sorted: {error}") from None
