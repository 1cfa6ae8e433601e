"""Identities that tie a penalty's methods together, tried on a few random matrices.

A certificate takes the objective from one method and the lower bound from another, so it proves
nothing if they describe different functions. Passing is evidence, and no proof.
"""

from collections.abc import Iterator

import numpy as np

from dtrace._linalg import dense, inner
from dtrace.penalties._capabilities import Capabilities

# A tenth of the default tolerance of a fit, which leaves room for methods that iterate.
SLACK = 1e-5
# A penalty that is not a gauge may look like one at a single scale.
SCALES = (0.01, 1.0, 100.0)
# Steps of the prox, as shares of the one that gives zero. The short one keeps every entry in play.
STEPS = (0.02, 0.5)
NOT_A_GAUGE = "a penalty that is not the gauge of its atoms needs conjugate, value and prox"


def contradiction(penalty: Capabilities, shape: tuple[int, int], exact: bool) -> str | None:
    """The first identity that fails, in words."""
    random = np.random.default_rng(0)
    probes = [scale * random.standard_normal(shape) for scale in SCALES]
    return next(_failures(penalty, probes, exact), None)


def _failures(penalty: Capabilities, probes: list[np.ndarray], exact: bool) -> Iterator[str]:
    if penalty.atoms is not None:
        atoms = [dense(penalty.atoms.best(V)) for V in probes]
        for V, atom in zip(probes, atoms, strict=True):
            yield from _of_atom(penalty, V, atom, atoms if exact else [])
    for V in probes:
        for share in STEPS:
            size = penalty.dual_norm(-V) if penalty.gauge else 1.0
            yield from _of_prox(penalty, V, share * (size or 1.0), exact)
        if penalty.gauge and exact:
            yield from _of_dual_ball(penalty, np.sign(V))


def _of_atom(
    penalty: Capabilities, V: np.ndarray, atom: np.ndarray, rivals: list[np.ndarray]
) -> Iterator[str]:
    reached, dual = inner(V, atom), penalty.dual_norm(-V)
    if any(_exceeds(inner(V, rival), max(reached, 0)) for rival in rivals):
        yield "oracle missed a better atom that it gave for another direction; set exact = False"
    if rivals and _exceeds(reached, dual):
        yield f"dual_norm gives {dual:.6g}, but oracle's atom has the inner product {reached:.6g}"
    if penalty.value is None or not reached > 0:
        return
    one = penalty.value(atom)
    for scale in SCALES:
        if _differ(scaled := penalty.value(scale * atom), scale * one):
            yield f"value({scale:g} W) is {scaled / (one or 1):.6g} value(W); {NOT_A_GAUGE}"
    if _exceeds(one, 1.0) or (rivals and _exceeds(1.0, one)):
        yield f"value gives {one:.6g} for an atom from oracle, and must give 1"


def _of_prox(penalty: Capabilities, W: np.ndarray, step: float, exact: bool) -> Iterator[str]:
    """V = (W - Z) / step is a subgradient at the prox Z, so Omega(Z) + Omega*(V) = <V, Z>."""
    if penalty.prox is None:
        return
    shrunk, value = penalty.prox(W.copy(), step)
    Z = dense(shrunk)
    V = (W - Z) / step
    product = inner(V, Z)
    if penalty.conjugate is not None:
        # V may lie on the very edge of the conjugate's domain.
        total = value + penalty.conjugate(V)(1 - SLACK / 100)
        if _differ(total, product):
            yield (
                f"for Z = prox(W, step) and V = (W - Z) / step, value(Z) + conjugate(V) is "
                f"{total:.6g}, and must equal <V, Z> = {product:.6g}"
            )
    elif _differ(value, product):
        yield (
            f"for Z = prox(W, step), value(Z) is {value:.6g}, and must equal "
            f"<W - Z, Z> / step = {product:.6g}; {NOT_A_GAUGE}"
        )
    elif exact and product > 0:
        dual = penalty.dual_norm(-V)
        reached = inner(V, penalty.atoms.best(V)) if penalty.atoms else 1.0
        if _exceeds(1.0, dual) or _differ(reached, 1.0):
            yield (
                "(W - prox(W, step)) / step must have the dual norm 1, "
                f"and has {dual if _exceeds(1.0, dual) else reached:.6g}"
            )


def _of_dual_ball(penalty: Capabilities, signs: np.ndarray) -> Iterator[str]:
    """The prox is zero once the step reaches the dual norm.

    In a matrix of signs every entry is at that edge, so any that `prox` favours stands out.
    """
    if penalty.prox is None or not (size := penalty.dual_norm(-signs)) > 0:
        return
    left = np.abs(dense(penalty.prox(signs.copy(), size * (1 + SLACK))[0]))
    if not left.max() <= SLACK:
        row = int(left.max(axis=1).argmax())
        yield f"prox(W, step) must be zero where step is W's dual norm, and row {row} is not"


def _exceeds(a: float, b: float) -> bool:
    return not a <= b + SLACK * abs(b)


def _differ(a: float, b: float) -> bool:
    return _exceeds(a, b) or _exceeds(b, a)
