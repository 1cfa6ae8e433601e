"""JSON Lines: an object on each line, whose keys are the columns."""

import json
from collections.abc import Generator
from typing import Any

import pyarrow as pa
import pyarrow.json

from dtrace._data.foreign.conversions import not_read
from dtrace._importer.blocks import Block, read_blocks
from dtrace._importer.formats.columnar import ColumnarReader, Records
from dtrace._importer.names import listed


class JsonLinesReader(ColumnarReader):
    def records(self, names: list[str] | None, rows: int) -> Generator[Records, None, None]:
        for block in read_blocks(self.file, self.options.encoding):
            if not block.data.isspace() and block.data:
                table = self._table(block)
                if names is not None:
                    table = self._with_columns(table, names)
                batch = table.combine_chunks().to_batches()[0]
                yield Records(batch, block.done, block.filled_lines(len(batch)))

    def _table(self, block: Block) -> Any:
        try:
            table = _parsed(block, None)
            # Text that looks like dates is taken for them, which would change a label's spelling.
            if times := [field for field in table.schema if "timestamp" in str(field.type)]:
                as_text = [field.with_type(_as_text(field.type)) for field in times]
                table = _parsed(block, pa.schema(as_text)).select(table.column_names)
        except pa.ArrowException:
            table = self._parsed_slowly(block)
        if block.is_last and block.line == len(table) == 1 and _are_columns(table):
            raise ValueError(not_read(self.file.name, "JSON"))
        return table

    def _parsed_slowly(self, block: Block) -> Any:
        """pyarrow does not tell the line of a fault, and refuses a key with values of two types."""
        objects = []
        for number, line in enumerate(block.data.splitlines(), block.line):
            try:
                objects += [{**json.loads(line)}] if line.strip() else []
            except (ValueError, TypeError, RecursionError) as error:
                raise ValueError(
                    f"{self.file.name}, line {number}: not a JSON object: {error}"
                ) from None
        keys = dict.fromkeys(key for each in objects for key in each)
        return pa.table({key: _column([each.get(key) for each in objects]) for key in keys})

    def _with_columns(self, table: Any, names: list[str]) -> Any:
        if late := sorted(set(table.column_names) - set(self._first.schema.names)):
            self.notes.append(f"{self.file.name}: left out {listed(late)}, which early lines lack")
        absent = pa.nulls(len(table))
        return pa.table({n: table[n] if n in table.column_names else absent for n in names})


def _parsed(block: Block, schema: Any) -> Any:
    return pyarrow.json.read_json(
        pa.BufferReader(block.data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema),
    )


def _as_text(kind: Any) -> Any:
    if pa.types.is_struct(kind):
        return pa.struct([])
    return pa.list_(_as_text(kind.value_type)) if pa.types.is_list(kind) else pa.string()


def _column(values: list[Any]) -> Any:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array([v if v is None or isinstance(v, str) else json.dumps(v) for v in values])


def _are_columns(table: Any) -> bool:
    """Whether a lone line is a whole table, as pandas and `json.dump` write one."""
    kinds = table.schema.types
    return all(map(pa.types.is_nested, kinds)) and any(
        pa.types.is_struct(kind) or pa.types.is_nested(kind.value_type) for kind in kinds
    )
