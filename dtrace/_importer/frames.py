"""A data frame of raw columns, encoded as a model's training files were."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dtrace._data.rows import stack
from dtrace._importer.batches import Encoder
from dtrace._importer.cells import as_sets
from dtrace._importer.files import File
from dtrace._importer.formats.columnar import ColumnarReader, Records
from dtrace._importer.missing import spellings, without_missing
from dtrace._importer.options import Options
from dtrace._importer.recipe import Recipe


class _FrameReader(ColumnarReader):
    def __init__(self, batch: Any) -> None:
        super().__init__(File(None, "", "X", 0), Options(), [])
        self._batch = batch

    def records(self, names: list[str] | None, rows: int) -> Generator[Records, None, None]:
        yield Records(self._batch, 1.0)

    def place(self, row: int) -> str:
        return f"X, row {row} (counting from 0)"


class FrameEncoder:
    def __init__(self, recipe: Recipe) -> None:
        self._trained = recipe
        self._recipe = replace(recipe.for_prediction(), task=None, offset=None)
        self._encoder = Encoder(self._recipe, Options(), in_python=True)

    def features(self, columns: dict[str, Any]) -> Any:
        """The matrix of some columns of pandas, polars or Arrow, or lists."""
        batch = pa.record_batch({name: _as_arrow(cells) for name, cells in columns.items()})
        if not len(batch):
            return np.empty((0, self._recipe.n_features))
        jobs = _FrameReader(batch).pieces(self._recipe, exact=False)
        pieces = (without_missing(job(), self._recipe) for job in jobs)
        return stack([self._encoder.encode(piece)[0].X for piece in pieces])

    def labels(self, cells: Any) -> tuple[Any, list[str]]:
        """The 0/1 matrix of a column of label sets and its names, with new labels last."""
        recipe = self._trained
        sets = as_sets(_as_arrow(cells), recipe.label_separator, spellings(recipe, "target"))
        if sets.missing.any():
            raise ValueError(f"y has no set of labels at row {sets.missing.argmax()}")
        names = list(dict.fromkeys([*map(str, recipe.labels or []), *sets.names()]))
        return sets.indicators({name: at for at, name in enumerate(names)})[0], names


def _as_arrow(cells: Any) -> Any:
    cells = cells.to_arrow() if hasattr(cells, "to_arrow") else cells
    if not isinstance(cells, pa.Array | pa.ChunkedArray):
        try:
            cells = pa.array(cells, from_pandas=True)
        except pa.ArrowException:  # Numbers and words in one column, as in a file.
            cells = pa.array(
                [None if each is None or each != each else str(each) for each in cells]
            )
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
