"""Several AnnData files as one, with the genes that all of them have."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dtrace._data.cells.members import Cells
from dtrace._data.columns import Column
from dtrace._data.dataset import Dataset
from dtrace._data.derived import PickedColumn
from dtrace._data.errors import DataError
from dtrace._data.inputs import PREPROCESSING, build_dataset
from dtrace._data.stacked import StackedColumn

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
        role: StackedColumn([each._all_columns[role] for each in datasets], role)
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
            settings = attributes.get(PREPROCESSING, {})
            if not settings.get("normalize"):  # Or the totals have been taken over all genes.
                settings = settings | {SHARED_GENES: True}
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
        return StackedColumn([member.column(path, role) for member in self.members], role)

    def index(self, table: str) -> Column:
        return StackedColumn([member.index(table) for member in self.members], "id")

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
        column = StackedColumn(matrices, "X")
        column.names, column.cells, column.annotations = names, self, self
        return column
