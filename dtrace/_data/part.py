"""A chunk of a data set, before it is read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from dtrace._data.columns import COMPANIONS, Kind, Piece
from dtrace._data.errors import DataError
from dtrace._data.rows import Form, Rows
from dtrace._data.validation import (
    as_features,
    as_labels,
    as_offsets,
    as_targets,
    as_weights,
    check_finite,
)
from dtrace._data.widening import widened

_BATCH_BYTES = 32 << 20
_BATCH_PARTS = 64


@dataclass(frozen=True, eq=False)
class Part:
    """A picklable handle on consecutive rows. `nbytes` estimates their size once loaded.

    `kind` says where the features are. A "stored" part reads them wherever it is loaded, and a
    "memory" part holds views of the user's arrays. A "lazy" part needs the results of the Dask
    tasks `inputs`, for its features or for anything else.
    """

    start: int
    count: int
    nbytes: int
    kind: Kind
    _pieces: dict[str, Piece] = field(repr=False)
    _dtype: np.dtype = field(repr=False)
    _is_validated: bool = field(repr=False)
    _form: Form = field(repr=False)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The `dask.Delayed` objects whose results `assemble` takes, in order."""
        return tuple(task for piece in self._pieces.values() for task in piece.inputs)

    def without_features(self) -> "Part":
        """Return the same rows less X, so that it is neither computed nor pickled."""
        pieces = {name: piece for name, piece in self._pieces.items() if name != "X"}
        return replace(self, _pieces=pieces)

    def detached(self) -> "Part":
        """Return a part that can `assemble` but holds no Dask graph, to send inside a task."""
        return replace(self, _pieces={name: p.detached() for name, p in self._pieces.items()})

    def load(self, features: bool = True) -> Rows:
        """Read, convert and validate the rows, in this thread."""
        part = self if features else self.without_features()
        return part.assemble(*_compute([part], "synchronous"))

    def assemble(self, *computed: Any, features: bool = True) -> Rows:
        """Convert and validate the rows, given the results of `inputs`."""
        results = iter(computed)
        arrays: dict[str, Any] = {}
        errors = []
        for name, piece in self._pieces.items():
            own = tuple(islice(results, len(piece.inputs)))
            if features or name != "X":
                try:
                    arrays[name] = self._convert(name, piece.read(*own))
                except DataError as error:
                    error.row = self.start if error.row is None else error.row
                    errors.append(error)
        if errors:
            raise min(errors, key=lambda error: error.row or 0)
        return Rows(self.start, self.count, arrays.get("X"), *map(arrays.get, COMPANIONS))

    def _convert(self, name: str, block: Any) -> Any:
        if name == "sample_weight":
            return as_weights(block, self.start)
        if name == "offset":
            return as_offsets(block, self.start)
        if name == "y":
            return as_targets(block, self.start, self._form)
        if name != "X":
            return as_labels(block, name, self.start)
        if self._is_validated:
            return block if block.dtype == self._dtype else widened(block)
        X = as_features(block, self._dtype, self.start)
        names = getattr(block, "columns", None)
        check_finite(X, "X", self.start, None if names is None else np.asarray(names, object))
        return X


def load_in_order(parts: Iterable[Part], first_row: int = 0) -> Iterator[Rows]:
    """Load parts, numbering rows from `first_row`. Dask computes lazy ones a batch at a time."""
    batch: list[Part] = []
    for part in parts:
        part = replace(part, start=first_row + part.start)
        if part.kind != "lazy":
            yield part.load()
            continue
        batch.append(part)
        if len(batch) == _BATCH_PARTS or sum(each.nbytes for each in batch) >= _BATCH_BYTES:
            yield from _load_together(batch)
            batch = []
    if batch:
        yield from _load_together(batch)


def _load_together(parts: list[Part]) -> Iterator[Rows]:
    results = iter(_compute(parts, None))
    for part in parts:
        yield part.assemble(*islice(results, len(part.inputs)))


def _compute(parts: list[Part], scheduler: str | None) -> tuple[Any, ...]:
    tasks = [task for part in parts for task in part.inputs]
    if not tasks:
        return ()
    from dtrace._data.containers.graphs import compute_blocks

    is_on_cluster = any(piece.is_on_cluster for part in parts for piece in part._pieces.values())
    return compute_blocks(tasks, is_on_cluster, scheduler)
