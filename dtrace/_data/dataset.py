"""A data set: features, with any targets, weights, tasks and offsets, cut into chunks."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from dtrace._data.columns import Column, Witness
from dtrace._data.part import Part
from dtrace._data.rows import Form
from dtrace._data.splitting import even_edges, regular_edges, snap
from dtrace._data.validation import as_labels, float_type, narrow_type

_INDEX_BYTES = 4
_LABEL_BYTES = 8  # Numbers, or references to text.


class Dataset:
    """Rows of features, with their targets, weights, tasks and offsets, read in chunks on demand.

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
        name: str,
        chunk_rows: int | None = None,
        attributes: dict[str, Any] | None = None,
        form: Form | None = None,
    ) -> None:
        # Identifiers play no part in training, so chunks do not load them.
        columns = dict(columns)
        self._id_column = columns.pop("id", None)
        self._form = form or Form()
        edges = _choose_edges(columns, chunk_rows, self._form)
        features = columns["X"]
        self.n_rows, self.n_features = map(int, features.shape)
        self.dtype = float_type(features.dtype)
        self.is_sparse = features.is_sparse
        self.feature_names = features.names
        self.n_chunks = len(edges) - 1

        self._columns = columns
        self._edges = edges
        self._chunk_rows = chunk_rows
        self._name = name
        self._attributes = attributes or {}
        self._parts: Sequence[Part] = _Parts(columns, edges, self._form)
        self._target_shape = columns["y"].shape[1:] if "y" in columns else None
        self._target_names = columns["y"].names if "y" in columns else None
        self._cells = features.cells
        self._has_weights = "sample_weight" in columns
        self._has_tasks = "task" in columns
        self._has_offsets = "offset" in columns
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

    @property
    def _all_columns(self) -> dict[str, Column]:
        return self._columns | ({} if self._id_column is None else {"id": self._id_column})

    def _read_as(self, **switches: bool) -> "Dataset":
        """Return the same data, whose `Rows` come with these switches of `Form` set.

        Its chunks may differ, since they follow the size of the rows once loaded.
        """
        form = replace(self._form, **switches)
        if form == self._form:
            return self
        return Dataset(self._all_columns, self._name, self._chunk_rows, self._attributes, form)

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


def _choose_edges(columns: dict[str, Column], chunk_rows: int | None, form: Form) -> np.ndarray:
    features = columns["X"]
    n_rows = features.shape[0]
    if chunk_rows is not None:
        return regular_edges(n_rows, chunk_rows)
    # A store's chunks were chosen for training.
    if features.edges is not None and (features.is_validated or features.kind == "lazy"):
        return np.unique(features.edges)
    # Scoring makes a chunk's targets dense, so there must be room for that.
    size = _loaded_bytes(columns, 0, n_rows, replace(form, sparse_targets=False))
    edges = even_edges(n_rows, size)
    return edges if features.edges is None else snap(edges, features.edges)


def _keeps_sparse_targets(columns: dict[str, Column], form: Form) -> bool:
    return form.sparse_targets and "y" in columns and columns["y"].is_sparse


def _loaded_type(features: Column, form: Form) -> np.dtype:
    # SciPy has no sparse float16, and most of a sparse matrix's bytes are its indices.
    is_narrow = form.narrow_features and not features.is_sparse
    return narrow_type(features.dtype) if is_narrow else float_type(features.dtype)


def _loaded_bytes(columns: dict[str, Column], start: int, stop: int, form: Form) -> int:
    """Estimate the size of these rows once loaded."""
    total = 0
    for name, column in columns.items():
        size = _loaded_type(column, form).itemsize if name == "X" else _LABEL_BYTES
        if column.is_sparse and (name == "X" or _keeps_sparse_targets(columns, form)):
            total += column.count_values(start, stop) * (size + _INDEX_BYTES)
            total += (stop - start) * _INDEX_BYTES
        else:
            total += (stop - start) * math.prod(column.shape[1:]) * size
    return total


class _Parts(Sequence[Part]):
    """Makes each part when asked, so that a store of a million chunks opens at once."""

    def __init__(self, columns: dict[str, Column], edges: np.ndarray, form: Form) -> None:
        self._columns = columns
        self._form = form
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
            _loaded_bytes(self._columns, start, stop, self._form),
            "lazy" if is_lazy else features.kind,
            {name: column.piece(start, stop) for name, column in self._columns.items()},
            _loaded_type(features, self._form),
            features.is_validated,
            self._form,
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
