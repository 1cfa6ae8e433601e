"""`dtrace-learn info`"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from dtrace._cli.command import Summary
from dtrace._cli.flags import Overwrite, Storage
from dtrace._cli.models import (
    FeatureNames,
    describe_fit,
    describe_reliability,
    load_model,
    read_feature_names,
)
from dtrace._cli.outputs import Output
from dtrace._redaction import redact

if TYPE_CHECKING:
    from dtrace._data import Dataset

_SETTINGS = ("penalty", "solver", "tol", "standardize", "fit_intercept", "class_weight", "radius")


def run(
    path: Annotated[str, typer.Argument(metavar="STORE|MODEL", help="What to describe.")],
    storage: Storage,
    top_features: Annotated[
        int | None,
        typer.Option(min=1, metavar="K", help="List each class's K strongest features instead."),
    ] = None,
    feature_names: FeatureNames = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write them to a .csv, .tsv, .csv.gz or .parquet.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> Summary:
    """Describe a store or a saved model.

    Example: dtrace-learn info model.dtrace --top-features 10 --output markers.csv
    """
    from dtrace._cli.inputs import is_store, open_store
    from dtrace._estimators.names import unpenalised
    from dtrace._importer import Options

    options = Options(storage_options=storage.options)
    if top_features is None and (output or feature_names):
        raise ValueError(f"{'--output' if output else '--feature-names'} needs --top-features")
    if is_store([path], options):
        if top_features:
            raise ValueError(f"--top-features needs a model, and {redact(path)} is a store")
        return describe_store(open_store(path, options))
    destination = output and Output(output, overwrite, storage, inputs=[path, feature_names])
    model = load_model(path, storage)
    if top_features:
        names = read_feature_names(feature_names, storage)
        return _list_features(
            model.top_features(top_features, feature_names=names), destination or None
        )
    settings = model.get_params(deep=False)
    return {
        "model": redact(path),
        "type": type(model).__name__,
        "features": model.n_features_in_,
        "feature_names": getattr(model, "feature_names_in_", None),
        "classes": getattr(model, "classes_", None),
        "tasks": getattr(model, "tasks_", None),
        "has_offsets": model._fit.has_offsets or None,
        **_describe_recipe(model.metadata_),
        **(getattr(model, "preprocessing_", None) or {}),
        "notes": model.metadata_.get("notes"),
        **{name: settings.get(name) for name in _SETTINGS},
        "unpenalized": unpenalised(model) or None,
        "route": model.result_.route or None,
        **describe_fit(model),
        **describe_reliability(model),
    }


def _list_features(table: dict[str, Any], destination: Output | None) -> Summary:
    from dtrace._cli.metrics import as_records
    from dtrace._cli.tables import Column, writer_for

    if destination is None:
        return {"top_features": as_records(table)}
    if not destination.name.lower().endswith((".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")):
        raise ValueError(
            f"--output must end in .csv, .tsv, .csv.gz or .parquet: {destination.name}"
        )
    with destination.staged() as draft:
        writer_for(destination.name)(draft, [[Column(*each) for each in table.items()]])
    return {"top_features": destination.name, "rows": len(table["rank"])}


def describe_store(dataset: "Dataset") -> Summary:
    shape, cells = dataset._target_shape, dataset._cells
    return {
        "store": dataset._name,
        "rows": dataset.n_rows,
        "features": dataset.n_features,
        "feature_names": dataset.feature_names,
        "dtype": str(dataset.dtype),
        "stored_as": str(dataset._columns["X"].dtype),
        "sparse": dataset.is_sparse,
        "chunks": dataset.n_chunks,
        "target_columns": 0 if shape is None else max(shape, default=1),
        "has_weights": dataset._has_weights,
        "has_tasks": dataset._has_tasks,
        "has_offsets": dataset._has_offsets,
        "kept_columns": dataset._attributes.get("kept_columns", []),
        **_describe_recipe(dataset._attributes),
        **({name: cells.keys(name) for name in ("obs", "layers", "obsm")} if cells else {}),
    }


def _describe_recipe(attributes: dict[str, Any]) -> Summary:
    from dtrace._cli.inputs import stored_recipe

    if (recipe := stored_recipe(attributes)) is None:
        return {}
    return {
        "target": recipe.target,
        "target_type": recipe.target_kind if recipe.target else None,
        "task": recipe.task,
        "weight": recipe.weight,
        "offset": recipe.offset,
        "id": recipe.id,
        "one_hot": list(recipe.levels),
        "text": list(recipe.text),
        "fill": "mean" if isinstance(recipe.fill, list) else recipe.fill,
    }
