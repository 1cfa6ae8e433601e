"""Frames of raw columns, for a model whose training files the command line encoded."""

from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from dtrace._data import Dataset, as_dataset
from dtrace._data.annotations import without_column
from dtrace._data.containers.imports import if_imported
from dtrace._data.containers.memory import memory_column
from dtrace._data.inputs import build_dataset
from dtrace._data.validation import is_pandas
from dtrace._estimators.names import note_new_labels
from dtrace._importer import Recipe
from dtrace._importer.names import folded

# Indexing a vocabulary takes longer than predicting a row, so that of a few models is kept.
_MOST_KEPT = 4
_kept: dict[int, "_Encoding"] = {}
#: In `metadata_`, the column of a frame that held the groups, and so is no feature.
GROUPS_COLUMN = "groups_column"


def encoded(
    model: Any, X: Any, y: Any, task: Any, offset: Any, *, with_target: bool
) -> tuple[Any, Any, Any, Any]:
    """X, y, tasks and offsets, as they are unless they are raw. A raw frame may bring the rest."""
    metadata = getattr(model, "metadata_", {})
    if isinstance(groups := metadata.get(GROUPS_COLUMN), str):
        with suppress(TypeError):  # It is no frame.
            X = without_column(X, groups)
    stored: Any = metadata.get("recipe")
    if not _is_recipe(stored) or isinstance(X, Dataset):
        return X, y, task, offset
    if (encoding := _kept.get(id(stored))) is None:
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        encoding = _kept[id(stored)] = _Encoding(stored)
    recipe, columns = encoding.recipe, encoding.raw_columns(X)
    if columns is not None:
        if task is None and recipe.task:
            task = _named(columns, recipe.task)
        if offset is None and recipe.offset:
            offset = _named(columns, recipe.offset)
        if y is None and with_target and len(recipe.target) == 1:
            y = _named(columns, recipe.target[0])
        features = memory_column(encoding.features(columns), "X")
        features.names = getattr(model, "feature_names_in_", None)
        X = build_dataset({"X": features}, "in memory")
    if recipe.has_sets and y is not None and _are_sets(y, len(recipe.labels or [])):
        y, names = encoding.encoder.labels(y)
        X, y = as_dataset(X, y), None
        note_new_labels(model, X, names)
    return X, y, task, offset


def recipe_for_successor(model: Any, dataset: Dataset) -> dict[str, Any]:
    """The `metadata_` of a model that is refitted on these rows, which may have new labels."""
    kept = {name: each for name, each in model.metadata_.items() if name == GROUPS_COLUMN}
    if not _is_recipe(stored := model.metadata_.get("recipe")):
        return kept
    labels = dataset._attributes.get("recipe", {}).get("labels")
    return kept | {"recipe": stored | ({"labels": np.array(labels).tolist()} if labels else {})}


def without_fragments(model: Any, values: np.ndarray) -> np.ndarray:
    """A value for each feature, with zero for the fragments of words, which explain nothing."""
    stored = model.metadata_.get("recipe")
    values = values.copy()
    if _is_recipe(stored) and stored.get("text"):
        values[Recipe.from_json(stored).fragments] = 0
    return values


class _Encoding:
    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored  # Its id stays its own for as long as it is held.
        self.recipe = recipe = Recipe.from_json(stored)
        self._names = recipe.feature_names
        stems = (name.rpartition(".")[0] for name in recipe.columns or [])
        pairs = zip(recipe.columns or [], stems, strict=True)
        numeric = (stem if stem in recipe.vectors else name for name, stem in pairs)
        self._coded = set(map(folded, [*recipe.levels, *recipe.text]))
        self._needed = {*map(folded, numeric), *self._coded}
        self._encoder: Any = None

    @property
    def encoder(self) -> Any:
        if self._encoder is None:
            if not find_spec("pyarrow"):
                raise ImportError("raw columns need pyarrow: pip install 'dtrace-learn[tables]'")
            from dtrace._importer.frames import FrameEncoder

            # Numbers in memory have their type already, and need not be rounded to a store's.
            recipe = self.recipe if self.recipe.text else replace(self.recipe, dtype="float64")
            self._encoder = FrameEncoder(recipe)
        return self._encoder

    def features(self, columns: dict[str, Any]) -> Any:
        # An older recipe knows a column of vectors by its entries alone.
        names = (name for name in columns if {folded(name), f"{folded(name)}.0"} & self._needed)
        return self.encoder.features({name: columns[name] for name in names})

    def raw_columns(self, X: Any) -> dict[str, Any] | None:
        recipe = self.recipe
        if recipe.columns is None:
            return None
        if not _is_frame(X):
            is_text = len(self._needed) == len(recipe.text) == 1 and _are_texts(X)
            return dict.fromkeys(recipe.text, X) if is_text else None
        labels = X.column_names if hasattr(type(X), "column_names") else list(X.columns)
        if labels == self._names:
            is_raw = recipe.fill is not None and not self._coded and not _is_whole(X, recipe)
        else:
            given = {folded(str(label)) for label in labels}
            is_raw = self._needed <= given or bool(self._coded & given)
            # Columns without names go by their places.
            is_raw &= bool(self._coded) or all(isinstance(label, str) for label in labels)
        if is_raw and len(set(labels)) < len(labels):
            raise ValueError("X has several columns of one name")
        return {str(label): X[label] for label in labels} if is_raw else None


def _is_recipe(stored: Any) -> bool:
    """`metadata_` is also the user's, who may have a recipe of their own."""
    return isinstance(stored, dict) and stored.keys() >= {"version", "width", "levels"}


def _is_frame(X: Any) -> bool:
    kinds = (("pandas", "DataFrame"), ("polars", "DataFrame"), ("pyarrow", "Table"))
    modules = ((if_imported(module), name) for module, name in kinds)
    return any(module and isinstance(X, getattr(module, name)) for module, name in modules)


def _is_whole(X: Any, recipe: Recipe) -> bool:
    """Whether a frame has nothing to fill."""
    is_numeric = is_pandas(X) and all(dtype.kind in "biuf" for dtype in X.dtypes)
    return is_numeric and not recipe.missing and not X.isna().any(axis=None)


def _are_texts(X: Any) -> bool:
    if isinstance(X, str) or len(getattr(X, "shape", [0])) != 1:
        return False
    with suppress(TypeError):
        return len(X) > 0 and any(isinstance(each, str) for each in X)
    return False


def _are_sets(y: Any, width: int) -> bool:
    """Whether y is a column of label sets, and not their matrix of 0 and 1."""
    if not isinstance(y, list | tuple):
        return len(getattr(y, "shape", [0])) == 1
    return not all(np.shape(row) == (width,) and set(row) <= {0, 1} for row in y)


def _named(columns: dict[str, Any], name: str) -> Any:
    return next((cells for key, cells in columns.items() if folded(key) == folded(name)), None)
