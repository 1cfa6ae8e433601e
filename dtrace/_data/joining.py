"""Several data sets as one, without a copy, if their columns mean the same."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtrace._data.cells import joining as cells
from dtrace._data.columns import Column
from dtrace._data.containers.memory import memory_column
from dtrace._data.dataset import Dataset
from dtrace._data.derived import PickedColumn
from dtrace._data.errors import DataError
from dtrace._data.inputs import PREPROCESSING, build_dataset
from dtrace._data.stacked import StackedColumn
from dtrace._data.store.manifest import KEPT_COLUMNS

_LIKE = "Import the later one with --like and the first, or all the files together."
#: Entries of a recipe. Stores that differ in the first are refused, and in the second noted.
_MUST_AGREE = {
    "levels": "the levels of their one-hot columns",
    "text": "their vocabularies, or the weights of the words",
    "index_base": "whether their features count from 0 or from 1",
    "regression": "whether their target is for regression",
}
_SHOULD_AGREE = {"fill": "what fills their missing cells", "task": "the column of their tasks"}


def concatenated(datasets: Sequence[Dataset]) -> tuple[Dataset, list[str]]:
    """Return the rows of all in order, and notes on what differs between them."""
    if not datasets:
        raise ValueError("The list of files is empty.")
    if len(datasets) == 1:
        return datasets[0], []
    first = datasets[0]
    notes = [note for other in datasets[1:] for note in _compare(first, other)]
    settings = _settings(datasets)
    are_alike = all(each._columns.keys() == first._columns.keys() for each in datasets)
    if are_alike and all(each._cells is not None and not each._is_lazy for each in datasets):
        dataset, note = cells.joined(datasets)
        return dataset, [*notes, *filter(None, [note])]

    named = next((each for each in datasets if each.feature_names is not None), first)
    notes += [note for other in datasets for note in _compare_features(named, other)]
    columns: dict[str, Column] = {"X": _features(datasets)}
    recipe = next((dict(found) for each in datasets if (found := _recipe(each))), {})
    if "y" in first._columns:
        columns["y"] = StackedColumn(_targets(datasets, recipe, notes), "y")
    if any(each._has_weights for each in datasets):
        columns["sample_weight"] = StackedColumn([*map(_weights, datasets)], "sample_weight")
    for role in ("task", "offset", "id"):
        if all(role in each._all_columns for each in datasets):
            columns[role] = StackedColumn([each._all_columns[role] for each in datasets], role)

    earlier = [note for each in datasets for note in each._attributes.get("notes", [])]
    kept = [each._attributes.get(KEPT_COLUMNS, []) for each in datasets]
    attributes = {
        PREPROCESSING: settings,
        KEPT_COLUMNS: [name for name in kept[0] if all(name in others for others in kept)],
        "recipe": recipe,
        "notes": list(dict.fromkeys([*earlier, *(f"joining {note}" for note in notes)])),
    }
    attributes = {key: value for key, value in attributes.items() if value}
    name = f"{first._name} and {len(datasets) - 1} more"
    return build_dataset(columns, name, attributes=attributes), notes


def _recipe(dataset: Dataset) -> dict[str, Any]:
    return dataset._attributes.get("recipe", {})


def _compare(first: Dataset, other: Dataset) -> list[str]:
    """Refuse data sets whose members or encodings differ, and note lesser differences."""
    both = f"{first._name} and {other._name}"
    for role in ("y", "task", "offset"):
        if (role in first._columns) != (role in other._columns):
            has, lacks = (first, other) if role in first._columns else (other, first)
            raise DataError(f"{has._name} has {role}, and {lacks._name} does not.")
    ours, theirs = _recipe(first), _recipe(other)
    if not (ours and theirs):
        if ours.get("text") or theirs.get("text"):
            raise DataError(f"Only one of {both} says how its text was encoded. {_LIKE}")
        return []
    for key, what in _MUST_AGREE.items():
        values = [recipe.get(key, []) for recipe in (ours, theirs)]
        if None not in values and values[0] != values[1]:
            raise DataError(f"{both} differ in {what}, so they cannot be joined. {_LIKE}")
    found = [what for key, what in _SHOULD_AGREE.items() if ours[key] != theirs[key]]
    if len(ours["target"]) == 1 and ours["target"] != theirs["target"]:
        found.append(f"the column of their target, {ours['target']} or {theirs['target']}")
    return [f"found that {both} differ in {what}; a model remembers the first" for what in found]


def _settings(datasets: Sequence[Dataset]) -> dict[str, Any]:
    """How the counts were normalised. One that was opened with False has had the others' steps."""
    found: dict[tuple[Any, ...], Dataset] = {}
    for dataset in datasets:
        own = dataset._attributes.get(PREPROCESSING, {})
        steps = own.get("normalize", False), own.get("log1p", False)
        if any(steps) or "log1p" not in own:
            found.setdefault(steps, dataset)
    if len(found) > 1:
        each = (f"{d._name} has normalize={n}, log1p={log}" for (n, log), d in found.items())
        raise DataError(
            f"Counts that were normalised differently cannot be joined: {'; '.join(each)}."
        )
    return next(iter(found.values()), datasets[0])._attributes.get(PREPROCESSING, {})


def _compare_features(named: Dataset, other: Dataset) -> list[str]:
    ours, theirs = named.feature_names, other.feature_names
    remedy = f" {_LIKE}" if _recipe(other) else ""
    if ours is not None and theirs is not None and list(ours) != list(theirs):
        for has, lacks in ((named, other), (other, named)):
            known = set(lacks.feature_names)  # type: ignore[arg-type]
            if extra := [name for name in has.feature_names if name not in known]:  # type: ignore[union-attr]
                raise DataError(
                    f"The features differ: {has._name} has {len(extra):,} that {lacks._name} "
                    f"lacks, such as {', '.join(map(repr, extra[:3]))}.{remedy}"
                )
        for at, (one, another) in enumerate(zip(ours, theirs, strict=False)):
            if one != another:
                raise DataError(
                    f"The features differ in order: number {at} is {one!r} in {named._name}, and "
                    f"{another!r} in {other._name}.{remedy}"
                )
    if named.n_features != other.n_features:
        raise DataError(
            f"The features differ: {named._name} has {named.n_features:,}, and {other._name} has "
            f"{other.n_features:,}.{remedy}"
        )
    if ours is not None and theirs is None:
        return [f"took the features of {other._name}, which have no names, in the others' order"]
    return []


def _features(datasets: Sequence[Dataset]) -> Column:
    """The features, cut where each data set was, so that no chunk is read twice."""
    features = StackedColumn([each._columns["X"] for each in datasets], "X")
    starts = np.cumsum([0, *(each.n_rows for each in datasets)])
    edges = [start + each._edges for start, each in zip(starts, datasets, strict=False)]
    features.edges = np.unique(np.concatenate(edges))
    features.annotations = _SharedAnnotations(datasets)
    return features


def _weights(dataset: Dataset) -> Column:
    ones = np.broadcast_to(1.0, dataset.n_rows)
    return dataset._columns.get("sample_weight") or memory_column(ones, "sample_weight")


def _targets(datasets: Sequence[Dataset], recipe: dict[str, Any], notes: list[str]) -> list[Column]:
    """Each data set's y with the columns of all, which `recipe` is then told of.

    A set of labels says that no other label applies. A matrix that lacks a column says nothing.
    """
    targets = [each._columns["y"] for each in datasets]
    names = [*map(_target_names, datasets)]
    if recipe:
        recipe["has_gaps"] = any(_recipe(each).get("has_gaps") for each in datasets)
    named = [each for each in names if each]
    every = list({str(name): name for each in named for name in each}.values())
    wanted = [*map(str, every)]
    if all([*map(str, each)] == wanted for each in named):
        if named and (bare := [d for d, own in zip(datasets, names, strict=True) if not own]):
            notes.append(f"took the unnamed columns of y in {bare[0]._name} in the others' order")
        return targets
    if recipe:
        recipe["labels" if recipe.get("labels") else "target"] = every
    for at, (dataset, own) in enumerate(zip(datasets, names, strict=True)):
        where = {str(name): position for position, name in enumerate(own)}
        if not own or len(where) < len(own):
            raise DataError(
                f"The columns of y differ, and cannot be matched, since those of {dataset._name} "
                "do not have a name each."
            )
        if dataset._has_offsets and dataset._columns["offset"].shape[1:] not in ((), (1,)):
            raise DataError(f"The columns of y differ, so {dataset._name} lacks offsets for some.")
        positions = np.array([where.get(name, -1) for name in wanted])
        has_gaps = len(own) < len(wanted) and not _recipe(dataset).get("labels")
        targets[at] = PickedColumn(targets[at], positions, np.array(wanted, object), has_gaps)
        if has_gaps:
            notes.append(
                f"took the {len(wanted) - len(own):,} columns of y that {dataset._name} lacks, "
                f"such as {wanted[positions.argmin()]!r}, as not measured there, which a fit "
                'accepts with missing_targets="ignore"'
            )
    return targets


def _target_names(dataset: Dataset) -> list[Any]:
    """Those that the columns of y had in its files, or else its own."""
    recipe = _recipe(dataset)
    known = (recipe.get("labels"), recipe.get("target"), dataset._target_names)
    fitting = (each for each in known if each is not None and (len(each),) == dataset._target_shape)
    return list(next(fitting, []))


@dataclass(frozen=True, eq=False)
class _SharedAnnotations:
    datasets: Sequence[Dataset]

    def find(self, name: str) -> Column | None:
        own = (each._columns["X"].annotations for each in self.datasets)
        found = [annotations.find(name) if annotations else None for annotations in own]
        if not any(found):
            return None
        if not all(found):
            lacking = self.datasets[found.index(None)]
            raise DataError(
                f"{lacking._name} has no column {name!r}, which the others have. An import keeps "
                "it with --keep-column, even with --like."
            )
        # The importer keeps any column as text, which `write_dataset` may have had as numbers.
        return StackedColumn([*filter(None, found)], "id")

    def names(self) -> list[str]:
        annotations = self.datasets[0]._columns["X"].annotations
        return annotations.names() if annotations else []
