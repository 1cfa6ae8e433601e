"""Penalty factors. They change the units in which a solver sees the features, and nothing else."""

import sys
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from dtrace.penalties._base import Penalty
from dtrace.penalties._named import resolve

# A repr shows this many factors.
SHOWN = 8


class Weighted(Penalty):
    """penalty(diag(factors) W): a feature with a larger factor is penalised more.

    The fit has the solver and the certificate of `penalty`. With `standardize=True`, the factors
    apply to the coefficients of the standardised features.

    A factor of 0 leaves a covariate such as batch or age unpenalised. `alpha_max_` is then taken at
    the best model of those features alone. They may be collinear, but then their coefficients are
    not unique. Where they rule a class out, as when a batch lacks it, its coefficient is large and
    negative and the fit is still certified. If they separate all classes, `fit` raises ValueError.

    Parameters
    ----------
    penalty : {"trace", "l1", "l2", "group", "auto"} or Penalty
        "l2" squares its argument, and so the factors too. "auto" is for the CV estimators.
    factors : array of shape (n_features,), or dict
        A dict's keys are features' names or positions, and all other features get 1.
    """

    def __init__(self, penalty: str | Penalty, factors: Any) -> None:
        if not is_auto(penalty):
            resolve(penalty)
        self.penalty, self.factors = penalty, _checked(factors)

    def __init_subclass__(cls) -> None:
        raise TypeError("Weighted cannot be subclassed: give it a penalty of your own")

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return unweighted(self).exact

    def value(self, W: np.ndarray) -> float:
        return unweighted(self).value(factors_of(self, len(W), None)[:, None] * W)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weighted) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        factors = self.factors
        if isinstance(factors, dict):
            items, ends = [f"{k!r}: {v:g}" for k, v in list(factors.items())[:SHOWN]], "{}"
        else:
            items, ends = [f"{factor:g}" for factor in factors[:SHOWN]], "[]"
        items += [f"... {len(factors) - SHOWN:,} more"] * (len(factors) > SHOWN)
        return f"Weighted(penalty={self.penalty!r}, factors={ends[0]}{', '.join(items)}{ends[1]})"

    @property
    def _identity(self) -> tuple[Any, Any]:
        factors, inner = self.factors, self.penalty
        inner = inner if is_auto(inner) else resolve(inner)
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            own = frozenset(factors.items()) if isinstance(factors, dict) else factors.tobytes()
            return own, inner._identity if isinstance(inner, Weighted) else repr(inner)


def is_auto(penalty: Any) -> bool:
    """Whether it asks for the automatic search, with or without factors."""
    own = penalty.penalty if isinstance(penalty, Weighted) else penalty
    return isinstance(own, str) and own == "auto"


def with_auto_as(own: Any, auto: Any) -> Any:
    return Weighted(own, auto.factors) if isinstance(auto, Weighted) else own


def unweighted(penalty: Penalty) -> Penalty:
    """What solvers are given, on features that are divided by the penalty's factors."""
    return unweighted(resolve(penalty.penalty)) if isinstance(penalty, Weighted) else penalty


def factors_of(penalty: Penalty, n_features: int, names: np.ndarray | None) -> np.ndarray:
    """One for each feature, and all ones for a penalty that is not weighted."""
    if not isinstance(penalty, Weighted):
        return np.ones(n_features)
    own = penalty.factors
    own = _by_position(own, n_features, names) if isinstance(own, dict) else own
    if len(own) != n_features:
        raise ValueError(f"Weighted has {len(own):,} factors, and X has {n_features:,} features")
    return own * factors_of(resolve(penalty.penalty), n_features, names)


def _checked(factors: Any) -> np.ndarray | dict[Any, float]:
    """A copy, in floats. A Series that is indexed by names counts as a dict."""
    keys = list(factors.keys()) if hasattr(factors, "keys") else None
    if not isinstance(factors, Mapping) and not any(isinstance(key, str) for key in keys or ()):
        keys = None
    try:
        values = np.array(factors if keys is None else [factors[key] for key in keys], float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"factors must be numbers, in an array or a dict: {error}") from None
    if values.ndim != 1:
        raise ValueError(f"factors must have one number for each feature, not shape {values.shape}")
    if len(bad := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
        which = int(bad[0]) if keys is None else keys[bad[0]]
        raise ValueError(
            f"factors must be finite and not negative; that of {which!r} is {values[bad[0]]}"
        )
    if keys is None:
        return values
    if odd := [key for key in keys if isinstance(key, bool) or not isinstance(key, str | Integral)]:
        raise ValueError(f"the keys of factors must be names or positions, not {odd[0]!r}")
    keys = [str(key) if isinstance(key, str) else int(key) for key in keys]
    return dict(zip(keys, values.tolist(), strict=True))


def _by_position(given: dict[Any, float], n_features: int, names: np.ndarray | None) -> np.ndarray:
    listed = [] if names is None else [str(name) for name in names]
    if unknown := given.keys() - set(listed) - set(range(n_features)):
        first = min(unknown, key=str)
        others = f" and {len(unknown) - 1:,} more" * (len(unknown) > 1)
        raise ValueError(
            f"Weighted has a factor for {first!r}{others}, not among the {n_features:,} features "
            "of X" + ", which have no names" * (names is None)
        )
    factors = np.array([given.get(name, 1.0) for name in listed]) if listed else np.ones(n_features)
    for key, factor in given.items():
        if isinstance(key, int):
            factors[key] = factor
    return factors
