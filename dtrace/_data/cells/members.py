"""The members of an AnnData, whether it is an object in this process, a file or a zarr store."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dtrace._data.columns import Column
from dtrace._data.containers.imports import if_imported
from dtrace._data.derived import PickedColumn, SelectedColumn
from dtrace._data.errors import StoreError

_MOST_LISTED = 30


class Cells(ABC):
    """Members go by their paths in a file: X, layers/counts, raw/X, obsm/X_pca, obs/cell_type."""

    name: str
    #: Whether predictions come as pandas objects, indexed by the cells' names.
    names_predictions: bool = True

    @abstractmethod
    def keys(self, folder: str) -> list[str]:
        """Return the names of the members in obs, layers, obsm or raw, or at the top for ""."""

    @abstractmethod
    def column(self, path: str, role: str) -> Column:
        """Return a member, to be used as X, y, sample_weight, task, offset or id."""

    @abstractmethod
    def index(self, table: str) -> Column:
        """Return the names of the rows of obs, var or raw/var."""

    def has(self, path: str) -> bool:
        folder, _, key = path.partition("/") if "/" in path else ("", "", path)
        return key in self.keys(folder)

    def features(self, layer: str) -> Column:
        """Return X, or a layer, raw matrix or embedding, with its features' names."""
        path = self.matrix_path(layer)
        column = self.column(path, "X")
        folder = path.partition("/")[0] if "/" in path else ""
        if folder in ("", "layers", "raw"):
            index = self.index("raw/var" if folder == "raw" else "var")
            if index.shape == column.shape[1:] and index.shape[0]:
                names = index.piece(0, index.shape[0]).read()
                column.names = np.array([str(name) for name in names], dtype=object)
        column.cells = column.annotations = self
        return column

    def matrix_path(self, layer: str) -> str:
        layer = layer.strip("/")
        found = self._find(layer, f"layers/{layer}", f"obsm/{layer}", f"{layer}/X")
        if found is None:
            others = [*self.keys("layers"), *self.keys("obsm")]
            others += [name for name in ("X", "raw") if self.has(name)]
            raise StoreError(
                f"{self.name} has no {layer!r} to use as X: it holds {listed(others)}. "
                "Choose one with layer= in open_dataset, or --layer in a command."
            )
        return found

    def annotation(self, name: str, role: str) -> Column:
        """Return a column of obs, or any member by its path."""
        if name and self.has(f"obs/{name}"):
            return self.column(f"obs/{name}", role)
        if (found := self._find(name.strip("/"), f"obsm/{name}")) is None:
            raise StoreError(
                f"{self.name} has no {name!r} to use as {role}: "
                f"its obs holds {listed(self.keys('obs'))}."
            )
        return self.column(found, role)

    def find(self, name: str) -> Column | None:
        return self.column(f"obs/{name}", f"Column {name!r}") if name in self.names() else None

    def names(self) -> list[str]:
        return self.keys("obs")

    def _find(self, *paths: str) -> str | None:
        return next((path for path in paths if path != "raw" and self.has(path)), None)


class LiveCells(Cells):
    """An AnnData object. Its backed arrays stay on disk, even those of a view."""

    name = "AnnData"

    def __init__(self, cells: Any, as_column: Callable[[Any, str], Column]) -> None:
        self._cells, self._as_column = cells, as_column
        # Asking a backed view for its X would load that, so it is cut from the whole one's.
        self._whole = cells._adata_ref if cells.is_view and cells.isbacked else cells
        if cells.isbacked and not self._whole.file.is_open:  # As anndata does when asked for X.
            self._whole.file.open()

    def keys(self, folder: str) -> list[str]:
        whole = self._whole
        if folder == "":
            has_X = "X" in whole.file if whole.isbacked else whole.is_view or whole.X is not None
            return ["X"] * has_X + ["raw"] * (whole.raw is not None)
        if folder == "raw":
            return [] if whole.raw is None else ["X"]
        if folder == "obs":
            return list(whole.obs.columns)
        return list(filter(None, getattr(whole, folder))) if folder in ("layers", "obsm") else []

    def column(self, path: str, role: str) -> Column:
        cells = self._cells
        folder, _, key = path.partition("/")
        if folder not in ("X", "raw"):
            return self._as_column(getattr(cells, folder)[key], role)
        column = self._as_column((self._whole if folder == "X" else self._whole.raw).X, role)
        if self._whole is cells:
            return column
        rows, genes = (
            np.atleast_1d(np.arange(size)[index])
            for size, index in zip(self._whole.shape, (cells._oidx, cells._vidx), strict=True)
        )
        column = SelectedColumn(column, rows.ravel())
        if folder == "raw" or np.array_equal(genes, np.arange(column.shape[1])):
            return column
        return PickedColumn(column, genes.ravel(), None)

    def index(self, table: str) -> Column:
        if table == "raw/var":
            names = self._whole.raw.var_names
        else:
            names = getattr(self._cells, f"{table}_names")
        return self._as_column(np.asarray(names, dtype=object), "id")


def is_anndata(value: Any) -> bool:
    anndata = if_imported("anndata")
    return anndata is not None and isinstance(value, anndata.AnnData)


def listed(names: Iterable[str]) -> str:
    names = sorted(map(str, names))
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED) or "nothing"
