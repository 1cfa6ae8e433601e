"""The names of columns: comparing them with those of training, and finding those to show."""

import warnings
from typing import Any

import numpy as np

from dtrace._data import Dataset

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
    if names is not None and len(names) > 1:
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
    numbers, recipe = np.arange(schema.width), model.metadata_.get("recipe")
    if not np.array_equal(getattr(model, "classes_", numbers), numbers):
        return model.classes_  # The user has named the labels.
    noted = (recipe.get("labels") or recipe.get("target")) if isinstance(recipe, dict) else None
    known = (each for each in (noted, model._target_names) if each is not None)
    return next((np.array(each) for each in known if len(each) == schema.width), numbers)
