"""`dtrace-learn info`"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from dtrace._cli.command import Summary
from dtrace._cli.flags import Storage
from dtrace._cli.models import describe_fit, load_model
from dtrace._redaction import redact

if TYPE_CHECKING:
    from dtrace._data import Dataset

_SETTINGS = ("penalty", "solver", "tol", "standardize", "fit_intercept", "class_weight", "radius")


def run(
    path: Annotated[str, typer.Argument(metavar="STORE|MODEL", help="What to describe.")],
    storage: Storage,
) -> Summary:
    """Describe a store or a saved model.

    Example: dtrace-learn info model.dtrace
    """
    from dtrace._cli.inputs import is_store, open_store
    from dtrace._importer import Options

    options = Options(storage_options=storage.options)
    if is_store([path], options):
        return describe_store(open_store(path, options))
    model = load_model(path, storage)
    settings = model.get_params(deep=False)
    return {
        "model": redact(path),
        "type": type(model).__name__,
        "features": model.n_features_in_,
        "feature_names": getattr(model, "feature_names_in_", None),
        "classes": getattr(model, "classes_", None),
        "tasks": getattr(model, "tasks_", None),
        **_describe_recipe(model.metadata_),
        **(getattr(model, "preprocessing_", None) or {}),
        "notes": model.metadata_.get("notes"),
        **{name: settings.get(name) for name in _SETTINGS},
        **describe_fit(model),
    }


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
        "id": recipe.id,
        "one_hot": list(recipe.levels),
        "fill": "mean" if isinstance(recipe.fill, list) else recipe.fill,
    }
