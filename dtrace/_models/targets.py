"""Rows' targets, checked by the family that is to explain them."""

from collections.abc import Iterable, Iterator

from dtrace._data import Rows
from dtrace._data.errors import DataError
from dtrace._data.targets.schema import Schema
from dtrace._losses import FAMILIES, Family


def family_of(schema: Schema) -> Family:
    return FAMILIES[schema.family or schema.kind]


def has_labels(schema: Schema) -> bool:
    """Whether each column is a label, which applies or not, whatever the others do."""
    return schema.classes is None and family_of(schema).bounded


def check(family: Family, rows: Rows) -> None:
    if fault := family.fault(rows.y):
        row = rows.start + fault.row
        raise DataError(f"{fault.rule}; y has {fault.found} in row {row}", row=row)


def checked(family: Family, chunks: Iterable[Rows]) -> Iterator[Rows]:
    for rows in chunks:
        check(family, rows)
        yield rows
