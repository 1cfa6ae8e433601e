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
from dtrace.penalties._named import NAMED as NAMED
from dtrace.penalties._named import resolve as resolve
from dtrace.penalties._sparse import L1, Group
from dtrace.penalties._sparse_factors import KQTrace, SparsePCA
from dtrace.penalties._sparse_trace import SparseTrace
from dtrace.penalties._trace import Trace
from dtrace.penalties._trace_lasso import TraceLasso
from dtrace.penalties._trace_plus_ridge import TracePlusRidge
from dtrace.penalties._weighted import Weighted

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
        Weighted,
    )
}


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
    settings = description["settings"]
    if isinstance(inner := settings.get("penalty"), str) and inner not in (*NAMED, "auto"):
        return f"{description['name']}(penalty={inner}, ...)"
    return BUILT_IN[description["name"]](**settings)


def fingerprint(penalty: Penalty) -> str:
    """Short text that is the same for equal penalties, in any process and any release."""
    # A user's penalty is known by its repr, in which NumPy would round and shorten arrays.
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        text = json.dumps(_plain(penalty), sort_keys=True, default=_plain)
    if len(text) <= 120:
        return text
    return f"{type(penalty).__name__} {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _plain(setting: Any) -> Any:
    if isinstance(setting, Weighted) and isinstance(setting.factors, dict):
        # Names and positions cannot be sorted together.
        return ["Weighted", setting.penalty, sorted(setting.factors.items(), key=repr)]
    return describe(setting) if isinstance(setting, Penalty) else np.asarray(setting).tolist()
