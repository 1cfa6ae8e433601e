"""The names of columns: comparing them with those of training, and finding those to show."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dtrace._data import Dataset
from dtrace._models.fit import Fit
from dtrace._models.new_labels import LabelMatch
from dtrace._models.targets import has_labels
from dtrace.penalties import Weighted

#: What a column of each kind of y is called.
NOUNS = {"classes": "class", "labels": "label", "numbers": "output"}
_MOST_LISTED = 5


def check_features(model: Any, dataset: Dataset, count: int, names: np.ndarray | None) -> None:
    """Compare features with those of training, in the words that scikit-learn users know."""
    given, owner = dataset.feature_names, type(model).__name__
    _compare("feature", names, given)
    if dataset.n_features != count:
        raise ValueError(
            f"X has {dataset.n_features} features, but {owner} is expecting {count} features "
            "as input."
        )
    if names is None and given is not None:
        message = f"X has feature names, but {owner} was fitted without feature names"
        warnings.warn(message, stacklevel=6)
    elif names is not None and given is None:
        message = f"X does not have valid feature names, but {owner} was fitted with feature names"
        warnings.warn(message, stacklevel=6)


def check_targets(dataset: Dataset, names: np.ndarray | None) -> None:
    """Compare the columns of y, if both have names. A lone column, like a vector, may have any."""
    if names is not None and len(names) > 1 and dataset._target_shape:
        _compare("target", names, dataset._target_names)


def _compare(what: str, names: np.ndarray | None, given: np.ndarray | None) -> None:
    if names is None or given is None or list(names) == list(given):
        return
    message = f"The {what} names should match those that were passed during fit.\n"
    subject = f"{what.capitalize()} names"
    unseen, missing = sorted(set(given) - set(names)), sorted(set(names) - set(given))
    if unseen:
        message += f"{subject} unseen at fit time:\n" + _listed(unseen)
    if missing:
        message += f"{subject} seen at fit time, yet now missing:\n" + _listed(missing)
    if not unseen and not missing:
        moved = [f"{a} where {b} was" for a, b in zip(given, names, strict=False) if a != b]
        message += f"{subject} must be in the same order as they were in fit.\n" + _listed(moved)
    if what == "feature":
        message += "To match them by name, pass model.align(X)."
    raise ValueError(message)


def _listed(names: list[str]) -> str:
    more = "- ...\n" if len(names) > _MOST_LISTED else ""
    return "".join(f"- {name}\n" for name in names[:_MOST_LISTED]) + more


def column_names(model: Any) -> np.ndarray:
    """What the user calls the model's classes, labels or outputs, or else their numbers."""
    schema = model._fit.predictor.schema
    if schema.classes is not None:
        return schema.classes
    numbers = np.arange(schema.width)
    if not np.array_equal(getattr(model, "classes_", numbers), numbers):
        return model.classes_
    known = target_names(model.metadata_, model._target_names, schema.width)
    return numbers if known is None else known


def target_names(attributes: dict[str, Any], own: Any, width: int) -> np.ndarray | None:
    """The names of the columns of y in the files that it was imported from, or else its `own`."""
    recipe = _recipe(attributes)
    known = (each for each in (recipe.get("labels"), recipe.get("target"), own) if each is not None)
    return next((np.array(each) for each in known if len(each) == width), None)


def name_labels(model: Any, attributes: dict[str, Any], own: Any = None) -> None:
    """Put the `target_names` in `classes_`, if it has only the numbers of the columns of y."""
    schema = model._fit.predictor.schema
    are_columns = has_labels(schema) or schema.soft
    if are_columns and np.array_equal(model.classes_, np.arange(schema.width)):
        names = target_names(attributes, own, schema.width)
        if names is not None and len(set(names.tolist())) == schema.width:
            model.classes_ = names


def with_label_sets(fit: Fit, dataset: Dataset) -> Fit:
    """The fit, knowing its labels by name if they were imported as sets, as from svmlight."""
    sets, training = _recipe(dataset._attributes).get("labels"), fit.training
    if not sets or training is None or training.target_names is not None:
        return fit
    return replace(
        fit, training=replace(training, target_names=np.array([*map(str, sets)], object))
    )


def match_labels(model: Any, dataset: Dataset) -> LabelMatch | None:
    """A match by name, if y has labels that the model lacks, or comes from sets of labels.

    A set says that all other labels do not apply. A matrix that lacks a column says nothing.
    """
    schema, sets = model._fit.predictor.schema, _recipe(dataset._attributes).get("labels")
    given = sets or dataset._target_names
    if not has_labels(schema) or given is None:
        return None
    is_unnamed = target_names(model.metadata_, model._target_names, schema.width) is None
    if is_unnamed and len(given) == schema.width:
        return None  # The columns of a plain matrix go by their places.
    given = np.array(given).astype(str)
    for known in (model._target_names, column_names(model)):
        places = {str(name): at for at, name in enumerate([] if known is None else known)}
        columns = np.array([places.get(name, -1) for name in given.tolist()])
        shared = columns[columns >= 0]
        is_enough = len(shared) > 0 if sets else len(given) > len(shared) == schema.width
        if is_enough and len(set(shared)) == len(shared):
            is_same = np.array_equal(columns, np.arange(schema.width))
            return None if is_same else LabelMatch(given, columns, schema.width)
    return None


def note_new_labels(model: Any, dataset: Dataset, labels: list[Any]) -> None:
    """Name the columns of y for `match_labels`: first the model's own, then the other `labels`."""
    own = column_names(model) if model._target_names is None else model._target_names
    dataset._attributes = dataset._attributes | {"recipe": {"labels": [*own, *labels[len(own) :]]}}


def feature_names(model: Any, features: np.ndarray) -> list[str]:
    known = getattr(model, "feature_names_in_", None)
    return [f"x{each}" if known is None else str(known[each]) for each in features]


def unpenalised(model: Any) -> list[str]:
    """The features that the model's penalty leaves free."""
    penalty, keys = getattr(model, "penalty_", model.penalty), []
    while isinstance(penalty, Weighted):
        factors, penalty = penalty.factors, penalty.penalty
        pairs = factors.items() if isinstance(factors, dict) else enumerate(factors)
        keys += [key for key, factor in pairs if factor == 0]
    return [k if isinstance(k, str) else feature_names(model, np.array([k]))[0] for k in keys]


def with_feature_names(model: Any, names: Any) -> Any:
    """A copy of the model that shows these names, or without any, the model."""
    if names is None:
        return model
    names = np.asarray(names, object)
    if names.shape != (model.n_features_in_,):
        raise ValueError(
            f"the model has {model.n_features_in_:,} features, so it takes a list of as many "
            f"feature names, not {names.size:,}"
        )
    named = copy.copy(model)
    named.feature_names_in_ = names
    return named


def _recipe(attributes: dict[str, Any]) -> dict[str, Any]:
    recipe = attributes.get("recipe")
    return recipe if isinstance(recipe, dict) else {}
