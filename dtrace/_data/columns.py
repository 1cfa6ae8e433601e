"""The interface between a data set and the places its arrays come from.

A `Column` is one whole array (X, y, the weights, tasks or offsets), wherever it lives. It hands
out `Piece`s, which are picklable and can read a range of its rows.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, Protocol

import numpy as np

Kind = Literal["stored", "memory", "lazy"]
#: What may come with the features, by the names of the arguments and in the order of `Rows`.
COMPANIONS = ("y", "sample_weight", "task", "offset")


class Witness(Protocol):
    """Proves that a process sees the store that was opened, and that it has not changed."""

    @property
    def expected(self) -> str: ...

    def observe(self) -> str:
        """Look at the store afresh. Raises StoreError where it cannot be seen."""


class Annotations(Protocol):
    """Columns that describe the rows, such as their donors or dates, and are not trained on."""

    def find(self, name: str) -> "Column | None": ...

    def names(self) -> list[str]:
        """Return those that can be listed, for a message."""


class Piece(ABC):
    """A range of one column's rows."""

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The Dask tasks whose results `read` takes."""
        return ()

    @property
    def is_on_cluster(self) -> bool:
        """Whether `inputs` depend on results held by a cluster's workers."""
        return False

    def detached(self) -> "Piece":
        """Return a piece that reads alike, but holds no Dask graph."""
        return self

    @abstractmethod
    def read(self, *computed: Any) -> Any:
        """Return the rows as an array, a CSR array or a pandas object, not yet validated."""


class Column(ABC):
    """One array of a data set, with one entry or row for each of the set's rows."""

    kind: Kind
    shape: tuple[int, ...]
    dtype: np.dtype
    is_sparse: bool = False
    names: np.ndarray | None = None
    witnesses: tuple[Witness, ...] = ()
    #: Rows at which the source is itself cut, from 0 to the row count. None if any cut is free.
    edges: np.ndarray | None = None
    #: True where the values were validated when written and a checksum guards them since.
    is_validated: bool = False
    #: For the features of an AnnData, the `Cells` that has its other members.
    cells: Any = None
    #: For features, what else their source has about each row.
    annotations: Annotations | None = None

    @abstractmethod
    def piece(self, start: int, stop: int) -> Piece:
        """Return a handle on these rows, without reading them."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Return text that is the same for the same values in any process."""

    def count_values(self, start: int, stop: int) -> int:
        """Return about how many values these rows hold, not counting implicit zeros."""
        return (stop - start) * math.prod(self.shape[1:])
