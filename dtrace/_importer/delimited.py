"""CSV, TSV and their kin.

pyarrow parses each block with every column's type given, so no type is ever guessed. A block that
it refuses is parsed again by Python's slower `csv`, which knows the line of each cell.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dtrace._importer import limits
from dtrace._importer.dialect import Dialect, detect_decimal, detect_dialect
from dtrace._importer.files import File
from dtrace._importer.names import Header
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.records import (
    QuoteError,
    Record,
    last_record_end,
    parse_records,
    regular_quotes,
)
from dtrace._importer.tables import find_columns, numbered_header, plan_table, table_piece
from dtrace._importer.text import Block, read_blocks

# Common spellings of a missing number, listed only to keep their blocks with the fast parser.
_MISSING = ["", "NA", "N/A", "n/a", "NULL", "null", "None", "?", "#N/A", "\\N"]
_TOTAL = r"(?:grand )?totals?:?"
# Each column costs some microseconds in each block, so wide files get larger blocks.
_BYTES_A_COLUMN = 1024


class DelimitedReader:
    def __init__(self, file: File, options: Options) -> None:
        self.file, self.options = file, options
        self.notes: list[str] = []

    def plan(self, like: Recipe | None) -> Recipe:
        dialect, header = self._inspect(like)
        if dialect.lines_above:
            self.notes.append(
                f"{self.file.name}: skipped {dialect.lines_above} lines above the header"
            )
        for at, name in enumerate(header.names):
            if not name and any(row[at : at + 1] not in ([], [""]) for row in dialect.sample):
                self.notes.append(f"{self.file.name}: left out column {at + 1}, which has no name")
        return plan_table(header, self.options, like)

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Callable[[], Piece]]:
        dialect, header = self._inspect(recipe)
        positions = find_columns(header, recipe, self.options, exact)
        numeric = [positions[name] for name in [*(recipe.columns or []), *recipe.number_columns]]
        decimal = self.options.decimal or detect_decimal(self.file, dialect, numeric)
        types = dict.fromkeys(positions.values(), pa.string())
        for at in set(numeric) - {positions[name] for name in recipe.label_columns}:
            first = "".join(dialect.sample[0][at : at + 1]).lower()
            types[at] = pa.bool_() if first in ("true", "false") else pa.float64()
        parser = _Parser(
            self.file.name, dialect, len(header.names), decimal, recipe, positions, types
        )
        for block in read_blocks(
            self.file,
            self.options.encoding,
            record_end=partial(last_record_end, delimiter=dialect.delimiter),
            skip_lines=dialect.first_line - 1,
            block_bytes=min(
                max(limits.BLOCK_BYTES, _BYTES_A_COLUMN * (dialect.width - 1000)),
                limits.MAX_LINE_BYTES,
            ),
        ):
            yield partial(parser.parse, block)

    def _inspect(self, recipe: Recipe | None) -> tuple[Dialect, Header]:
        options = self.options
        wanted = [*options.target, *options.drop, *options.one_hot]
        wanted += [part for name in wanted for part in name.split(",")]
        wanted += filter(None, [options.task, options.weight, options.id])
        if recipe is not None:
            wanted += [*(recipe.columns or []), *recipe.number_columns, *recipe.label_columns]
        no_header = options.no_header or (recipe is not None and recipe.header is not None)
        dialect = detect_dialect(self.file, options, wanted, no_header)
        if dialect.names is not None:
            return dialect, Header(dialect.names, self.file.name)
        width = dialect.width
        if not any(cell for row in dialect.sample for cell in row[width - 1 :]):
            width -= 1  # A delimiter ends each line.
        return dialect, numbered_header(width, self.file.name, recipe)


@dataclass(frozen=True)
class _Parser:
    source: str
    dialect: Dialect
    n_named: int
    decimal: str
    recipe: Recipe
    positions: dict[str, int]
    types: dict[int, Any]

    def parse(self, block: Block) -> Piece:
        broken: dict[int, str] = {}
        cells = self._parse_quickly(block)
        if cells is None:
            cells, broken = self._parse_carefully(block)
        columns = {name: cells[at] for name, at in self.positions.items()}
        locate = partial(self._locate, block)
        piece = table_piece(columns, self.recipe, self.decimal, locate, block.done)
        return replace(piece, broken=broken)

    def _parse_quickly(self, block: Block) -> dict[int, Any] | None:
        """The columns, or None where pyarrow might not find the same rows as `_records`."""
        quotes = regular_quotes(block.data, self.dialect.delimiter)
        ending = block.data[-(2**16) :].rstrip().lower() if block.is_last else b""
        if quotes is None or len(quotes) % 2 or re.search(b'(?m)^"?' + _TOTAL.encode(), ending):
            return None
        # Fields beyond the header are read too, to see that they are empty.
        beyond = range(self.n_named, self.dialect.width)
        types = {**self.types, **dict.fromkeys(beyond, pa.null())}
        try:
            table = csv.read_csv(
                pa.BufferReader(block.data),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(block.data) + 1,
                    column_names=[str(at) for at in range(self.dialect.width)],
                ),
                csv.ParseOptions(
                    delimiter=self.dialect.delimiter, newlines_in_values=len(quotes) > 0
                ),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types={str(at): kind for at, kind in types.items()},
                    include_columns=[str(at) for at in types],
                    null_values=_MISSING,
                    decimal_point=self.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return None if _may_have_blank_row(table) else dict(zip(types, table.columns, strict=True))

    def _parse_carefully(self, block: Block) -> tuple[dict[int, Any], dict[int, str]]:
        rows = [cells for _, cells in self._records(block)]
        broken = {}
        needed = min(self.n_named, self.dialect.width)
        for row, cells in enumerate(rows):
            if len(cells) < needed or any(cells[self.n_named :]):
                broken[row] = f"the row has {len(cells)} fields where {needed} are expected"
                rows[row] = [""] * needed
        if block.is_last and rows:
            totals = [at for at, cells in enumerate(rows) if re.fullmatch(_TOTAL, cells[0].lower())]
            if totals == [len(rows) - 1]:
                broken[totals[0]] = "the row looks like totals rather than data"
        return {at: pa.array([cells[at] for cells in rows], "str") for at in self.types}, broken

    def _records(self, block: Block) -> Iterator[Record]:
        try:
            yield from parse_records(
                block.data.decode(), self.dialect.delimiter, block.line, strict=True
            )
        except QuoteError as error:
            raise ValueError(f"{self.source}, line {error.line}: {error}") from None

    def _locate(self, block: Block, row: int, name: str) -> tuple[str, str | None]:
        line, cells = next(islice(self._records(block), row, None))
        return f"{self.source}, line {line}", cells[self.positions[name]] if name else None


def _may_have_blank_row(table: Any) -> bool:
    blank = None
    for column in table.columns:
        if pa.types.is_string(column.type):
            empty = pc.equal(pc.utf8_trim_whitespace(column), "")
        else:
            empty = column.is_null()
        blank = empty if blank is None else pc.and_(blank, empty)
        if not pc.any(blank).as_py():
            return False
    return True
