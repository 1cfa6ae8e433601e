"""Notes, from the first rows, on features that will give a certified model but a poor one."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dtrace._cli.inputs import add_note
from dtrace._data import Dataset

_FEWEST_ROWS, _MOST_ROWS = 20, 2_000
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|key))$|[a-z]I[Dd]$")
# The penalty all but shuts out a feature whose spread is this much smaller than another's.
_UNEVEN = 100


def advise(dataset: Dataset, *, standardize: bool) -> None:
    for note in _notes(dataset, standardize):
        add_note(dataset, note)


def _notes(dataset: Dataset, standardize: bool) -> Iterator[str]:
    X = dataset._read_as(missing_targets=True, sparse_targets=True)._parts[0].load().X
    if dataset._cells is not None and _are_counts(X.data if sparse.issparse(X) else X):
        yield "the features are raw counts: consider --normalize 1e4 --log1p"
        return
    if not isinstance(X, np.ndarray) or len(X) < _FEWEST_ROWS:
        return
    X, names = X[:_MOST_ROWS], dataset.feature_names
    for name in [] if names is None else _identifiers(X, list(names)):
        yield (
            f"column {name!r} looks like an identifier, and is used as a feature: "
            "pass --id or --drop to leave it out"
        )
    if not standardize and (ratio := _unevenness(X)) > _UNEVEN:
        yield (
            f"some features vary {ratio:,.0f} times as much as others, which the penalty "
            "will all but ignore: consider --standardize"
        )


def _are_counts(values: np.ndarray) -> bool:
    """Whole numbers, and not just the 0 and 1 of peaks that are open or closed."""
    return bool(values.size and values.min() >= 0 and values.max() > 1 and not (values % 1).any())


def _identifiers(X: np.ndarray, names: list[str]) -> Iterator[str]:
    """Columns of distinct whole numbers that are in order, close together, or named as ids."""
    for column in np.flatnonzero((X % 1 == 0).all(axis=0)):
        values = X[:, column]
        counted = (np.diff(values) > 0).all() or np.ptp(values) < 4 * len(values)
        if (counted or _ID_NAME.search(names[column])) and len(np.unique(values)) == len(values):
            yield str(names[column])


def _unevenness(X: np.ndarray) -> float:
    """The largest spread over the lower quartile, which overlooks a few nearly blank pixels."""
    with np.errstate(over="ignore"):
        spreads = X[:, np.ptp(X, axis=0) > 0].std(axis=0, dtype=float)
    spreads = spreads[(spreads > 0) & np.isfinite(spreads)]
    return float(spreads.max() / np.quantile(spreads, 0.25, method="lower")) if len(spreads) else 1
