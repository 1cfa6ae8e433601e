"""DATA on the command line: a store as it is, or files by way of the importer."""

import hashlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from dtrace._cli import terminal
from dtrace._data import Dataset, StoreError, open_dataset
from dtrace._data.as_trained import aligned, as_trained
from dtrace._data.cells.joining import SHARED_GENES
from dtrace._data.cells.members import listed
from dtrace._data.cells.preprocessing import normalized, remembered, with_settings
from dtrace._data.cells.selection import lacks_target, selected
from dtrace._data.foreign.signatures import holds_arrays
from dtrace._data.joining import concatenated
from dtrace._importer import (
    Decision,
    Options,
    Recipe,
    Source,
    UndecidedError,
    fingerprint,
    import_files,
)
from dtrace._importer.files import find_files
from dtrace._importer.spellings import MISSING
from dtrace._importer.tally import doubtful_classes

_CELL_OPTIONS = ("drop_bad_rows", "missing", "keep_label")
_STORE_OPTIONS = {
    *("target", "task", "weight", "offset", "keep_column", "id"),
    *("regression", "missing_targets", "storage_options"),
    *("layer", "fill_missing_chunks", "align_features", "max_absent"),
    *("normalize", "log1p", "no_normalize", *_CELL_OPTIONS),
}
# Whole numbers with decimals, such as 452600.0, are taken for labels only if there are few.
_MOST_DECIMAL_LABELS = 100


def is_store(data: Sequence[str], options: Options) -> bool:
    """Whether DATA is read where it lies, without an import: zarr, zipped or not, or HDF5."""

    def is_one(path: str) -> bool:
        return holds_arrays(path, options.storage_options if "://" in path else {})

    stores = [path for path in data if is_one(path)]
    if 0 < len(stores) < len(data):
        raise ValueError(
            f"{stores[0]} is a store, so the rest of DATA must be stores too: "
            f"import the files with --like {stores[0]}"
        )
    return bool(stores)


def stores_among(data: Sequence[str], options: Options) -> list[str]:
    """DATA as stores or .h5ad files. Nothing, if it is to be imported."""
    if not all(path.lower().endswith(".h5ad") for path in data):
        return list(data) if is_store(data, options) else []
    if len(data) == 1 and "*" not in data[0]:
        return list(data) if is_store(data, options) else []
    files = find_files(data, options.storage_options)
    has_urls = any("://" in path for path in data)
    return [
        file.filesystem.unstrip_protocol(file.path) if has_urls else file.name for file in files
    ]


def open_stores(paths: Sequence[str], options: Options) -> Dataset:
    dataset, notes = concatenated([open_store(path, options) for path in paths])
    for note in notes:
        terminal.say("note", note)
    return dataset


def open_store(path: str, options: Options) -> Dataset:
    """In a store that something else wrote, the flags for columns name its arrays."""
    for option in fields(options):
        if option.name not in _STORE_OPTIONS and getattr(options, option.name) != option.default:
            flag = option.name.replace("_", "-")
            raise ValueError(f"--{flag} applies to files, and {path} is a store")
    if len(options.target) > 1:
        raise ValueError(f"{path} is a store, so --target must name one array")
    dataset = open_dataset(
        path,
        y=options.target[0] if options.target else None,
        sample_weight=options.weight,
        task=options.task,
        offset=options.offset,
        layer=options.layer,
        missing_chunks="fill" if options.fill_missing_chunks else "error",
        storage_options=options.storage_options if "://" in path else None,
    )
    for name in _CELL_OPTIONS if dataset._cells is None else ():
        if getattr(options, name):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} applies to files and to cells, and {path} is a store")
    return dataset


def with_known_targets(dataset: Dataset, options: Options) -> Dataset:
    """Cells without a label are refused, or left out if the user says so.

    As in a table, "nan" is no label: pandas leaves it when a column with gaps is made text.
    """
    if dataset._cells is None or dataset._target_shape != ():
        return dataset
    settings = remembered(dataset) or {}
    missing = sorted({*settings.get("missing", ()), *options.missing})
    kept = sorted({*settings.get("kept_labels", ()), *options.keep_label})
    dataset = with_settings(dataset, missing=missing, kept_labels=kept)
    is_missing, labels = lacks_target(dataset, {"", *(MISSING - set(kept)), *missing})
    if is_missing.all():
        raise ValueError(f"the target is missing for every cell of {dataset._name}")
    if is_missing.any():
        share = f"{is_missing.sum():,} of the {dataset.n_rows:,} cells"
        if not options.drop_bad_rows:
            problem = f"the target is missing for {share}: --drop-bad-rows leaves them out"
            flags = ("--drop-bad-rows",) if is_missing.mean() <= 0.5 else None
            raise UndecidedError([Decision(problem, flags)])
        dataset = selected(dataset, np.flatnonzero(~is_missing))
        add_note(dataset, f"dropped {share}, whose target is missing")
    for note in doubtful_classes(settings.get("target", "y"), labels, kept):
        add_note(dataset, note)
    return dataset


def add_note(dataset: Dataset, note: str) -> None:
    """Print a note, and add it to the data set's own, which a model is saved with."""
    terminal.say("note", note)
    notes = [*dataset._attributes.get("notes", []), note]
    dataset._attributes = dataset._attributes | {"notes": notes}


def missing_targets(options: Options, dataset: Dataset) -> str | None:
    """The estimator's parameter: as the flag says, or else as the store was imported."""
    if options.missing_targets is not None:
        return str(options.missing_targets)
    recipe = stored_recipe(dataset._attributes)
    return "ignore" if recipe is not None and recipe.has_gaps else None


def stored_recipe(attributes: dict) -> Recipe | None:
    return Recipe.from_json(attributes["recipe"]) if "recipe" in attributes else None


def provenance(dataset: Dataset) -> dict[str, Any]:
    """For a model's `metadata_`: how its files were read, and what was noted about its rows."""
    return {key: value for key in ("recipe", "notes") if (value := dataset._attributes.get(key))}


def print_notes(source: Source) -> None:
    for note in source.notes:
        terminal.say("note", note)


@contextmanager
def training_set(
    data: Sequence[str], options: Options, store: str | None, overwrite: bool, folder: Path | None
) -> Iterator[tuple[Dataset, bool]]:
    """The rows to train on, and whether their target is for regression."""
    if stores := stores_among(data, options):
        refuse_store(store, data)
        yield _with_purpose(open_stores(stores, options), options)
        return
    with imported(data, options, store, overwrite, folder) as dataset:
        yield _with_purpose(dataset, options)


@contextmanager
def validation_set(
    data: Sequence[str] | None, options: Options, train: Dataset, folder: Path | None
) -> Iterator[Dataset | None]:
    """Held-out rows, encoded as the training rows were."""
    recipe = stored_recipe(train._attributes)
    if not data:
        yield None
    elif stores := stores_among(data, options):
        # The flags for columns were for the training files, if there were any.
        plain = Options(storage_options=options.storage_options)
        dataset = open_stores(stores, plain if recipe else options)
        if (remembered(train) or {}).get(SHARED_GENES):
            dataset = aligned(remembered(train), dataset, train.feature_names)
        check_encoding(dataset, recipe, with_target=True)
        yield with_known_targets(as_trained(remembered(train), dataset, with_target=True), options)
    elif recipe is None:
        raise ValueError(
            f"{train._name} was not imported from files, so --validation needs a store"
        )
    else:
        with tempfile.TemporaryDirectory(prefix=".dtrace-", dir=folder) as scratch:
            with terminal.progress() as progress:
                plain = replace(options, keep_column=())
                source = Source(data, plain, like=replace(recipe, id=None), progress=progress)
                import_files(source, f"{scratch}/data.zarr")
            print_notes(source)
            yield as_trained(remembered(train), open_dataset(f"{scratch}/data.zarr"))


def check_encoding(dataset: Dataset, trained: Recipe | None, *, with_target: bool) -> None:
    """Refuse a store whose own import gave its columns other meanings than in training."""
    own = stored_recipe(dataset._attributes)
    if own is None or trained is None:
        return
    remedy = "import it with --like, or give the files themselves"
    # Labels that only these rows have come after those of training.
    known = trained.labels if own.labels and trained.labels else trained.target
    targets = own.labels[: len(known)] if own.labels and trained.labels else own.target
    has_other_targets = with_target and own.target and len(targets) > 1 and targets != known
    has_other_features = own.levels != trained.levels or own.text != trained.text
    bases = {own.index_base, trained.index_base} - {None}
    if has_other_features or has_other_targets or len(bases) > 1:
        raise ValueError(f"{dataset._name} was not encoded as the training data was: {remedy}")
    if own.fill not in (None, trained.fill):
        terminal.say("warning", f"{dataset._name} was filled otherwise than in training: {remedy}")


@contextmanager
def imported(
    data: Sequence[str],
    options: Options,
    store: str | None,
    overwrite: bool,
    folder: Path | None,
    like: Recipe | None = None,
) -> Iterator[Dataset]:
    """Files, imported to `store` or else for the time being into `folder`.

    Workers are likelier to see that than the system's temporary folder.
    """
    if store is not None:
        yield _import(data, options, store, overwrite, like, is_kept=True)
        return
    with tempfile.TemporaryDirectory(prefix=".dtrace-", dir=folder) as scratch:
        yield _import(data, options, f"{scratch}/data.zarr", overwrite, like, is_kept=False)


def refuse_store(store: str | None, data: Sequence[str]) -> None:
    if store is not None:
        raise ValueError(f"--store is for importing files, and {data[0]} is a store already")


def _import(
    data: Sequence[str],
    options: Options,
    store: str,
    overwrite: bool,
    like: Recipe | None,
    *,
    is_kept: bool,
) -> Dataset:
    """Import the files, unless `store` was made from these very files in this very way."""
    storage_options = options.storage_options if "://" in store else None
    with terminal.progress() as progress:
        source = Source(data, options, like=like, adds_labels=bool(like), progress=progress)
        if not source.recipe.target:
            raise ValueError(f"name the column of {source.files[0].name} to predict, with --target")
        if (
            like is None
            and options.regression is None
            and (problem := _amounts(source.first_target()))
        ):
            source.refuse_undecided(Decision(problem, ("--regression",)))
        # A passing store records no file times, so a checkpoint still fits a copy of the files.
        origin = fingerprint(source) if is_kept else None
        # Earlier releases left the files of targets out of it.
        origins = (origin, is_kept and fingerprint(source, with_companions=False))
        if like is not None and is_kept:  # Another model may encode the same files otherwise.
            origin = hashlib.sha256(json.dumps([origin, like.to_json()]).encode()).hexdigest()
            origins = (origin, origin)
        with suppress(StoreError):
            existing = open_dataset(store, storage_options=storage_options)
            if existing._attributes.get("origin") in origins:
                terminal.say("note", f"using {store}, which was imported from these files")
                return existing
        import_files(source, store, overwrite=overwrite, origin=origin)
    print_notes(source)
    return open_dataset(store, storage_options=storage_options)


def _with_purpose(dataset: Dataset, options: Options) -> tuple[Dataset, bool]:
    if dataset._target_shape is None:
        known = f". Its obs holds {listed(cells.keys('obs'))}" if (cells := dataset._cells) else ""
        raise ValueError(
            f"{dataset._name} has no target to train on: name one with --target{known}"
        )
    dataset = with_known_targets(dataset, options)
    recipe = stored_recipe(dataset._attributes)
    regression = options.regression
    if regression is None and recipe is not None:
        regression = recipe.regression
    if regression is None:
        with_gaps = dataset._read_as(missing_targets=bool(dataset._target_shape))
        if problem := _amounts(with_gaps._parts[0].load(features=False).y):
            raise UndecidedError([Decision(problem, ("--regression",))])
    if regression and recipe is not None and recipe.target_kind == "text":
        raise ValueError(
            f"the target of {dataset._name} was imported as labels: import it with --regression"
        )
    return normalized(dataset, options.normalize, options.log1p or None), bool(regression)


def _amounts(y: np.ndarray | None) -> str | None:
    """What to tell the user, if the first rows' target looks like amounts rather than labels."""
    if y is None or y.dtype.kind != "f":
        return None
    values = np.unique(y[np.isfinite(y)])
    odd = values[(values != 0) & (values != 1)] if y.ndim > 1 else values[values % 1 != 0]
    if not len(odd) and len(values) <= _MOST_DECIMAL_LABELS:
        return None
    return (
        f"the target has numbers such as {(odd if len(odd) else values)[-1]:g}: pass "
        "--regression to predict them, or --classification if they are labels"
    )
