"""The saved model, format version 3. docs/reference/formats.md describes it."""

import dataclasses
from typing import Any

import numpy as np

from dtrace._data.storage.location import Location
from dtrace._data.targets.schema import Schema
from dtrace._formats import archive
from dtrace._linalg import LowRank
from dtrace._models import reliability
from dtrace._models.fit import Fit, TrainingSummary
from dtrace._models.predictor import Predictor
from dtrace._solvers import Record, Result
from dtrace.penalties import Penalty, _registry

KIND, VERSION = "dtrace model", 3


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """`estimator` names the class. `attributes` are the fitted ones that `fit` does not give."""

    estimator: str
    parameters: dict[str, Any]
    fit: Fit
    feature_names: np.ndarray | None
    attributes: dict[str, Any]


def write(file: Location, saved: SavedModel) -> None:
    fit = saved.fit
    W, schema = fit.predictor.W, fit.predictor.schema
    tree = {
        "estimator": saved.estimator,
        "parameters": {name: _plain(value) for name, value in saved.parameters.items()},
        "schema": {field.name: getattr(schema, field.name) for field in dataclasses.fields(schema)},
        "W": {"left": W.left, "right": W.right} if isinstance(W, LowRank) else {"whole": W},
        "b": fit.predictor.b,
        "alpha": fit.alpha,
        "alpha_max": fit.alpha_max,
        "result": dataclasses.asdict(fit.result),
        "summands": fit.summands,
        "training": None if fit.training is None else vars(fit.training),
        "edited": fit.edited,
        "has_offsets": fit.has_offsets,
        "reliability": fit.reliability and fit.reliability.stored,
        "feature_names": saved.feature_names,
        "attributes": saved.attributes,
    }
    archive.write(file, KIND, VERSION, tree, _pack)


def read(file: Location) -> SavedModel:
    tree = archive.read(file, KIND, VERSION, _unpack)
    if "summands" not in tree:
        tree = _from_version_1(tree)
    W = tree["W"]["whole"] if "whole" in tree["W"] else LowRank(**tree["W"])
    history = tuple(Record(**record) for record in tree["result"]["history"])
    result = Result(**tree["result"] | {"history": history})
    predictor = Predictor(Schema(**tree["schema"]), W, tree["b"])
    fit = Fit(
        predictor,
        tree["alpha"],
        tree["alpha_max"],
        result,
        summands=tree["summands"],
        training=tree["training"] and TrainingSummary(**tree["training"]),
        edited=tree["edited"],
        reliability=reliability.restore(predictor.schema, tree.get("reliability")),
        has_offsets=tree.get("has_offsets", False),
    )
    return SavedModel(
        tree["estimator"], tree["parameters"], fit, tree["feature_names"], tree["attributes"]
    )


def _from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """It kept the summands among the attributes, shaped as `coef_`, and nothing of the rows."""
    attributes = dict(tree["attributes"])
    summands = {
        name: np.atleast_2d(attributes.pop(f"{name}_coef_")).T
        for name in ("low_rank", "sparse")
        if f"{name}_coef_" in attributes
    }
    return tree | {
        "attributes": attributes,
        "summands": summands,
        "training": None,
        "edited": False,
    }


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
