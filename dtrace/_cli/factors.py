"""The flags that penalise some features less than others, as the factors of a `Weighted`."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from dtrace._cli.inputs import stored_recipe
from dtrace._data import Dataset
from dtrace._data.containers.names import near_matches


def read_factors(free: Sequence[str], pairs: Sequence[str], dataset: Dataset) -> dict[Any, float]:
    """From --unpenalized and --penalty-factor, by the features' names or else their positions."""
    given = []
    for pair in pairs:
        columns, _, factor = pair.rpartition("=")
        try:
            given.append((columns, float(factor)))
        except ValueError:
            columns = ""
        if not columns:
            raise ValueError(f"--penalty-factor takes COLUMN=FACTOR, not {pair!r}")
    given += [(columns, 0.0) for columns in free]
    return {key: factor for columns, factor in given for key in _features(columns, dataset)}


def _features(columns: str, dataset: Dataset) -> list[Any]:
    """A feature, all that one column was turned into, those that a glob matches, or a list."""
    names = [] if dataset.feature_names is None else [*map(str, dataset.feature_names)]
    if columns in names:
        return [columns]
    if not names and columns.isdecimal() and int(columns) < dataset.n_features:
        return [int(columns)]
    recipe = stored_recipe(dataset._attributes)
    if recipe is not None and columns in recipe.levels:
        return [f"{columns}={level}" for level in recipe.levels[columns]]
    if matches := [name for name in names if fnmatchcase(name, columns)]:
        return matches
    if "," in columns:
        return [key for column in columns.split(",") for key in _features(column, dataset)]
    hint = (
        near_matches([columns], names, "feature")
        if names
        else (f"They have no names, so give a position from 0 to {dataset.n_features - 1:,}.")
    )
    raise ValueError(f"{columns!r} is none of the features that could be penalised. {hint}")
