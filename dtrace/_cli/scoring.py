"""DATA for a model that is already trained, with files encoded as they were in training."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dtrace._cli import terminal
from dtrace._cli.inputs import imported, print_notes, refuse_store, stored_recipe, stores_among
from dtrace._cli.queries import read_for, store_for
from dtrace._cli.tables import as_texts
from dtrace._data import Dataset, as_dataset
from dtrace._estimators.names import column_names, note_new_labels
from dtrace._importer import Options, Recipe, Source
from dtrace._importer.labels import Labels
from dtrace._importer.names import AbsentColumnError, folded

# A data set, and the name and values of its rows' ids. A store holds its own, so gives only a name.
Identified = tuple[Dataset, str | None, np.ndarray | None]


def datasets_for(
    model: Any,
    data: Sequence[str],
    options: Options,
    *,
    with_target: bool = False,
    with_ids: bool = False,
    notes: bool = True,
) -> Iterator[Identified]:
    """A store whole, or files a batch at a time. `with_ids` gives every row of a file an id."""
    if stores := stores_among(data, options):
        yield from ((*store_for(model, [path], options, with_target), None) for path in stores)
        return
    with terminal.progress() as progress:
        like = _adapted(model, options, with_target)
        if (with_ids or not with_target) and like.id is None:
            like = _if_present(like, data, options, id=recipe_of(model).id)
        if like.offset is None:
            like = _if_present(like, data, options, offset=recipe_of(model).offset)
        opened = partial(Source, data, options, adds_labels=with_target, progress=progress)
        try:
            source = opened(like=like)
        except AbsentColumnError as error:
            # A model from Python does not know what its target's column is called.
            if error.column in like.target and not options.target:
                raise ValueError(f"{error}. Name the column to predict with --target") from None
            raise
        if (target := _in_trained_order(source.recipe.target, model)) != source.recipe.target:
            source = opened(like=replace(like, target=target))
        for batch in source.batches():
            dataset = as_dataset(batch.X, batch.y, batch.weight, batch.task, offset=batch.offset)
            # The importer has matched the columns by name, so they are the model's own.
            dataset.feature_names = getattr(model, "feature_names_in_", None)
            if with_target and source.recipe.has_label_sets:
                note_new_labels(model, dataset, source.recipe.labels or [])
            dataset = read_for(model, dataset, options)
            if batch.ids is None and (with_ids or options.drop_bad_rows):
                # Where rows may be left out, the others need something to tell them by.
                yield dataset, "row", batch.rows + 1
            else:
                yield dataset, like.id, batch.ids
    if notes:
        print_notes(source)


@contextmanager
def training_set_for(
    model: Any,
    data: Sequence[str],
    options: Options,
    store: str | None,
    overwrite: bool,
    folder: Path | None,
) -> Iterator[Dataset]:
    """All the rows as one data set, to refit the model on. Their labels may be new."""
    if stores := stores_among(data, options):
        refuse_store(store, data)
        yield store_for(model, stores, options, with_target=True)[0]
        return
    trained, classes = recipe_of(model), model._predictor.schema.classes
    like = _adapted(model, options, with_target=True)
    like = replace(like, weight=options.weight or trained.weight)
    like = replace(like, offset=options.offset or trained.offset)
    like = like if like.id else _if_present(like, data, options, id=trained.id)
    if like.target_kind == "text":
        like = replace(like, target_kind=Labels.kind_of(classes))
    with imported(data, options, store, overwrite, folder, like) as dataset:
        dataset.feature_names = getattr(model, "feature_names_in_", None)
        yield read_for(model, dataset, options, with_target=True)


def recipe_of(model: Any) -> Recipe:
    """The recipe that the model's files were imported by or, for lack of one, its plain columns."""
    if (recipe := stored_recipe(model.metadata_)) is not None:
        return recipe
    names, schema = getattr(model, "feature_names_in_", None), model._predictor.schema
    recipe = Recipe(model.n_features_in_, None if names is None else list(names), target=["y"])
    if schema.tasks is not None:
        recipe = replace(recipe, task="task", task_kind=Labels.kind_of(schema.tasks))
    if schema.classes is not None and schema.classes.dtype.kind in "iu":
        recipe = replace(recipe, numbered_roles=["target"])
    if (schema.classes is None or schema.soft) and schema.width > 1:
        columns = column_names(model)
        is_numbered = columns.dtype.kind == "i" and (columns != np.arange(schema.width)).any()
        labels = columns.tolist() if is_numbered else None
        recipe = replace(recipe, target=as_texts(columns), labels=labels)
    return recipe


def _adapted(model: Any, options: Options, with_target: bool) -> Recipe:
    trained = recipe_of(model)
    if options.task and not trained.task:
        raise ValueError("--task was given, but the model was trained without tasks")
    like = replace(trained.for_prediction(), task=options.task or trained.task, id=options.id)
    like = replace(like, offset=options.offset)
    if not with_target:
        return like
    has_labels = model._predictor.schema.classes is not None and model.classes_.dtype.kind != "f"
    target = list(options.target) or trained.target
    # Labels are read as text, so that one not seen in training can be named.
    kind: Any = "text" if has_labels and len(target) == 1 else "number"
    return replace(like, target=target, target_kind=kind, weight=options.weight)


def _in_trained_order(given: list[str], model: Any) -> list[str]:
    """Targets that have the names of training go by those. With other names, they go by place."""
    places = {folded(name): at for at, name in enumerate(recipe_of(model).target)}
    # Mere numbers are places in a file, and no names.
    if len(given) != len(places) or all(map(str.isdigit, places)):
        return given
    if all(folded(name) in places for name in given):
        return sorted(given, key=lambda name: places[folded(name)])
    for at, name in enumerate(given):
        if (trained := places.get(folded(name), at)) != at:
            raise ValueError(
                f"{name!r} was target {trained + 1} in training, but is number {at + 1} of "
                "--target: list the columns in the order of training"
            )
    return given


def _if_present(like: Recipe, data: Sequence[str], options: Options, **column: Any) -> Recipe:
    """Bring along the column that had this role in training, if these files have it too."""
    if None in column.values():
        return like
    try:
        Source(data, options, like=replace(like, **column)).check_columns()
    except ValueError:  # Any other fault is met again, and reported, when the rows are read.
        return like
    return replace(like, **column)
