"""The names of a matrix's columns, wherever its container keeps them, and names that are alike."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from dtrace._data.containers.imports import if_imported
from dtrace._data.errors import DataError

_MOST_SHOWN = 8
# difflib takes some 10 microseconds for each.
_MOST_COMPARED = 5_000
_NUMBER = re.compile(r"[1-9]\d*")


def column_labels(values: Any) -> np.ndarray | None:
    """Return the column names of a table or an xarray matrix, if they are all text."""
    xarray = if_imported("xarray")
    if xarray is not None and isinstance(values, xarray.DataArray):
        if values.ndim != 2 or values.dims[1] not in values.coords:
            return None
        labels = values.coords[values.dims[1]].to_numpy().tolist()
        labels = [each.decode() if isinstance(each, bytes) else each for each in labels]
    elif hasattr(type(values), "column_names"):  # Arrow's `columns` are the values.
        labels = values.column_names
    elif hasattr(type(values), "columns") and getattr(values, "ndim", 2) == 2:
        labels = list(values.columns)
    else:
        return None
    if not labels or not all(isinstance(label, str) for label in labels):
        return None
    return np.array([str(label) for label in labels], dtype=object)


def check_offset_order(names: np.ndarray | None, wanted: Any, what: str) -> None:
    """Refuse offsets whose columns, which go by their places, are named as if for other places."""
    if names is None or wanted is None:
        return
    places = {str(name): at for at, name in enumerate(wanted)}
    for at, name in enumerate(names if len(names) == len(places) else ()):
        if places.get(name, at) != at:
            raise DataError(
                f"offset has {name!r} as its column {at}, but among the {what} that is number "
                f"{places[name]}. Put its columns in their order."
            )


def near_matches(unseen: Iterable[Any], known: Iterable[Any], what: str = "label") -> str:
    """Return a sentence that shows a model's labels, and those that the `unseen` may have meant."""
    labels = [str(label) for label in known]
    by_letters = {letters_of(label): label for label in labels}
    pairs = []
    for label in map(str, islice(unseen, _MOST_SHOWN)):
        letters = letters_of(label)
        # Another number makes another label, however alike the two look.
        numbers, compared = _NUMBER.findall(letters), islice(by_letters, _MOST_COMPARED)
        alike = (each for each in compared if _NUMBER.findall(each) == numbers)
        others = [letters] if letters in by_letters else alike
        for close in difflib.get_close_matches(letters, others, n=1, cutoff=0.8):
            match = by_letters[close]
            likeness = "differs only in type from" if match == label else "is close to"
            pairs.append(f"; {label[:60]!r} {likeness} {match[:60]!r}")
    shown = ", ".join(repr(label[:60]) for label in labels[:_MOST_SHOWN])
    more = f" and {len(labels) - _MOST_SHOWN:,} more" if len(labels) > _MOST_SHOWN else ""
    return f"The model's {what}s are {shown}{more}{''.join(pairs)}"


def letters_of(label: str) -> str:
    """Return a label less its case, spacing, quotes, last stop and the zeros that end a number."""
    folded = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    return re.sub(r"(?<=\d)\.0+$", "", folded.strip("\"'").rstrip(".,;:")) or label
