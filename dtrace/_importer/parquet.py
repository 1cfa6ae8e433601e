"""Parquet, read a batch of rows at a time. A column of equal-length lists is several columns."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dtrace._importer import limits
from dtrace._importer.files import File
from dtrace._importer.names import Header
from dtrace._importer.notation import Notation
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.tables import find_columns, plan_table, table_piece

# A Parquet column, with the position within its lists and their length, if it has lists.
Field = tuple[str, int | None, int]

_NARROW = {"bool": "uint8", "int8": "int8", "uint8": "uint8", "halffloat": "float16"}
_FLOAT32 = {*_NARROW, "int16", "uint16", "float"}


class ParquetReader:
    def __init__(self, file: File, options: Options) -> None:
        self.file, self.options = file, options
        self.notes: list[str] = []

    def plan(self, like: Recipe | None) -> Recipe:
        with self._open() as parquet:
            header, fields = self._inspect(parquet)
            schema = parquet.schema_arrow
        if partition := re.search(r"/([^/=]+)=[^/]*/", self.file.path):
            self.notes.append(f"{partition[1]!r} is in the folders' names only, and is not read")
        recipe = plan_table(header, self.options, like)
        types = [
            schema.field(fields[header.position(name)][0]).type for name in recipe.columns or []
        ]
        kinds = {str(getattr(each, "value_type", each)) for each in types}
        if like is not None or not kinds <= _FLOAT32:
            return recipe
        narrow = _NARROW.get(kinds.pop()) if len(kinds) == 1 else None
        return replace(recipe, dtype="float32", narrow_type=narrow)

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Callable[[], Piece]]:
        with self._open() as parquet:
            header, fields = self._inspect(parquet)
            positions = find_columns(header, recipe, self.options, exact)
            used = {name: fields[at] for name, at in positions.items()}
            names = list(dict.fromkeys(column for column, _, _ in used.values()))
            size = max(limits.BLOCK_BYTES // (8 * len(used)), 64)
            start = 0
            # One row group at a time, since the reader otherwise keeps what it has read.
            for group in range(parquet.num_row_groups):
                for batch in parquet.iter_batches(size, [group], names, use_threads=False):
                    done = (start + len(batch)) / parquet.metadata.num_rows
                    yield partial(self._parse, batch, used, recipe, start, done)
                    start += len(batch)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with self.file.open() as raw:
                yield pq.ParquetFile(
                    raw, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
                )
        except pa.ArrowException as error:
            raise ValueError(f"{self.file.name} is not a whole Parquet file: {error}") from error

    def _inspect(self, parquet: Any) -> tuple[Header, list[Field]]:
        fields: list[Field] = []
        for column in parquet.schema_arrow:
            length = _list_length(parquet, column)
            positions = range(length) if length else [None]
            fields += [(column.name, position, length) for position in positions]
            if len(fields) > limits.MAX_COLUMNS:
                raise ValueError(
                    f"{self.file.name} is past the limit of {limits.MAX_COLUMNS:,} columns"
                )
        names = [name if at is None else f"{name}.{at}" for name, at, _ in fields]
        # pandas saves an index without a name under this one.
        names = ["" if name.startswith("__index_level_") else name for name in names]
        return Header(names, self.file.name), fields

    def _parse(
        self, batch: Any, used: dict[str, Field], recipe: Recipe, start: int, done: float
    ) -> Piece:
        lists, broken = {}, {}
        for column, length in {column: n for column, _, n in used.values() if n}.items():
            lengths = pc.list_value_length(batch[column]).fill_null(0).to_numpy()
            for row in np.flatnonzero(lengths != length):
                broken[int(row)] = f"{column!r} has {lengths[row]} values, and {length} in row 1"
            padded = pc.list_slice(
                batch[column].fill_null([None] * length), 0, length, return_fixed_size_list=True
            )
            lists[column] = padded.flatten().to_numpy(zero_copy_only=False).reshape(-1, length)
        columns = {
            name: batch[column] if at is None else pa.array(lists[column][:, at])
            for name, (column, at, _) in used.items()
        }

        def locate(row: int, name: str) -> tuple[str, str | None]:
            cell = columns[name][row].as_py() if name else None
            return f"{self.file.name}, row {start + row + 1}", "" if cell is None else str(cell)

        piece = table_piece(
            columns, recipe, Notation.stated(self.options.decimal or recipe.decimal), locate, done
        )
        return replace(piece, broken=broken)


def _list_length(parquet: Any, column: Any) -> int:
    """The length of the first list in a column of lists of numbers, and 0 for other columns."""
    kinds = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
    if not isinstance(column.type, kinds) or not pa.types.is_primitive(column.type.value_type):
        return 0
    first = next(parquet.iter_batches(1, columns=[column.name]), None)
    return 0 if first is None else len(first[0][0].as_py() or [])
