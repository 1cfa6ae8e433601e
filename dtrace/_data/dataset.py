"""A data set: features, with targets, weights and tasks if it has them, cut into chunks."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from dtrace._data.columns import Column, Witness
from dtrace._data.part import Part
from dtrace._data.validation import as_labels, float_type

_INDEX_BYTES = 4
_LABEL_BYTES = 8  # Numbers, or references to text.


class Dataset:
    """Rows of features, with their targets, weights and tasks, read chunk by chunk on demand.

    Get one from `open_dataset` or `write_dataset`, and pass it in place of X.

    Attributes
    ----------
    n_rows, n_features : int
    dtype : numpy.dtype
        float32 or float64: the type in which the features are read.
    is_sparse : bool
    feature_names : ndarray of str, or None
    n_chunks : int
    """

    def __init__(
        self,
        columns: dict[str, Column],
        edges: np.ndarray,
        name: str,
        attributes: dict[str, Any] | None = None,
    ) -> None:
        # Identifiers play no part in training, so chunks do not load them.
        columns = dict(columns)
        self._id_column = columns.pop("id", None)
        features = columns["X"]
        self.n_rows, self.n_features = map(int, features.shape)
        self.dtype = float_type(features.dtype)
        self.is_sparse = features.is_sparse
        self.feature_names = features.names
        self.n_chunks = len(edges) - 1

        self._columns = columns
        self._edges = edges
        self._name = name
        self._attributes = attributes or {}
        self._parts: Sequence[Part] = _Parts(columns, edges)
        self._target_shape = columns["y"].shape[1:] if "y" in columns else None
        self._has_weights = "sample_weight" in columns
        self._has_tasks = "task" in columns
        self._is_lazy = any(column.kind == "lazy" for column in columns.values())

    def __repr__(self) -> str:
        layout = "sparse" if self.is_sparse else "dense"
        others = ", ".join(name for name in self._columns if name != "X")
        return (
            f"<Dataset {self._name}: {self.n_rows:,} rows x {self.n_features:,} {layout} "
            f"{self.dtype} features{', with ' + others if others else ''}; "
            f"{self.n_chunks:,} chunk{'s' if self.n_chunks > 1 else ''}>"
        )

    @property
    def _witness(self) -> Witness | None:
        found = {id(each): each for column in self._columns.values() for each in column.witnesses}
        return _Witnesses(tuple(found.values())) if found else None

    def _ids(self, start: int, count: int) -> np.ndarray | None:
        """Return the identifiers that the writer was given for these rows, if it was."""
        if self._id_column is None:
            return None
        return as_labels(self._id_column.piece(start, start + count).read(), "id", start)

    def _identity(self) -> str:
        """Return text that is the same for the same data in any process."""
        prints = {name: column.fingerprint() for name, column in self._columns.items()}
        names = None if self.feature_names is None else list(self.feature_names)
        return hashlib.sha256(json.dumps([prints, names], sort_keys=True).encode()).hexdigest()


def loaded_bytes(columns: dict[str, Column], start: int, stop: int) -> int:
    """Estimate the size of these rows once loaded, when targets are dense."""
    features = columns["X"]
    per_value = float_type(features.dtype).itemsize + _INDEX_BYTES * features.is_sparse
    per_row = _INDEX_BYTES * features.is_sparse + _LABEL_BYTES * sum(
        math.prod(column.shape[1:]) for name, column in columns.items() if name != "X"
    )
    return features.count_values(start, stop) * per_value + (stop - start) * per_row


class _Parts(Sequence[Part]):
    """Makes each part when asked, so that a store of a million chunks opens at once."""

    def __init__(self, columns: dict[str, Column], edges: np.ndarray) -> None:
        self._columns = columns
        self._edges = edges

    def __len__(self) -> int:
        return len(self._edges) - 1

    @overload
    def __getitem__(self, index: int) -> Part: ...

    @overload
    def __getitem__(self, index: slice) -> list[Part]: ...

    def __getitem__(self, index: int | slice) -> Part | list[Part]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        position = range(len(self))[index]
        start, stop = map(int, self._edges[position : position + 2])
        features = self._columns["X"]
        is_lazy = any(column.kind == "lazy" for column in self._columns.values())
        return Part(
            start,
            stop - start,
            loaded_bytes(self._columns, start, stop),
            "lazy" if is_lazy else features.kind,
            {name: column.piece(start, stop) for name, column in self._columns.items()},
            float_type(features.dtype),
            features.is_validated,
        )


@dataclass(frozen=True)
class _Witnesses:
    """One witness for all the stores that a data set reads."""

    members: tuple[Witness, ...]

    @property
    def expected(self) -> str:
        return " ".join(member.expected for member in self.members)

    def observe(self) -> str:
        return " ".join(member.observe() for member in self.members)
