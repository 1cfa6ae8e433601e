"""`dtrace-learn import`"""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from dtrace._cli import terminal
from dtrace._cli.command import Summary
from dtrace._cli.flags import (
    Columns,
    Data,
    Files,
    IgnoreUnknown,
    Overwrite,
    Preparation,
    import_options,
)
from dtrace._cli.models import load_model

if TYPE_CHECKING:
    from dtrace._data import Dataset
    from dtrace._importer import Options, Recipe


def run(
    data: Data,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="STORE", help="The zarr store to write.")
    ],
    columns: Columns,
    preparation: Preparation,
    files: Files,
    like: Annotated[
        str | None,
        typer.Option(metavar="STORE|MODEL", help="Encode the files as this one's data was."),
    ] = None,
    ignore_unknown: IgnoreUnknown = False,
    overwrite: Overwrite = False,
) -> Summary:
    """Stream files into a zarr store, to train on again and again.

    Example: dtrace-learn import 'sales-*.csv.gz' --target product --one-hot region --drop date
    --output sales.zarr
    """
    from dtrace._cli.info import describe_store
    from dtrace._cli.inputs import print_notes, stores_among
    from dtrace._data import open_dataset
    from dtrace._importer import Source, import_files

    options = import_options(columns, files, preparation, ignore_unknown)
    if options.normalize or options.log1p:
        raise ValueError("a store keeps the counts themselves: give --normalize and --log1p to fit")
    if stores := stores_among(data, options):
        if like is not None or preparation != Preparation():
            raise ValueError(f"{data[0]} is copied as it is: give the flags for training to fit")
        return describe_store(_copy_cells(stores, output, options, overwrite))
    if like is not None and preparation != Preparation():
        raise ValueError("--like decides --one-hot, --text, --fill, --dtype and the kind of target")
    recipe = None if like is None else _recipe_like(like, data, options, files)
    with terminal.progress() as progress:
        source = Source(data, options, like=recipe, adds_labels=True, progress=progress)
        import_files(source, output, overwrite=overwrite)
    print_notes(source)
    dataset = open_dataset(output, storage_options=files.options_for(output))
    return {
        **describe_store(dataset),
        "files": len(source.files),
        "dropped_rows": source.tally.n_read - source.tally.n_rows,
        "filled_cells": source.tally.filled.total(),
    }


def _copy_cells(paths: list[str], output: str, options: "Options", overwrite: bool) -> "Dataset":
    """A store is read faster than a compressed .h5ad file, and has checksums."""
    from dtrace._cli.inputs import open_stores, with_known_targets
    from dtrace._data import write_dataset
    from dtrace._data.cells.preprocessing import identified

    dataset = open_stores(paths, options)
    if dataset._cells is None:
        raise ValueError(f"{paths[0]} is a store already: give it to fit or predict as it is")
    dataset = identified(dataset, options.id) if options.id else dataset
    return write_dataset(
        output,
        with_known_targets(dataset, options),
        keep_columns=options.keep_column,
        overwrite=overwrite,
        storage_options=options.storage_options if "://" in output else None,
    )


def _recipe_like(path: str, data: list[str], options: "Options", files: Files) -> "Recipe":
    from dtrace._cli.inputs import is_store, stored_recipe
    from dtrace._data import open_dataset

    if is_store([path], options):
        attributes = open_dataset(path, storage_options=files.options_for(path))._attributes
    else:
        attributes = load_model(path, files).metadata_
    if (recipe := stored_recipe(attributes)) is None:
        raise ValueError(f"{path} was not made from imported files, so has no encoding to follow")
    task = options.task or recipe.task
    recipe = replace(recipe, task=task, weight=options.weight, id=options.id)
    if options.target:
        return replace(recipe, target=list(options.target))
    if not _has_target(recipe, data, options):
        terminal.say("note", "the files have no target, so the store is only for predictions")
        return replace(recipe, target=[], target_kind="text")
    return recipe


def _has_target(recipe: "Recipe", data: list[str], options: "Options") -> bool:
    """Whether the target of training is in the files, and not just as an empty column."""
    from dtrace._importer import Source

    try:
        return Source(data, options, like=recipe).has_targets()
    except ValueError:  # Any other fault is met again, and reported, when the rows are read.
        return False
