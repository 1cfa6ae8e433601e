"""Giving the columns of a table their roles, and finding those that hold vectors or label sets."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dtrace._importer import limits
from dtrace._importer.label_sets import are_lists
from dtrace._importer.names import AbsentColumnError, Header
from dtrace._importer.options import Options
from dtrace._importer.recipe import Recipe, Vocabulary
from dtrace._importer.spellings import DOUBTFUL, MISSING
from dtrace._importer.vectors import entries_of, vector_length

#: The first cells of a column, by its position in the file, as Python's objects.
Sample = Callable[[int], list[Any]]


def numbered_header(width: int, source: str, like: Recipe | None) -> Header:
    """Columns without names. They keep the numbers they had in training if the target is gone."""
    if like is None or like.header is None:
        return Header([str(position) for position in range(width)], source, numbered=True)
    for absent in ([], like.header_target):
        names = [name for name in like.header if name not in absent]
        if len(names) == width:
            return Header(names, source, numbered=True)
    raise ValueError(f"{source} has {width} columns where {len(like.header)} are expected")


def with_vectors(header: Header, sample: Sample, options: Options, like: Recipe | None) -> Header:
    """The header in which a column `v` of vectors has become `v.0`, `v.1` and so on."""
    if like is None or like.columns is None:
        roles = like or options
        whole = [*options.one_hot, *options.text, *options.keep_column]
        whole += filter(None, [roles.task, roles.weight, roles.offset, roles.id])
        whole += roles.target if options.label_separator or (like and like.has_sets) else []
        targets = _positions(header, roles.target) if like is None else set()
    else:
        whole, targets = [*like.label_columns, *like.set_columns, *like.text], set()
    trained = like.vectors if like else {}
    lengths = {at: trained[name] for name in trained for at in _positions(header, [name])}
    for at in set(range(len(header.names))) - _positions(header, whole) - set(lengths):
        length = vector_length(cells := sample(at))
        if length and (at not in targets or _are_outputs(cells, options)):
            lengths[at] = length
    if sum(lengths.values()) > limits.MAX_ENTRIES:
        raise ValueError(f"{header.source} has vectors past the limit of {limits.MAX_ENTRIES:,}")
    if not lengths:
        return header
    return Header(header.written, header.source, numbered=header.numbered, lengths=lengths)


def plan_table(
    header: Header, options: Options, like: Recipe | None, sample: Sample = lambda _: []
) -> Recipe:
    """Every named column that has no other role is a feature, unless `like` names the features."""
    if like is not None and like.columns is not None:
        return replace(like, target=header.select(like.target))
    roles = like or options
    target = header.select(roles.target)
    task, weight, offset, id_ = (
        name and header.name(name) for name in (roles.task, roles.weight, roles.offset, roles.id)
    )
    kept = list(dict.fromkeys(map(header.name, options.keep_column)))
    dropped = header.select(options.drop)
    one_hot, text = (
        [name for name in header.select(names) if name not in dropped]
        for names in (options.one_hot, options.text)
    )
    taken: dict[str, str] = {}
    given: dict[str, Sequence[str | None]] = {
        "--target": target,
        "--task": [task],
        "--weight": [weight],
        "--offset": [offset],
        "--id": [id_],
        "--one-hot": one_hot,
        "--text": text,
        "--drop": dropped,
    }
    for flag, names in given.items():
        for name in filter(None, names):
            # Tasks and ids are labels, so they may be encoded, or written out, as well.
            if taken.setdefault(name, flag) != flag and taken[name] not in ("--task", "--id"):
                raise ValueError(f"column {name!r} is given to both {taken[name]} and {flag}")
    columns = [name for name in header.names if name and name not in taken and name not in kept]
    if not (columns or one_hot or text):
        raise ValueError(f"{header.source} has no column left to use as a feature")
    whole_target = [header.written[header.origin(name)[0]] for name in target]
    recipe = replace(
        like or Recipe(0),
        width=len(columns),
        columns=columns,
        levels={name: [] for name in one_hot},
        text={name: Vocabulary() for name in text},
        vectors=header.vectors_among([*columns, *target]),
        target=target,
        task=task,
        weight=weight,
        offset=offset,
        id=id_,
        kept_columns=kept,
        header=header.written if header.numbered else None,
        header_target=list(dict.fromkeys(whole_target)) if header.numbered else [],
    )
    if like is not None or not _has_sets(header, target, options, sample):
        return recipe
    return replace(recipe, has_sets=True, label_separator=options.label_separator)


def _has_sets(header: Header, target: list[str], options: Options, sample: Sample) -> bool:
    if len(target) != 1 or options.regression:
        if options.label_separator:
            raise ValueError("--label-separator needs one --target, which holds labels")
        return False
    at, entry = header.origin(target[0])
    no_value = {*MISSING, *DOUBTFUL, *options.missing}
    return bool(options.label_separator) or (entry is None and are_lists(sample(at), no_value))


def _are_outputs(cells: list[Any], options: Options) -> bool:
    """Whether a target's lists have an entry for each output, and not the ids of its labels."""
    lists = [entries for cell in cells if (entries := entries_of(cell)) is not None]
    texts = {str(entry).lower() for entries in lists for entry in entries}
    is_even = len(set(map(len, lists))) <= 1
    are_marks = texts <= {"0", "1", "true", "false", "none", "null", "nan"}
    has_points = any("." in text for text in texts)
    return bool(options.regression) or (is_even and (are_marks or has_points))


def _positions(header: Header, patterns: Sequence[str | None]) -> set[int]:
    """Those of the columns that are there. An absent one may be an entry of a vector."""
    found = set()
    for pattern in filter(None, patterns):
        with suppress(AbsentColumnError):
            found |= set(map(header.position, header.select([pattern])))
    return found
