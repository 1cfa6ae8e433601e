"""How the user's labels and tasks map to the columns of W."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse

from dtrace._data.containers.names import check_offset_order, near_matches
from dtrace._data.errors import DataError
from dtrace._data.rows import Rows, as_vector, bytes_of, stack

#: The form of the answers, which several families may share: one class a row, a 0/1 column a
#: label, or numbers.
Kind = Literal["classes", "labels", "numbers"]


@dataclass(frozen=True)
class Examples:
    """Rows ready for arithmetic: y and task are codes, and every row has a weight.

    `index` numbers the rows in their data set. `roles` has a column for each cross-validation
    split. `weighted` is False if all weights are known to be 1. X and a matrix y keep the `Form`
    in which they were read, so either may be a CSR array. `offset` is as `Schema.encode_offset`
    gives it.
    """

    X: Any
    y: Any
    task: np.ndarray
    weight: np.ndarray
    index: np.ndarray
    roles: np.ndarray
    weighted: bool
    offset: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: slice | np.ndarray) -> "Examples":
        arrays = {name: array[which] for name, array in self._arrays().items()}
        return Examples(**arrays, weighted=self.weighted)

    @property
    def nbytes(self) -> int:
        return sum(map(bytes_of, self._arrays().values()))

    @staticmethod
    def join(parts: "list[Examples]") -> "Examples":
        names = parts[0]._arrays()
        arrays = {name: stack([getattr(part, name) for part in parts]) for name in names}
        return Examples(**arrays, weighted=any(part.weighted for part in parts))

    def _arrays(self) -> dict[str, Any]:
        members = vars(self).items()
        return {name: each for name, each in members if name != "weighted" and each is not None}


@dataclass(frozen=True)
class Schema:
    """The tasks' columns lie side by side, tasks and classes in sorted order.

    `width` is the number of classes, labels or outputs. If each task has its own classes, `pairs`
    holds task code * width + class code for every column. `family` names the model's family; by
    default, it is the one that has the name of the `kind`. If the classes are `soft`, they are the
    columns of y, and a row's class is its likeliest.
    """

    kind: Kind
    width: int
    classes: np.ndarray | None = None
    tasks: np.ndarray | None = None
    pairs: np.ndarray | None = None
    vector: bool = False
    family: str = ""
    soft: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", self.family or self.kind)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first column of each task and, last, the number of columns."""
        starts = np.arange(1 + (1 if self.tasks is None else len(self.tasks))) * self.width
        return starts if self.pairs is None else np.searchsorted(self.pairs, starts)

    @property
    def n_columns(self) -> int:
        return int(self.offsets[-1])

    def matches(self, other: "Schema") -> bool:
        names = (field.name for field in fields(self))
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def task_codes(self, rows: Rows, ignored: np.ndarray | None = None) -> np.ndarray:
        if self.tasks is None:
            return np.zeros(rows.count, np.int32)
        assert rows.task is not None
        return find(self.tasks, rows.task, "task", rows.start, ignored)

    def class_codes(self, rows: Rows, ignored: np.ndarray | None = None) -> np.ndarray:
        assert self.classes is not None and rows.y is not None
        if self.soft:
            return rows.y.argmax(axis=1).astype(np.int32)
        return find(self.classes, as_vector(rows.y), "label", rows.start, ignored)

    def encode(self, rows: Rows) -> tuple[Any, np.ndarray]:
        """y as codes within each row's task, or as a matrix; and the task codes.

        A sparse y stays sparse.
        """
        assert rows.y is not None
        # Labels and tasks that only rows of zero weight have are not part of the model.
        ignored = None if rows.weight is None else rows.weight == 0
        task = self.task_codes(rows, ignored)
        if self.classes is None or self.soft:
            return _as_matrix(rows.y), task
        y = self.class_codes(rows, ignored)
        if self.pairs is not None:
            column = np.searchsorted(self.pairs, task.astype(np.int64) * self.width + y)
            column = np.minimum(column, self.offsets[task + 1] - 1)
            y = (column - self.offsets[task]).astype(np.int32)
        return y, task

    def check_offset(self, shape: tuple[int, ...], names: np.ndarray | None = None) -> None:
        """Refuse offsets of this shape, or with these names of columns, if they do not fit."""
        if shape[1:] not in ((), (1,), (self.width,)):
            column = {"classes": "class", "labels": "label", "numbers": "output"}[self.kind]
            raise DataError(
                f"offset has {shape[1]} columns. It needs one number for each row, or one for "
                f"each row and {column}, of which the model has {self.width}."
            )
        check_offset_order(names, self.classes, "sorted classes")

    def score_offset(self, rows: Rows) -> np.ndarray | None:
        """What to add to the scores: a column for each class, label or output, or one for all.

        With two classes, a single number is added to the log odds of the second.
        """
        if rows.offset is None:
            return None
        self.check_offset(rows.offset.shape)
        offset = rows.offset.reshape(rows.count, -1)
        if self.classes is not None and (self.width, offset.shape[1]) == (2, 1):
            return np.hstack([np.zeros_like(offset), offset])
        return offset

    def encode_offset(self, rows: Rows, task: np.ndarray) -> np.ndarray | None:
        """`score_offset`, with the columns of each row's own task first, given the task codes.

        Rows of no weight get zeros, since their weight would not cancel an overflow.
        """
        if (offset := self.score_offset(rows)) is None:
            return None
        if self.pairs is not None and offset.shape[1] > 1:
            columns = self.offsets[task][:, None] + np.arange(np.diff(self.offsets).max())
            classes = self.pairs.take(columns, mode="clip") % self.width
            is_own = columns < self.offsets[task + 1][:, None]
            offset = np.take_along_axis(offset, classes, axis=1) * is_own
        if rows.weight is not None and not rows.weight.all():
            offset = offset * (rows.weight > 0)[:, None]
        return offset


def _as_matrix(y: Any) -> Any:
    y = y if scipy.sparse.issparse(y) else y.reshape(len(y), -1)
    return y if y.dtype.kind in "biuf" else y.astype(float)


def find(
    known: np.ndarray, values: np.ndarray, what: str, start: int, ignored: np.ndarray | None = None
) -> np.ndarray:
    """The position of each value in the sorted `known`; the `ignored` rows may have any value."""
    try:
        codes = np.minimum(np.searchsorted(known, values), len(known) - 1)
        unknown = known[codes] != values
    except TypeError:  # Text where training had numbers, or the reverse.
        codes, unknown = np.zeros(len(values), int), np.ones(len(values), bool)
    if ignored is not None:
        unknown &= ~ignored
    if unknown.any():
        row = int(unknown.argmax())
        value = values[row : row + 1].tolist()[0]
        raise ValueError(
            f"{what} {value!r} in row {start + row} was not seen in training. "
            f"{near_matches([value], known.tolist(), what)}"
        )
    return codes.astype(np.int32)
