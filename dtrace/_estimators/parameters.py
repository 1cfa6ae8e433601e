"""Checks of the parameters, made before any data is read."""

import os
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from dtrace._solvers import METHODS

Rule = tuple[Callable[[Any], bool], str]


def _number(value: Any) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def _count(value: Any) -> bool:
    return _number(value) and isinstance(value, Integral) and int(value) >= 1


def _optional(rule: Rule) -> Rule:
    return lambda value: value is None or rule[0](value), f"{rule[1]} or None"


def _one_of(*names: str) -> Rule:
    return lambda value: isinstance(value, str) and value in names, " or ".join(map(repr, names))


def _alphas(values: Any) -> bool:
    return np.ndim(values) == 1 and len(values) > 0 and all(map(_POSITIVE[0], values))


def _strength(value: Any) -> bool:
    return _POSITIVE[0](value) or _alphas(value)


def _class_weight(value: Any) -> bool:
    if isinstance(value, dict):
        return all(_number(weight) and weight >= 0 for weight in value.values())
    return isinstance(value, str) and value == "balanced"


def _seed(value: Any) -> bool:
    return isinstance(value, np.random.RandomState) or (
        isinstance(value, Integral) and int(value) >= 0
    )


_POSITIVE: Rule = (lambda value: _number(value) and value > 0, "a positive number")
_FRACTION: Rule = (lambda value: _number(value) and 0 < value < 1, "between 0 and 1")
_FLAG: Rule = (lambda value: isinstance(value, bool | np.bool_), "True or False")
_COUNT: Rule = (_count, "a whole number of at least 1")

RULES: dict[str, Rule] = {
    "allow_singletons": _FLAG,
    "alpha": _optional((_strength, "a positive number, one for each output,")),
    "alpha_per_target": _FLAG,
    "alpha_ratio": _POSITIVE,
    "alphas": _optional((_alphas, "a list of positive numbers")),
    "checkpoint": _optional((lambda value: isinstance(value, str | os.PathLike), "a path or URL")),
    "class_weight": _optional((_class_weight, "'balanced', a dict of non-negative weights")),
    "fit_intercept": _FLAG,
    "label_smoothing": (lambda value: _number(value) and 0 <= value < 1, "at least 0 and below 1"),
    "max_passes": _COUNT,
    "max_time": _optional((_POSITIVE[0], "a positive number of seconds")),
    "min_ratio": _FRACTION,
    "missing_targets": _one_of("raise", "ignore"),
    "n_alphas": _COUNT,
    "one_standard_error": _FLAG,
    "radius": _optional(_POSITIVE),
    "random_state": _optional((_seed, "a non-negative integer, a RandomState")),
    "soft_labels": _FLAG,
    "solver": _one_of("auto", *METHODS),
    "standardize": _FLAG,
    "task_labels": _one_of("shared", "own"),
    "tol": (lambda value: _number(value) and value >= 0, "a non-negative number"),
    "unseen_tasks": _one_of("raise", "common"),
    "verbose": (lambda value: isinstance(value, Integral | np.bool_), "True or False"),
    "warm_start": _FLAG,
}


def check(parameters: dict[str, Any]) -> None:
    for name, value in parameters.items():
        if name in RULES and not RULES[name][0](value):
            raise ValueError(f"{name} must be {RULES[name][1]}, not {value!r}")
    if parameters.get("alpha") is not None and parameters.get("radius") is not None:
        raise ValueError("give alpha for a penalty or radius for a constraint, not both")
