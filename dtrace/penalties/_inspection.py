"""A penalty's capabilities: as a built-in declares them, or as a user's methods imply them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dtrace._linalg import inner
from dtrace.penalties._base import Penalty, checked_atom
from dtrace.penalties._capabilities import Atoms, Capabilities, with_value
from dtrace.penalties._consistency import contradiction
from dtrace.penalties._weighted import unweighted

_MATHEMATICS = ("oracle", "dual_norm", "value", "prox", "conjugate")
# Halvings that find the edge of a conjugate's domain to the last digit.
_BISECTIONS = 52


def capabilities_of(penalty: Penalty) -> Capabilities:
    """A built-in's shortcuts assume its own mathematics, so overriding any of it gives them up."""
    penalty = unweighted(penalty)
    own, inherited = _methods(penalty)
    if not own and (declared := penalty._capabilities()) is not None:
        return declared

    has, name = own | inherited, type(penalty).__name__
    prox = with_value(penalty.prox, penalty.value) if has >= {"prox", "value"} else None
    if prox and "conjugate" in has:
        return Capabilities(
            dual_bound=lambda G, W, parts, alpha: _domain_bound(penalty.conjugate, -G, alpha),
            conjugate=lambda V: lambda s: penalty.conjugate(s * V),
            path_top=lambda G, curvature: curvature(),
            value=penalty.value,
            prox=prox,
        )
    if "conjugate" in own:
        raise TypeError(f"{name} defines conjugate, which needs value and prox too")
    if "oracle" not in has and not (prox and "dual_norm" in has):
        raise TypeError(f"{name} must define oracle, or else all of value, prox and conjugate")
    best = partial(checked_atom, penalty)

    def dual_norm(V: np.ndarray) -> float:
        return penalty.dual_norm(V) if "dual_norm" in has else max(inner(V, best(V)), 0.0)

    return Capabilities(
        dual_bound=lambda G, W, parts, alpha: dual_norm(-G),
        value=penalty.value if "value" in has else None,
        prox=prox,
        atoms=Atoms(best) if "oracle" in has else None,
    )


def check(penalty: Penalty, shape: tuple[int, int]) -> None:
    """Raise ValueError if the penalty makes no sense for this shape, or contradicts itself."""
    penalty._check(shape)
    own, inherited = _methods(penalty)
    if own and (reason := contradiction(capabilities_of(penalty), shape, penalty.exact)):
        message = f"the methods of {type(penalty).__name__} contradict each other: {reason}"
        if inherited:
            message += f". It inherits {', '.join(sorted(inherited))}, which may need overriding"
        raise ValueError(message)


def _methods(penalty: Penalty) -> tuple[set[str], set[str]]:
    """The methods that the user wrote, and those of a built-in that still apply."""
    own, inherited = set(), set()
    for name in _MATHEMATICS:
        owner = next(kind for kind in type(penalty).__mro__ if name in vars(kind))
        if name in vars(penalty) or not owner.__module__.startswith(f"{__package__}."):
            own.add(name)
        elif owner is not Penalty:
            inherited.add(name)
    # The atoms define a gauge, so with new atoms the inherited formulas are another penalty's.
    return own, set() if "oracle" in own else inherited


def _domain_bound(conjugate: Callable[[np.ndarray], float], V: np.ndarray, alpha: float) -> float:
    """The least t >= alpha at which the conjugate of V / t is finite, by bisection on alpha / t."""
    if alpha == 0 or np.isfinite(conjugate(V / alpha)):
        return 0.0
    inside, outside = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        if np.isfinite(conjugate(middle * V / alpha)):
            inside = middle
        else:
            outside = middle
    # The margin keeps the next rounding of this ratio from crossing the edge.
    return alpha / inside * (1 + 1e-14) if inside else np.inf
