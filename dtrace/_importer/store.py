"""Writing a source to a store, with the recipe that made it."""

import hashlib
import json
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from dtrace._data import DatasetWriter
from dtrace._importer.batches import KindError
from dtrace._importer.companions import is_companion
from dtrace._importer.narrowing import narrowed
from dtrace._importer.recipe import Recipe
from dtrace._importer.source import Source

# Existing stores hold a hash of these options in this order, so any other counts only if given.
_FINGERPRINTED = (
    *("target", "task", "weight", "id", "drop", "one_hot", "regression"),
    *("drop_bad_rows", "fill", "ignore_unknown", "dtype"),
    *("format", "delimiter", "decimal", "encoding", "skip_rows", "no_header", "index_base"),
)
_IF_GIVEN = (
    *("missing", "keep_label", "missing_targets", "text", "label_separator", "layer"),
    *("offset", "keep_column"),
)


def import_files(
    source: Source, path: str, *, overwrite: bool = False, origin: str | None = None
) -> None:
    """Write the store, or nothing. A label of a new type late in the files starts it again."""
    storage_options = source.options.storage_options if "://" in path else None
    while True:
        try:
            with DatasetWriter(
                path, overwrite=overwrite, storage_options=storage_options
            ) as writer:
                for batch in source.batches():
                    X = narrowed(batch.X, source.recipe, may_round=source.options.dtype is not None)
                    writer.append(
                        X,
                        batch.y,
                        batch.weight,
                        batch.task,
                        offset=batch.offset,
                        ids=batch.ids,
                        keep_columns=batch.kept_columns,
                    )
                writer.feature_names = source.recipe.feature_names
                if source.recipe.set_columns:
                    writer.target_names = source.recipe.labels
                recipe = _portable(source.recipe).to_json()
                notes = [_without_folders(note, source) for note in source.notes]
                writer.attributes.update(recipe=recipe, origin=origin, notes=notes)
            return
        except KindError as error:
            source.widen(error)


def fingerprint(source: Source, *, with_companions: bool = True) -> str:
    """Text that changes when the files, or the way to read them, do."""
    read = [*source.files, *(source.companions if with_companions else [])]
    files = [(file.path, file.size, file.filesystem.ukey(file.path)) for file in read]
    options = [getattr(source.options, name) for name in _FINGERPRINTED]
    options += [[name, value] for name in _IF_GIVEN if (value := getattr(source.options, name))]
    return hashlib.sha256(json.dumps([files, options]).encode()).hexdigest()


def _without_folders(note: str, source: Source) -> str:
    """Notes travel with a model, which should not tell where its owner keeps their files."""
    for file in source.files:
        note = note.replace(file.name, PurePath(file.name).name)
    return note


def _portable(recipe: Recipe) -> Recipe:
    """Forget which files held the targets and the like: other rows have their own."""

    def renamed(name: Any, usual: str) -> Any:
        return usual if is_companion(name) else name

    return replace(
        recipe,
        target=[renamed(name, "y") for name in recipe.target],
        task=renamed(recipe.task, "task"),
        weight=renamed(recipe.weight, "sample_weight"),
        offset=renamed(recipe.offset, "offset"),
        id=renamed(recipe.id, "id"),
    )
