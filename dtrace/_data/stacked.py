"""Columns of several sources, one below another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.columns import Column, Kind, Piece
from dtrace._data.errors import DataError
from dtrace._data.rows import stack
from dtrace._data.store.manifest import digest
from dtrace._data.validation import as_features, family_of, float_type

_KINDS: tuple[Kind, ...] = ("lazy", "stored", "memory")


class StackedColumn(Column):
    """Members that play the `role` of X, y and so on. Ids may mix text and numbers."""

    def __init__(self, members: Sequence[Column], role: str) -> None:
        if len(shapes := {member.shape[1:] for member in members}) > 1:
            raise DataError(f"The files' rows of {role} differ in shape: {sorted(shapes)}.")
        names = [member.names for member in members if member.names is not None]
        if len(set(map(tuple, names))) > 1:
            raise DataError(f"The files' columns of {role} differ in their names or order.")
        self._members, self._role = members, role
        self._starts = np.cumsum([0, *(member.shape[0] for member in members)])
        self.kind = min((member.kind for member in members), key=_KINDS.index)
        self.shape, self.names = (int(self._starts[-1]), *shapes.pop()), next(iter(names), None)
        self.is_sparse = (any if role == "X" else all)(member.is_sparse for member in members)
        self.witnesses = tuple(each for member in members for each in member.witnesses)
        forms = {(member.dtype, member.is_sparse) for member in members}
        self.is_validated = len(forms) == 1 and all(member.is_validated for member in members)
        self.dtype, self._converted = self._types()

    def piece(self, start: int, stop: int) -> Piece:
        spans = self._spans(start, stop)
        pieces = [member.piece(*rows) for member, rows in spans]
        return _StackedPiece(pieces, self.is_sparse, self._converted, self._role == "X", start)

    def count_values(self, start: int, stop: int) -> int:
        return sum(member.count_values(*rows) for member, rows in self._spans(start, stop))

    def fingerprint(self) -> str:
        return digest([member.fingerprint() for member in self._members])

    def _types(self) -> tuple[np.dtype, np.dtype | None]:
        """Return the column's type, and that to which blocks must be converted, if any."""
        dtypes = [member.dtype for member in self._members]
        if self._role == "X" and not self.is_validated:
            dtype = np.result_type(*map(float_type, dtypes))
            return dtype, dtype
        families = sorted(set(map(family_of, dtypes)), reverse=True)
        if len(families) > 1 and self._role != "id":
            raise DataError(
                f"{self._role} is {families[0]} in some of the files, and {families[1]} in others. "
                "If they were imported, import the later ones with --like."
            )
        if len(families) > 1 or families == ["text"]:
            return np.dtype(object), np.dtype(str) if len(families) > 1 else None
        dtype = np.result_type(*dtypes)
        return dtype, dtype if len(set(dtypes)) > 1 else None

    def _spans(self, start: int, stop: int) -> list[tuple[Column, tuple[int, int]]]:
        first = int(np.searchsorted(self._starts, start, "right")) - 1
        last = int(np.searchsorted(self._starts, stop))
        ends = zip(self._members[first:last], self._starts[first:last].tolist(), strict=True)
        return [(each, (max(start - at, 0), min(stop - at, each.shape[0]))) for each, at in ends]


@dataclass(frozen=True, eq=False)
class _StackedPiece(Piece):
    pieces: list[Piece]
    is_sparse: bool
    dtype: np.dtype | None
    are_features: bool
    start: int

    @property
    def inputs(self) -> tuple[Any, ...]:
        return tuple(task for piece in self.pieces for task in piece.inputs)

    @property
    def is_on_cluster(self) -> bool:
        return any(piece.is_on_cluster for piece in self.pieces)

    def detached(self) -> Piece:
        return replace(self, pieces=[piece.detached() for piece in self.pieces])

    def read(self, *computed: Any) -> Any:
        results = iter(computed)
        blocks = [self._alike(p.read(*islice(results, len(p.inputs)))) for p in self.pieces]
        if len(blocks) == 1:
            return blocks[0]
        return np.ma.concatenate(blocks) if any(map(np.ma.isMaskedArray, blocks)) else stack(blocks)

    def _alike(self, block: Any) -> Any:
        if self.dtype is not None and self.are_features:
            block = as_features(block, self.dtype, self.start)
        elif self.dtype is not None:
            block = block.astype(self.dtype)
        if sparse.issparse(block) == self.is_sparse:
            return block
        return sparse.csr_array(block) if self.is_sparse else block.toarray()
