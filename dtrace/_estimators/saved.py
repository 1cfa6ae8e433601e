"""The saved model, format version 1. docs/formats.md describes it."""

import dataclasses
from typing import Any

import numpy as np

from dtrace._data.location import Location
from dtrace._data.schema import Schema
from dtrace._estimators import archive
from dtrace._estimators.classifier import LogisticRegression
from dtrace._estimators.cv import LinearRegressionCV, LogisticRegressionCV
from dtrace._estimators.predictor import Predictor
from dtrace._estimators.regressor import LinearRegression
from dtrace._estimators.training import Fit
from dtrace._linalg import LowRank
from dtrace._solvers import Record, Result
from dtrace.penalties import Penalty, _registry

KIND, VERSION = "dtrace model", 1
ESTIMATORS = {
    kind.__name__: kind
    for kind in (LogisticRegression, LinearRegression, LogisticRegressionCV, LinearRegressionCV)
}
# These belong to one run on one machine, and a URL may hold credentials.
_LOCAL = ("client", "checkpoint")
# The attributes that `_adopt` derives from the fit. All other fitted ones are stored as they are.
_DERIVED = {
    "alpha_",
    "alpha_max_",
    "classes_",
    "feature_names_in_",
    "n_features_in_",
    "result_",
    "tasks_",
}


def save(model: Any, path: archive.PathOrUrl, storage_options: dict[str, Any] | None) -> None:
    fit: Fit = model._fit
    W, schema = fit.predictor.W, fit.predictor.schema
    name, kind = next((name, kind) for name, kind in ESTIMATORS.items() if isinstance(model, kind))
    names = [each for each in kind._get_param_names() if each not in _LOCAL]
    tree = {
        "estimator": name,
        "parameters": {each: _plain(getattr(model, each, None)) for each in names},
        "schema": {field.name: getattr(schema, field.name) for field in dataclasses.fields(schema)},
        "W": {"left": W.left, "right": W.right} if isinstance(W, LowRank) else {"whole": W},
        "b": fit.predictor.b,
        "alpha": fit.alpha,
        "alpha_max": fit.alpha_max,
        "result": dataclasses.asdict(fit.result),
        "feature_names": getattr(model, "feature_names_in_", None),
        "attributes": {
            each: value
            for each, value in vars(model).items()
            if each.endswith("_") and not each.startswith("_") and each not in _DERIVED
        },
    }
    if not isinstance(tree["parameters"].get("cv"), int | None):
        # A splitter is code, and lists of rows mean nothing without the data.
        tree["parameters"]["cv"] = getattr(model, "n_splits_", None)
    archive.write(Location.of(path, storage_options), KIND, VERSION, tree, _pack)


def load(path: archive.PathOrUrl, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Read a model that `save` wrote. The file holds no code, so it is safe to open."""
    tree = archive.read(Location.of(path, storage_options), KIND, VERSION, _unpack)
    W = tree["W"]["whole"] if "whole" in tree["W"] else LowRank(**tree["W"])
    history = tuple(Record(**record) for record in tree["result"]["history"])
    result = Result(**tree["result"] | {"history": history})
    predictor = Predictor(Schema(**tree["schema"]), W, tree["b"])
    model = ESTIMATORS[tree["estimator"]](**tree["parameters"])
    model._adopt(Fit(predictor, tree["alpha"], tree["alpha_max"], result), tree["feature_names"])
    model.__dict__.update(tree["attributes"])
    return model


def _plain(parameter: Any) -> Any:
    """A parameter that is code, such as a scorer, is kept as its description only."""
    if isinstance(parameter, np.random.RandomState):
        return None
    return repr(parameter) if callable(parameter) else parameter


def _pack(node: Any) -> tuple[str, Any]:
    if isinstance(node, Penalty):
        return "penalty", _registry.describe(node)
    if isinstance(node, range) or hasattr(node, "__array__"):
        return "array", np.asarray(node)
    raise TypeError(f"cannot save {node!r}: only text, numbers and arrays can be stored")


def _unpack(tag: str, fields: Any) -> Any:
    return _registry.restore(fields) if tag == "penalty" else fields
