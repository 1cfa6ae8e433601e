"""Detecting the delimiter, the header and the decimal mark from the start of a file."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

from dtrace._importer import limits
from dtrace._importer.files import File
from dtrace._importer.names import folded
from dtrace._importer.options import Options
from dtrace._importer.records import Record, parse_records
from dtrace._importer.text import read_blocks

# In order of preference: a comma turns up inside the cells of files that use the others.
_DELIMITERS = "\t;,|"
_SAMPLE_RECORDS = 300
_SAMPLE_BYTES = 2**18
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_PERHAPS_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Dialect:
    """`names` is None without a header, and `sample` holds the first rows below it."""

    delimiter: str
    names: list[str] | None
    width: int
    first_line: int
    sample: list[list[str]]
    lines_above: int


def detect_dialect(file: File, options: Options, wanted: Iterable[str], no_header: bool) -> Dialect:
    """The reading of the file under which the header has most of the `wanted` column names."""
    text, line = _read_start(file, options)
    delimiters = options.delimiter or _DELIMITERS
    if hint := re.match(r'"?sep=([ -~\t])"?[,;\t]*(\r\n|\r|\n)', text):
        delimiters, text, line = options.delimiter or hint[1], text[hint.end() :], line + 1
    if not options.delimiter and not any(mark in text for mark in delimiters):
        delimiters = ", "
    names = set() if no_header else {folded(name) for name in wanted}

    readings = []
    for delimiter in delimiters:
        records = list(islice(parse_records(text, delimiter, line, strict=False), _SAMPLE_RECORDS))
        if records:
            first_only = no_header or options.skip_rows is not None
            readings.append((*_find_header(records, names, first_only), delimiter, records))
    if not readings:
        raise ValueError(f"{file.name} is empty")
    score, position, delimiter, records = max(readings, key=lambda reading: reading[0])

    header = records[position][1]
    if len(header) > limits.MAX_COLUMNS:
        raise ValueError(
            f"{file.name} has {len(header):,} columns, and the limit for a table is "
            f"{limits.MAX_COLUMNS:,}: use svmlight or .npz for wider data"
        )
    if not no_header and options.skip_rows is None:
        _check_header(file, records, position, matches=score[0])
    rows = records[position + (not no_header) :]
    if not rows:
        raise ValueError(f"{file.name} has a header and no rows")
    return Dialect(
        delimiter,
        names=None if no_header else header,
        width=max(_usual_width(rows), _filled_width(header)),
        first_line=rows[0][0],
        sample=[cells for _, cells in rows],
        lines_above=records[position][0] - line if position else 0,
    )


def detect_decimal(file: File, dialect: Dialect, positions: Sequence[int]) -> str:
    """The decimal mark in the columns at `positions`. 1,234 alone is refused as ambiguous."""
    cells = [row[at] for row in dialect.sample for at in positions if at < len(row)]
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    marked = {mark: [cell for cell in numbers if mark in cell] for mark in ".,"}
    sure = {
        mark: sum(not _PERHAPS_THOUSANDS.fullmatch(cell) for cell in found)
        for mark, found in marked.items()
    }
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    # Semicolons are the delimiter of the countries that write 1.234 for a thousand and more.
    doubtful = marked[","] or (marked["."] if dialect.delimiter == ";" else [])
    if doubtful:
        raise ValueError(
            f"{file.name}: {doubtful[0]!r} may have a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal , and save the file without thousands separators"
        )
    return "."


def _read_start(file: File, options: Options) -> tuple[str, int]:
    skipped = options.skip_rows or 0
    data = b""
    blocks = read_blocks(file, options.encoding, skip_lines=skipped, block_bytes=_SAMPLE_BYTES)
    with closing(blocks):  # type: ignore[type-var]
        for block in blocks:
            data += block.data
            lines = max(data.count(b"\n"), data.count(b"\r"))
            if lines >= 20 or (lines >= 3 and len(data) > limits.BLOCK_BYTES):
                break
    return data.decode(), skipped + 1


def _find_header(
    records: list[Record], names: set[str], first_only: bool
) -> tuple[tuple[int, bool, float], int]:
    """The score and position of the record that looks most like the header."""
    width = _usual_width(records)
    best = None
    for position, (_, cells) in enumerate(records[: 1 if first_only else 50]):
        filled = sum(map(bool, cells))
        spans_table = abs(_filled_width(cells) - width) <= 1 or len(cells) == width
        matches = len(names.intersection(map(folded, cells))) if spans_table else 0
        rank = (matches, spans_table and 2 * filled > width, -position)
        best = max(best or rank, rank)
    assert best is not None
    matches, position = best[0], -best[2]
    below = [cells for _, cells in records[position:]]
    regular = sum(len(cells) == len(below[0]) for cells in below) / len(below)
    return (matches, len(below[0]) > 1, regular), position


def _check_header(file: File, records: list[Record], position: int, matches: int) -> None:
    """Refuse a choice of header that would lose rows of data without a word."""
    line, header = records[position]
    for above, cells in records[:position]:
        if _mostly_numbers(cells) and 2 * sum(map(bool, cells)) > len(header):
            raise ValueError(
                f"{file.name}: line {above} looks like data, but is above the header at line "
                f"{line}. Pass --no-header, or --skip-rows {line - 1} to leave it out"
            )
    counts = any(header == [str(n + start) for n in range(len(header))] for start in (0, 1))
    named = matches and not all(map(_NUMBER.fullmatch, filter(None, header)))
    if _mostly_numbers(header) and not counts and not named:
        raise ValueError(
            f"{file.name}: line {line} looks like data rather than column names. Pass --no-header "
            f"to number the columns from 0, or --skip-rows {line - 1} if it is the header"
        )


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))


def _usual_width(records: list[Record]) -> int:
    # Ties go to the later records, which are the table and not its title.
    return Counter(len(cells) for _, cells in reversed(records)).most_common(1)[0][0]


def _filled_width(cells: list[str]) -> int:
    return next(len(cells) - back for back, cell in enumerate(reversed(cells)) if cell)
