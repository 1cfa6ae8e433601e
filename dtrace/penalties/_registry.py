"""Penalties by name, and as plain data for saved models and checkpoints."""

import hashlib
import json
import sys
from typing import Any

import numpy as np

from dtrace.penalties._additive import SparsePlusLowRank
from dtrace.penalties._base import Penalty
from dtrace.penalties._common import CommonPlus
from dtrace.penalties._elastic_net import ElasticNet
from dtrace.penalties._l2 import L2
from dtrace.penalties._latent import LatentGroup
from dtrace.penalties._sparse import L1, Group
from dtrace.penalties._sparse_factors import KQTrace, SparsePCA
from dtrace.penalties._sparse_trace import SparseTrace
from dtrace.penalties._trace import Trace
from dtrace.penalties._trace_lasso import TraceLasso
from dtrace.penalties._trace_plus_ridge import TracePlusRidge

NAMED: dict[str, type[Penalty]] = {"trace": Trace, "l1": L1, "l2": L2, "group": Group}
BUILT_IN: dict[str, type[Penalty]] = {
    kind.__name__: kind
    for kind in (
        Trace,
        L1,
        L2,
        CommonPlus,
        ElasticNet,
        Group,
        KQTrace,
        LatentGroup,
        SparsePCA,
        SparsePlusLowRank,
        SparseTrace,
        TraceLasso,
        TracePlusRidge,
    )
}


def resolve(penalty: object) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, str) and penalty in NAMED:
        return NAMED[penalty]()
    names = ", ".join(map(repr, NAMED))
    message = f"penalty must be {names} or a dtrace.penalties.Penalty, not {penalty!r}"
    if isinstance(penalty, str) and penalty == "ridge":
        message += "; the ridge penalty is 'l2'"
    if isinstance(penalty, str) and penalty == "auto":
        message += "; 'auto' is for LogisticRegressionCV and LinearRegressionCV, and not in a list"
    raise ValueError(message)


def describe(penalty: Penalty) -> dict[str, Any]:
    """The class name and, for a built-in penalty, the arguments that make it again."""
    name = type(penalty).__name__
    if BUILT_IN.get(name) is not type(penalty):
        return {"custom": repr(penalty)}
    return {"name": name, "settings": {k: v for k, v in vars(penalty).items() if k[0] != "_"}}


def restore(description: dict[str, Any]) -> Penalty | str:
    """The penalty described. A user's own class is code, so only its repr was kept."""
    if "custom" in description:
        return description["custom"]
    return BUILT_IN[description["name"]](**description["settings"])


def fingerprint(penalty: Penalty) -> str:
    """Short text that is the same for equal penalties, in any process and any release."""
    # A user's penalty is known by its repr, in which NumPy would round and shorten arrays.
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        description = describe(penalty)
    text = json.dumps(description, sort_keys=True, default=_plain)
    if len(text) <= 120:
        return text
    return f"{type(penalty).__name__} {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _plain(setting: Any) -> Any:
    return describe(setting) if isinstance(setting, Penalty) else np.asarray(setting).tolist()
