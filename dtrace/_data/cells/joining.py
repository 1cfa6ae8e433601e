"""Several AnnData files as one, with the genes that all of them have."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.cells.members import Cells
from dtrace._data.columns import Column, Piece
from dtrace._data.dataset import Dataset
from dtrace._data.derived import PickedColumn
from dtrace._data.errors import DataError
from dtrace._data.inputs import PREPROCESSING, build_dataset
from dtrace._data.rows import stack
from dtrace._data.store.manifest import digest
from dtrace._data.validation import as_features, float_type

#: The setting which says that a cell's total is over the model's genes alone.
SHARED_GENES = "shared_genes"


def joined(datasets: Sequence[Dataset]) -> tuple[Dataset, str | None]:
    """Return the cells of all in order, and a note if any genes were left out."""
    if not datasets:
        raise ValueError("The list of files is empty.")
    if len(datasets) == 1:
        return datasets[0], None
    for dataset in datasets:
        if dataset._cells is None or dataset._is_lazy:
            raise ValueError(f"Only AnnData can be joined, and {dataset._name} is something else.")
    first, cells = datasets[0], _JoinedCells([dataset._cells for dataset in datasets])
    columns: dict[str, Column] = {
        role: _JoinedColumn([each._all_columns[role] for each in datasets], role)
        for role in first._all_columns.keys() - {"X"}
    }
    columns["X"] = features = cells.shared([dataset._columns["X"] for dataset in datasets])
    attributes, note = first._attributes, None
    if features.names is not None:
        every = set().union(*(dataset._columns["X"].names for dataset in datasets))  # type: ignore[arg-type]
        if dropped := sorted(every.difference(features.names)):
            note = (
                f"kept the {len(features.names):,} genes that all {len(datasets)} files have, and "
                f"dropped {len(dropped):,} others, such as {', '.join(map(repr, dropped[:3]))}"
            )
            settings = attributes.get(PREPROCESSING, {}) | {SHARED_GENES: True}
            attributes = attributes | {PREPROCESSING: settings, "notes": [note]}
    return build_dataset(dict(sorted(columns.items())), cells.name, attributes=attributes), note


class _JoinedCells(Cells):
    def __init__(self, members: list[Cells]) -> None:
        self.members = members
        self.name = f"{members[0].name} and {len(members) - 1} more"
        self.names_predictions = members[0].names_predictions

    def keys(self, folder: str) -> list[str]:
        first, *others = (member.keys(folder) for member in self.members)
        return [key for key in first if all(key in other for other in others)]

    def column(self, path: str, role: str) -> Column:
        return _JoinedColumn([member.column(path, role) for member in self.members], role)

    def index(self, table: str) -> Column:
        return _JoinedColumn([member.index(table) for member in self.members], "id")

    def features(self, layer: str) -> Column:
        return self.shared([member.features(layer) for member in self.members])

    def shared(self, matrices: list[Column]) -> Column:
        """Return the matrices one below another, with their common genes in the first's order."""
        names = matrices[0].names
        genes = [[] if each.names is None else list(each.names) for each in matrices]
        if any(each != genes[0] for each in genes):
            common = set(genes[0]).intersection(*genes)
            names = np.array([gene for gene in genes[0] if gene in common], object)
            if not common:
                pairs = zip(self.members, genes, strict=True)
                some = "; ".join(f"{member.name} has {own[:3]}" for member, own in pairs)
                raise DataError(f"No gene is in every file: {some:.500}.")
            for at, (member, own) in enumerate(zip(self.members, genes, strict=True)):
                if twice := [gene for gene, n in Counter(own).items() if n > 1 and gene in common]:
                    raise DataError(f"{member.name} has several genes named {twice[0]!r}.")
                where = {gene: position for position, gene in enumerate(own)}
                positions = np.array([where[gene] for gene in names], np.int32)
                matrices[at] = PickedColumn(matrices[at], positions, names)
        column = _JoinedColumn(matrices, "X")
        column.names, column.cells = names, self
        return column


class _JoinedColumn(Column):
    def __init__(self, members: list[Column], role: str) -> None:
        if len(shapes := {member.shape[1:] for member in members}) > 1:
            raise DataError(f"The files' rows of {role} differ in shape: {sorted(shapes)}.")
        names = {tuple(member.names) for member in members if member.names is not None}
        if len(names) > 1:
            raise DataError(f"The files' columns of {role} differ in their names or order.")
        if len({member.dtype.kind in "OUT" for member in members}) > 1 and role != "id":
            raise DataError(f"{role} is text in some of the files, and numbers in others.")
        self._members, self._role = members, role
        self._starts = np.cumsum([0, *(member.shape[0] for member in members)])
        self.kind = "stored" if any(each.kind == "stored" for each in members) else "memory"
        self.shape, self.names = (int(self._starts[-1]), *members[0].shape[1:]), members[0].names
        is_text = any(member.dtype.kind in "OUT" for member in members)
        self.dtype = np.dtype(object) if is_text else np.result_type(*(m.dtype for m in members))
        self.is_sparse = any(member.is_sparse for member in members)
        self.witnesses = tuple(each for member in members for each in member.witnesses)

    def piece(self, start: int, stop: int) -> Piece:
        pieces = [member.piece(*rows) for member, rows in self._spans(start, stop)]
        dtype = float_type(self.dtype) if self._role == "X" else None
        return _JoinedPiece(pieces, self.is_sparse, dtype, start)

    def count_values(self, start: int, stop: int) -> int:
        return sum(member.count_values(*rows) for member, rows in self._spans(start, stop))

    def fingerprint(self) -> str:
        return digest([member.fingerprint() for member in self._members])

    def _spans(self, start: int, stop: int) -> list[tuple[Column, tuple[int, int]]]:
        ends = zip(self._members, self._starts.tolist(), strict=False)
        spans = [(m, (max(start - at, 0), min(stop - at, m.shape[0]))) for m, at in ends]
        return [(member, rows) for member, rows in spans if rows[0] < rows[1]]


@dataclass(frozen=True, eq=False)
class _JoinedPiece(Piece):
    """`dtype` is that of features, and None for anything else."""

    pieces: list[Piece]
    is_sparse: bool
    dtype: np.dtype | None
    start: int

    def read(self, *computed: Any) -> Any:
        blocks = [piece.read() for piece in self.pieces]
        if self.dtype is not None:
            blocks = [as_features(block, self.dtype, self.start) for block in blocks]
        if self.is_sparse:
            blocks = [sparse.csr_array(block) for block in blocks]
        if len(blocks) == 1:
            return blocks[0]
        return np.ma.concatenate(blocks) if any(map(np.ma.isMaskedArray, blocks)) else stack(blocks)
