"""What all sources with columns share: from a block of their cells to a piece."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from dtrace._importer.cells import as_labels, as_numbers, as_sets, as_text
from dtrace._importer.labels import Labels
from dtrace._importer.missing import spellings
from dtrace._importer.names import Header, listed
from dtrace._importer.notation import Notation
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.vectors import CutShortError, as_vectors

# From a row of a block and a column's position, if any, to its place in the file and its cell.
LocateCell = Callable[[int, int | None], tuple[str, str | None]]
_PLAIN = Notation()


class Columns:
    """Where a recipe's columns are in one file. `positions` count a column of vectors once."""

    def __init__(self, header: Header, recipe: Recipe) -> None:
        self.header, self.recipe = header, recipe
        self._origins = {name: header.origin(name) for name in recipe.needed_columns}
        if len(set(self._origins.values())) < len(self._origins):
            alike = [name for name in self._origins if header.name(name) != name]
            raise ValueError(f"{header.source} has no column of its own for {listed(alike)}")
        self.positions = {name: at for name, (at, _) in self._origins.items()}
        self.used = list(dict.fromkeys(self.positions.values()))

    def refuse_others(self, options: Options) -> None:
        header, used = self.header, set(self._origins.values())
        pairs = zip(header.names, header.origins, strict=True)
        extra = {name for name, origin in pairs if name and origin not in used}
        if extra and (extra := extra - set(header.select(options.drop))):
            raise ValueError(
                f"{header.source} has columns that the first file lacks: {listed(extra)}"
            )

    def piece(
        self,
        cells: Mapping[int, Any],
        locate: LocateCell,
        done: float,
        notation: Callable[[int], Notation] = lambda _: _PLAIN,
        broken: Mapping[int, str] | None = None,
    ) -> Piece:
        """`cells` are Arrow arrays, by the positions that are `used`."""
        cells = {
            at: column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
            for at, column in cells.items()
        }
        recipe, block = self.recipe, _Block(cells, notation)
        for at in self.header.lengths.keys() & set(self.used):
            block.read_vectors(at, self.header, locate)

        def named(name: str) -> Any:
            return cells[self.positions[name]]

        def locate_name(row: int, name: str) -> tuple[str, str | None]:
            at, entry = self._origins.get(name, (None, None))
            return locate(row, at if entry is None else None)

        y = sets = None
        if recipe.set_columns:
            sets = as_sets(
                named(recipe.target[0]), recipe.label_separator, spellings(recipe, "target")
            )
        elif recipe.target and recipe.target_kind == "number":
            y = block.matrix(self._target, "float64")
            y = y.toarray() if sparse.issparse(y) else y
        weight, offset = (
            block.matrix(self._gathered([name]), "float64")[:, 0] if name else None
            for name in (recipe.weight, recipe.offset)
        )
        return Piece(
            block.matrix(self._features, recipe.dtype),
            locate_name,
            done,
            y=y[:, 0] if y is not None and y.shape[1] == 1 else y,
            weight=weight,
            offset=offset,
            labels={name: as_labels(named(name)) for name in recipe.label_columns},
            broken=block.broken | dict(broken or {}),
            texts=block.texts,
            sets=sets,
            documents={name: as_text(named(name)) for name in recipe.text},
        )

    @cached_property
    def _features(self) -> list["_Run"]:
        return self._gathered(self.recipe.columns or [])

    @cached_property
    def _target(self) -> list["_Run"]:
        return self._gathered(self.recipe.target)

    def _gathered(self, names: Sequence[str]) -> list["_Run"]:
        runs: dict[tuple[int, int | None], list[Any]] = defaultdict(list)
        last, count = None, 0
        for name in names:
            at, entry = self._origins[name]
            vector = None if entry is None else at
            count, last = count + (vector != last), vector
            runs[count, vector].append((name, at) if entry is None else entry)
        return [
            (vector, members if vector is None else _as_index(members))
            for (_, vector), members in runs.items()
        ] or [(None, [])]


# Neighbours in a matrix: a vector's position and entries, or None and plain columns with positions.
_Run = tuple[int | None, Any]


class _Block:
    """The numbers in some cells, and what was found in place of numbers."""

    def __init__(self, cells: Mapping[int, Any], notation: Callable[[int], Notation]) -> None:
        self._cells, self._notation = cells, notation
        self._vectors: dict[int, Any] = {}
        self.broken: dict[int, str] = {}
        self.texts: dict[str, Labels] = {}

    def read_vectors(self, at: int, header: Header, locate: LocateCell) -> None:
        name, length = header.written[at], header.lengths[at]
        try:
            vectors = as_vectors(self._cells[at], length)
        except CutShortError as error:
            raise ValueError(
                f"{locate(error.row, None)[0]}, column {name!r}: the vector was cut short by '...' "
                "when it was printed, so most of its numbers are lost. Save it again, with "
                "vector.tolist() in each cell, or as Parquet"
            ) from None
        self._vectors[at] = vectors.matrix
        for row, content in vectors.broken.items():
            self.broken[row] = f"{name!r} has {content}, where {length} numbers are expected"

    def matrix(self, runs: list[_Run], dtype: str) -> Any:
        with np.errstate(over="ignore"):
            parts = [
                self._plain(members, dtype)
                if vector is None
                else self._vectors[vector][:, members].astype(dtype)
                for vector, members in runs
            ]
        if any(map(sparse.issparse, parts)):
            return sparse.hstack([*map(sparse.csr_array, parts)], format="csr")
        return np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack(parts))

    def _plain(self, members: list[tuple[str, int]], dtype: str) -> np.ndarray:
        transposed = np.empty((len(members), len(next(iter(self._cells.values())))), dtype)
        for row, (name, at) in zip(transposed, members, strict=True):
            row[:], unread = as_numbers(self._cells[at], self._notation(at), dtype)
            if unread is not None:
                self.texts[name] = unread
        return transposed.T


def _as_index(entries: list[int]) -> Any:
    whole = range(entries[0], entries[-1] + 1)
    return slice(whole.start, whole.stop) if entries == list(whole) else np.array(entries)
