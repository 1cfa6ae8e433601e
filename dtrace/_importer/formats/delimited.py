"""CSV, TSV and their kin.

pyarrow parses each block with every column's type given, so no type is ever guessed. It cannot
tell a cell's line, keep a row of another length, or see a quote that is never closed or follows a
space. Python's slower `csv` does that, for messages and for the blocks that have such faults.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dtrace._importer import limits
from dtrace._importer.blocks import Block, read_blocks
from dtrace._importer.formats.dialect import Dialect, detect_dialect
from dtrace._importer.formats.records import (
    QuoteError,
    Record,
    last_record_end,
    marking_bare_na,
    parse_records,
    regular_quotes,
    unquoted_records,
)
from dtrace._importer.names import Header, listed
from dtrace._importer.notation import Notation, common_sign, evident_marks, first_ambiguous
from dtrace._importer.reader import Job, Piece, Reader, block_bytes
from dtrace._importer.recipe import Recipe
from dtrace._importer.roles import numbered_header, plan_table, with_vectors
from dtrace._importer.spellings import DOUBTFUL, MISSING, plain_number, without_sign
from dtrace._importer.tables import Columns

_MISSING = {"", *MISSING, *DOUBTFUL}
_TOTAL = r"(?:grand )?totals?:?"
# Each column costs some microseconds in each block, so wide files get larger blocks.
_BYTES_A_COLUMN = 1024


class DelimitedReader(Reader):
    def plan(self, like: Recipe | None) -> Recipe:
        dialect, header = self._inspect(like)
        notes = list(dialect.notes)
        for at, name in enumerate(header.written):
            if not name and any(dialect.column(at)):
                notes.append(f"left out column {at + 1}, which has no name")
        recipe = plan_table(header, self.options, like, dialect.column)
        cells, signs = _sample(dialect, header, recipe.columns or [])
        for sign in sorted(set(signs.values()) - {""}):
            names = listed(name for name in signs if signs[name] == sign)
            notes.append(f"read {'5% as 0.05' if sign == '%' else f'{sign}5 as 5'} in {names}")
        decimal = self.options.decimal or _evident_decimal(cells)
        is_assumed = not (decimal or recipe.decimal) and dialect.delimiter == ","
        if is_assumed and (cell := first_ambiguous(chain(*cells.values()), ",")):
            notes.append(f"read {cell!r} as {cell.replace(',', '')}. If it is not, use --decimal ,")
        self.notes = [f"{self.file.name}: {note}" for note in notes]
        return recipe if like else replace(recipe, delimiter=dialect.delimiter, decimal=decimal)

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Job]:
        dialect, header = self._inspect(recipe)
        columns = Columns(header, recipe)
        if exact:
            columns.refuse_others(self.options)
        cells, signs = _sample(dialect, header, [*(recipe.columns or []), *recipe.number_columns])
        notation = self._notation(cells, dialect.delimiter, recipe)
        notations, types = {}, dict.fromkeys(columns.used, pa.string())
        for name, at in ((name, columns.positions[name]) for name in cells):
            notations[at] = _own_notation(cells[name], signs[name], notation)
            if name not in (recipe.task, recipe.id, *recipe.kept_columns):
                types[at] = _parsed_type(cells[name], notations[at])
        parser = _Parser(self.file.name, dialect, columns, notation.decimal, notations, types)
        for block in read_blocks(
            self.file,
            self.options.encoding,
            fallback=recipe.encoding,
            record_end=partial(last_record_end, delimiter=dialect.delimiter),
            skip_lines=dialect.first_line - 1,
            block_bytes=min(
                max(block_bytes(recipe), _BYTES_A_COLUMN * (dialect.width - 1000)),
                limits.MAX_LINE_BYTES,
            ),
        ):
            yield partial(parser.parse, block)

    def _inspect(self, recipe: Recipe | None) -> tuple[Dialect, Header]:
        options = self.options
        wanted = [*options.target, *options.drop, *options.one_hot, *options.text]
        wanted += [part for name in wanted for part in name.split(",")]
        wanted += options.side_columns
        if recipe is not None:
            wanted += [*recipe.needed_columns, *recipe.vectors]
        dialect = detect_dialect(self.file, options, wanted, recipe)
        if dialect.names is not None:
            header = Header(dialect.names, self.file.name)
        else:
            width = dialect.width
            if not any(cell for row in dialect.sample for cell in row[width - 1 :]):
                width -= 1  # A delimiter ends each line.
            header = numbered_header(width, self.file.name, recipe)
        return dialect, with_vectors(header, dialect.column, options, recipe)

    def _notation(self, cells: dict[str, list[str]], delimiter: str, recipe: Recipe) -> Notation:
        """As the user says, or the numbers show, or training found, or the delimiter suggests."""
        trained = recipe.decimal if delimiter == recipe.delimiter else None
        if decimal := self.options.decimal or _evident_decimal(cells) or trained:
            return Notation.stated(decimal)
        # Those who write decimal commas put semicolons between fields, and points in thousands.
        doubted = {",": "", ";": ".,"}.get(delimiter, ",")
        if cell := first_ambiguous(chain(*cells.values()), doubted):
            raise ValueError(
                f"{self.file.name}: {cell!r} may have a decimal mark or a thousands separator. "
                "Name the decimal mark: --decimal . or --decimal ,"
            )
        return Notation(".", doubted)


def _sample(
    dialect: Dialect, header: Header, names: list[str]
) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The first cells of these columns, less their currency or percent signs, and those signs."""
    origins = {name: header.origin(name) for name in names}
    cells = {name: dialect.column(at) for name, (at, entry) in origins.items() if entry is None}
    signs = {name: common_sign(column) for name, column in cells.items()}
    for name in filter(signs.get, signs):
        cells[name] = [without_sign(cell, signs[name]) for cell in cells[name]]
    return cells, signs


def _evident_decimal(cells: dict[str, list[str]]) -> str | None:
    marks = sum(map(evident_marks, cells.values()), Counter[str]())
    return max(".,", key=marks.__getitem__) if marks else None


def _own_notation(cells: list[str], sign: str, usual: Notation) -> Notation:
    """Where a column shows the other decimal mark, that mark is not taken for thousands."""
    others = evident_marks(cells).keys() - {usual.decimal}
    return replace(usual, doubted=usual.doubted + "".join(others), sign=sign)


def _parsed_type(cells: list[str], notation: Notation) -> Any:
    """Text, for a column that pyarrow would refuse or might misread as numbers."""
    present = [cell for cell in cells if cell not in _MISSING]
    if present and all(cell.lower() in ("true", "false") for cell in present):
        return pa.bool_()
    is_plain = not notation.sign and all(
        map(re.compile(plain_number(notation.decimal)).fullmatch, present)
    )
    return pa.float64() if is_plain and notation.decimal not in notation.doubted else pa.string()


@dataclass(frozen=True)
class _Parser:
    source: str
    dialect: Dialect
    columns: Columns
    decimal: str
    notations: dict[int, Notation]
    types: dict[int, Any]

    @property
    def recipe(self) -> Recipe:
        return self.columns.recipe

    @property
    def n_named(self) -> int:
        return len(self.columns.header.written)

    def parse(self, block: Block) -> Piece:
        piece = self._parse(block)
        names = self.recipe.label_roles.values()
        names_with_na = [name for name in names if "NA" in piece.labels[name].values]
        if not (names_with_na and self.dialect.quotes_text) or "NA" in self.recipe.kept_labels:
            return piece
        # Neither parser tells whether a cell had quotes, so the bare ones are marked for them.
        marked = replace(block, data=marking_bare_na(block.data, self.dialect.delimiter))
        labels = self._parse(marked).labels
        return replace(piece, labels=piece.labels | {name: labels[name] for name in names_with_na})

    def _parse(self, block: Block) -> Piece:
        broken: dict[int, str] = {}
        cells = self._parse_quickly(block)
        if cells is None:
            cells, broken = self._parse_carefully(block)
        locate = partial(self._locate, block)
        return self.columns.piece(cells, locate, block.done, self.notations.__getitem__, broken)

    def _parse_quickly(self, block: Block) -> dict[int, Any] | None:
        """The columns, or None where pyarrow might not find the same rows as `_records`."""
        quotes = regular_quotes(block.data, self.dialect.delimiter)
        ending = block.data[-(2**16) :].rstrip().lower() if block.is_last else b""
        if quotes is None or len(quotes) % 2 or re.search(b'(?m)^"?' + _TOTAL.encode(), ending):
            return None
        # A word among numbers fails the first reading, and is found in the second.
        for types in (self.types, dict.fromkeys(self.types, pa.string())):
            with suppress(pa.ArrowInvalid):
                return self._read(block, types, has_quotes=len(quotes) > 0)
        return None

    def _read(self, block: Block, types: dict[int, Any], has_quotes: bool) -> dict[int, Any] | None:
        # Fields beyond the header are read too, to see that they are empty.
        types = {**types, **dict.fromkeys(range(self.n_named, self.dialect.width), pa.null())}
        table = csv.read_csv(
            pa.BufferReader(block.data),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(block.data) + 1,
                column_names=[str(at) for at in range(self.dialect.width)],
            ),
            csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=has_quotes),
            csv.ConvertOptions(
                check_utf8=False,
                column_types={str(at): kind for at, kind in types.items()},
                include_columns=[str(at) for at in types],
                null_values=sorted(_MISSING),
                decimal_point=self.decimal,
            ),
        )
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

    def _records(self, block: Block) -> Iterable[Record]:
        delimiter, keeps_empty = self.dialect.delimiter, self.n_named == len(self.recipe.text) == 1
        records = parse_records(
            block.data.decode(), delimiter, block.line, strict=True, keeps_empty=keeps_empty
        )
        quotes = regular_quotes(block.data, delimiter)
        if quotes is not None and len(quotes) % 2 == 0:
            return records
        try:
            return list(records)
        except QuoteError as error:
            # Corpora put sentences between tabs just as they are.
            if delimiter == "\t" and (plain := unquoted_records(block.data, block.line)):
                return plain
            raise ValueError(f"{self.source}, line {error.line}: {error}") from None

    def _locate(self, block: Block, row: int, at: int | None) -> tuple[str, str | None]:
        line, cells = next(islice(self._records(block), row, None))
        return f"{self.source}, line {line}", None if at is None else cells[at]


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
