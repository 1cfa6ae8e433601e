"""What all sources with columns share: giving the columns their roles, and converting cells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtrace._importer.labels import Labels
from dtrace._importer.names import Header, listed
from dtrace._importer.notation import Notation
from dtrace._importer.options import Options
from dtrace._importer.reader import Locate, Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.spellings import DOUBTFUL, MISSING

_NO_NUMBER = pa.array([text.lower() for text in ("", "inf", "-inf", *MISSING, *DOUBTFUL)])


def plan_table(header: Header, options: Options, like: Recipe | None) -> Recipe:
    """Every named column that has no other role is a feature, unless `like` names the features."""
    if like is not None and like.columns is not None:
        return replace(like, target=header.select(like.target))
    roles = like or options
    target = header.select(roles.target)
    task, weight, id_ = (
        name and header.name(name) for name in (roles.task, roles.weight, roles.id)
    )
    dropped = header.select(options.drop)
    one_hot = [name for name in header.select(options.one_hot) if name not in dropped]
    taken: dict[str, str] = {}
    given: dict[str, Sequence[str | None]] = {
        "--target": target,
        "--task": [task],
        "--weight": [weight],
        "--id": [id_],
        "--one-hot": one_hot,
        "--drop": dropped,
    }
    for flag, names in given.items():
        for name in filter(None, names):
            # Tasks and ids are labels, so they may be encoded, or written out, as well.
            if taken.setdefault(name, flag) != flag and taken[name] not in ("--task", "--id"):
                raise ValueError(f"column {name!r} is given to both {taken[name]} and {flag}")
    columns = [name for name in header.names if name and name not in taken]
    if not columns and not one_hot:
        raise ValueError(f"{header.source} has no column left to use as a feature")
    return replace(
        like or Recipe(0),
        width=len(columns),
        columns=columns,
        levels={name: [] for name in one_hot},
        target=target,
        task=task,
        weight=weight,
        id=id_,
        header=header.names if header.numbered else None,
        header_target=target if header.numbered else [],
    )


def numbered_header(width: int, source: str, like: Recipe | None) -> Header:
    """Columns without names. They keep the numbers they had in training if the target is gone."""
    if like is None or like.header is None:
        return Header([str(position) for position in range(width)], source, numbered=True)
    for absent in ([], like.header_target):
        names = [name for name in like.header if name not in absent]
        if len(names) == width:
            return Header(names, source, numbered=True)
    raise ValueError(f"{source} has {width} columns where {len(like.header)} are expected")


def find_columns(header: Header, recipe: Recipe, options: Options, exact: bool) -> dict[str, int]:
    """The position in the file of each column that the recipe uses."""
    needed = [*(recipe.columns or []), *recipe.number_columns, *recipe.label_columns]
    positions = {name: header.position(name) for name in needed}
    used = set(positions.values())
    if len(used) < len(positions):
        alike = [name for name in positions if header.names[positions[name]] != name]
        raise ValueError(f"{header.source} has no column of its own for {listed(alike)}")
    if exact:
        extra = {name for at, name in enumerate(header.names) if name and at not in used}
        if extra and (extra := extra - set(header.select(options.drop))):
            raise ValueError(
                f"{header.source} has columns that the first file lacks: {listed(extra)}"
            )
    return positions


def table_piece(
    columns: Mapping[str, Any],
    recipe: Recipe,
    notation: Notation | Mapping[str, Notation],
    locate: Locate,
    done: float,
) -> Piece:
    """A piece from Arrow arrays, keyed by the recipe's names, as the notations may be."""
    count, texts = len(next(iter(columns.values()))), {}

    def matrix(names: Sequence[str], dtype: str) -> np.ndarray:
        transposed = np.empty((len(names), count), dtype)
        for row, name in zip(transposed, names, strict=True):
            own = notation if isinstance(notation, Notation) else notation[name]
            row[:], unread = as_numbers(columns[name], own, dtype)
            if unread is not None:
                texts[name] = unread
        return np.ascontiguousarray(transposed.T)

    y = matrix(recipe.target, "float64") if recipe.target_kind == "number" else None
    return Piece(
        matrix(recipe.columns or [], recipe.dtype),
        locate,
        done,
        y=y[:, 0] if y is not None and y.shape[1] == 1 else y,
        weight=matrix([recipe.weight], "float64")[:, 0] if recipe.weight else None,
        labels={name: _labels(columns[name]) for name in recipe.label_columns},
        texts=texts,
    )


def as_numbers(column: Any, notation: Notation, dtype: str) -> tuple[np.ndarray, Labels | None]:
    """The values, NaN where there is none; and the cells, if any, that hold something else."""
    kind, numbers = column.type, column
    is_unread: Any = np.False_
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        if not (pa.types.is_boolean(kind) or pa.types.is_decimal(kind)):
            text = pc.utf8_lower(pc.utf8_trim_whitespace(_as_text(column))).fill_null("")
            numbers = notation.respelled(text)
            is_unread = np.asarray(pc.and_not(numbers.is_null(), pc.is_in(text, _NO_NUMBER)))
        numbers = pc.cast(numbers, pa.float64())
    exact = numbers.to_numpy(zero_copy_only=False)
    with np.errstate(over="ignore"):
        values = exact.astype(dtype, copy=False)
    if values.itemsize < exact.itemsize:
        is_unread = is_unread | (np.isinf(values) & np.isfinite(exact))
    if not is_unread.any():
        return values, None
    return values, _labels(pc.if_else(is_unread, _as_text(column), None))


def _labels(column: Any) -> Labels:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        column = _as_text(column)
    encoded = column.dictionary_encode()
    codes = encoded.indices.fill_null(-1).to_numpy()
    return Labels.tidied(encoded.dictionary.to_numpy(zero_copy_only=False), codes)


def _as_text(column: Any) -> Any:
    try:
        return pc.cast(column, pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array([None if cell is None else str(cell) for cell in column.to_pylist()], "str")
