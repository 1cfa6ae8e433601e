"""Running a model over DATA by chunks, with files encoded as they were in training."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from dtrace._cli import terminal
from dtrace._cli.inputs import is_store, open_store, print_notes, stored_recipe
from dtrace._cli.metrics import ClassMetrics, LabelMetrics, RegressionMetrics
from dtrace._data import as_dataset
from dtrace._importer import Options, Recipe, Source
from dtrace._importer.labels import Labels
from dtrace._importer.names import listed


@dataclass(frozen=True)
class Scored:
    """The model's output for some rows, and what came with them. `ids` are named `id_name`."""

    output: np.ndarray
    y: np.ndarray | None
    weight: np.ndarray | None
    ids: np.ndarray | None
    id_name: str


def score(
    model: Any, data: Sequence[str], options: Options, method: str, *, with_target: bool = False
) -> Iterator[Scored]:
    if is_store(data, options):
        return _score_store(model, data[0], options, method, with_target)
    return _score_files(model, data, options, method, with_target)


def measure(model: Any, data: Sequence[str], options: Options) -> dict[str, Any]:
    """The number of rows, and the metrics that suit the model."""
    metrics: Any
    if not is_classifier(model):
        method, metrics = "predict", RegressionMetrics()
    elif is_multilabel(model):
        method, metrics = "predict_proba", LabelMetrics(len(model.classes_))
    else:
        method, metrics = "predict_proba", ClassMetrics(model.classes_)
    n_rows, total = 0, 0.0
    for scored in score(model, data, options, method, with_target=True):
        weight = np.ones(len(scored.output)) if scored.weight is None else scored.weight
        metrics.add(scored.y, scored.output, weight)
        n_rows, total = n_rows + len(weight), total + weight.sum()
    if not total:
        raise ValueError("every row has weight zero")
    if unknown := getattr(metrics, "unknown", None):
        if np.isclose(sum(unknown.values()), total):
            raise ValueError(f"no label was seen in training: they include {listed(unknown)}")
        terminal.say("warning", f"labels not seen in training count as errors: {listed(unknown)}")
    return {"rows": n_rows, **metrics.result()}


def is_multilabel(model: Any) -> bool:
    return bool(model._multilabel)


def recipe_of(model: Any) -> Recipe:
    """The recipe that the model's files were imported by or, for lack of one, its plain columns."""
    if (recipe := stored_recipe(model.metadata_)) is not None:
        return recipe
    names = getattr(model, "feature_names_in_", None)
    recipe = Recipe(model.n_features_in_, None if names is None else list(names), target=["y"])
    if (tasks := getattr(model, "tasks_", None)) is not None:
        recipe = replace(recipe, task="task", task_kind=Labels.kind_of(tasks))
    if not is_classifier(model):
        return replace(recipe, target_kind="number")
    if is_multilabel(model):
        return replace(recipe, target=list(map(str, model.classes_)), target_kind="number")
    return recipe


def _score_store(
    model: Any, path: str, options: Options, method: str, with_target: bool
) -> Iterator[Scored]:
    dataset = open_store(path, options)
    if with_target and dataset._target_shape is None:
        raise ValueError(f"{path} has no target to compare with")
    own, trained = stored_recipe(dataset._attributes), stored_recipe(model.metadata_)
    if own and trained:
        _compare_recipes(own, trained, path, with_target)
    id_name = own and own.id
    if options.id not in (None, id_name):
        raise ValueError(f"{path} has no ids named {options.id!r}: import it with --id")
    with terminal.progress() as progress:
        for rows, output in model._predict_chunks(dataset, method):
            ids = dataset._ids(rows.start, rows.count) if id_name else None
            progress("predicting", (rows.start + rows.count) / dataset.n_rows)
            yield Scored(output, rows.y, rows.weight, ids, id_name or "")


def _compare_recipes(own: Recipe, trained: Recipe, path: str, with_target: bool) -> None:
    remedy = "import it with --like MODEL, or give the files themselves"
    has_other_targets = with_target and len(own.target) > 1 and own.target != trained.target
    if own.levels != trained.levels or has_other_targets:
        raise ValueError(f"{path} was not encoded as the model's data was: {remedy}")
    if None not in (own.index_base, trained.index_base) and own.index_base != trained.index_base:
        raise ValueError(f"{path} counts its features from another base than the model: {remedy}")
    if own.fill not in (None, trained.fill):
        terminal.say("warning", f"{path} was filled with other values than in training: {remedy}")


def _score_files(
    model: Any, data: Sequence[str], options: Options, method: str, with_target: bool
) -> Iterator[Scored]:
    trained = recipe_of(model)
    if options.task and not trained.task:
        raise ValueError("--task was given, but the model was trained without tasks")
    like = replace(trained.for_prediction(), task=options.task or trained.task, id=options.id)
    if with_target:
        # Labels are compared as text, so that one not seen in training can be named.
        kind: Any = "number" if trained.target_kind == "number" else "text"
        target = list(options.target) or trained.target
        like = replace(like, target=target, target_kind=kind, weight=options.weight)
    with terminal.progress() as progress:
        source = Source(data, options, like=like, progress=progress)
        for batch in source.batches():
            dataset = as_dataset(batch.X, task=batch.task)
            # The importer has matched the columns by name, so they are the model's own.
            dataset.feature_names = getattr(model, "feature_names_in_", None)
            output = np.concatenate([part for _, part in model._predict_chunks(dataset, method)])
            # Where rows may be left out, the others need something to tell them by.
            ids = batch.rows + 1 if batch.ids is None and options.drop_bad_rows else batch.ids
            yield Scored(output, batch.y, batch.weight, ids, options.id or "row")
    print_notes(source)
