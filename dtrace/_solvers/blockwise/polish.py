"""Second-order solvers for a working set of blocks, which no correlation of features slows."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from dtrace._risks import Hessian
from dtrace._solvers.base import Problem
from dtrace._solvers.numerics.active_set import solve_active_set
from dtrace.penalties._blocks import Pieces

# The largest Hessian that is formed and factorised: 50 MB, and a fraction of a second.
LARGEST = 2_500
# Limits that a polish seldom meets. The next step goes on from wherever it stopped.
NEWTON_STEPS, SIGN_ROUNDS, MULTIPLIER_STEPS = 30, 5, 40
# Rough costs in gradient steps, which only decide how long to descend first: of an active-set
# solve for many columns and for one, and of Newton's method with a shared Hessian and without.
COLUMNS_COST, COLUMN_COST, SHARED_COST, UNSHARED_COST = 200, 30, 60, 50
# Without one, the factorisations add a gradient step for each this many entries of the Hessian.
ENTRIES_A_STEP = 2_000
# So few pivots cost less than any descent that could spare them.
FEW_PIVOTS = 50
# With a radius, norms are compared, so each solve is all but exact, and a match is to rounding.
MULTIPLIER_ACCURACY, RADIUS_ACCURACY = 1e-10, 1e-12
# After this many ever larger cuts, alpha has fallen by 2^45 and is as good as zero.
ALPHA_CUTS = 9
# Armijo's rule, with its customary share, forgiving a few dozen roundings of the objective.
STEP_LENGTHS, SUFFICIENT_DECREASE, VALUE_ROUNDING = 0.4 ** np.arange(12), 1e-4, 1e-14
# A group with a smaller share of its threshold is bound for zero. The floor keeps its step finite.
LEAST_RATIO = 1e-3


def polishing_cost(
    problem: Problem, hessian: Hessian, pieces: Pieces, gradient: np.ndarray
) -> int | None:
    """Roughly how many gradient steps a polish is worth, or None if it is out of reach."""
    if hessian.shared and _single(pieces):
        if len(hessian.curvature) > 1:
            return COLUMNS_COST
        # Each entry that is about to leave zero takes a pivot, which costs about one step.
        steep = np.abs(gradient) > problem.alpha * pieces.weights
        pivots = int(np.count_nonzero(steep & (pieces.values == 0)))
        return 0 if pivots <= FEW_PIVOTS and problem.radius is None else COLUMN_COST + pivots
    if hessian.shared:
        return SHARED_COST if len(pieces.blocks) <= 2 * LARGEST else None
    size = len(pieces.entries)
    return UNSHARED_COST + size**2 // ENTRIES_A_STEP if size <= LARGEST else None


def polish(
    problem: Problem, hessian: Hessian, pieces: Pieces, gradient: np.ndarray, target: float
) -> Pieces:
    """The optimum on the working set. `gradient` is phi's, laid out like the pieces."""
    if problem.radius is not None:
        return _solve_on_ball(hessian, pieces, gradient, problem.radius, target)
    # The gap is of first order in the slopes' relative error, so one more digit is enough.
    return replace(pieces, values=_solve(hessian, pieces, gradient, problem.alpha, target / 10))


def _solve(
    hessian: Hessian, pieces: Pieces, gradient: np.ndarray, alpha: float, accuracy: float
) -> np.ndarray:
    solve = _solve_entries if _single(pieces) else _solve_groups
    return solve(hessian, pieces, gradient, alpha, accuracy)


class _Trial(NamedTuple):
    """The penalised optimum at one alpha."""

    alpha: float
    norm: float
    values: np.ndarray


def _solve_on_ball(
    hessian: Hessian, pieces: Pieces, gradient: np.ndarray, radius: float, target: float
) -> Pieces:
    """The norm of the penalised optimum falls as alpha grows: find where it meets the radius."""
    product = hessian.on(pieces.entries)
    alpha = float((pieces.lengths(gradient) / pieces.weights).max())
    at_zero = gradient - product(pieces.values)
    alpha_max = float((pieces.lengths(at_zero) / pieces.weights).max())
    outside, inside = _Trial(0.0, np.inf, pieces.values), _Trial(alpha_max, 0.0, 0 * gradient)
    found = pieces
    for attempt in range(MULTIPLIER_STEPS):
        values = _solve(hessian, found, at_zero + product(found.values), alpha, MULTIPLIER_ACCURACY)
        found = replace(found, values=values)
        if found.norm > radius:
            outside = _Trial(alpha, found.norm, values)
        else:
            inside = _Trial(alpha, found.norm, values)
        share = (radius - inside.norm) / (outside.norm - inside.norm)
        narrow = inside.alpha - outside.alpha <= target * inside.alpha
        if narrow or abs(found.norm - radius) <= RADIUS_ACCURACY * radius:
            break
        if outside.alpha == 0:
            alpha /= 2 ** (attempt + 1)
            if attempt + 1 == ALPHA_CUTS:  # The ball holds the unconstrained optimum.
                break
        elif attempt % 3 == 2:  # False position can stick at one end, so every third step bisects.
            alpha = np.sqrt(outside.alpha * inside.alpha)
        else:
            alpha = inside.alpha + share * (outside.alpha - inside.alpha)
    # The norm is convex, so this mixture is in the ball.
    values = inside.values + share * (outside.values - inside.values)
    change = values - pieces.values
    return (
        replace(pieces, values=values) if change @ (gradient + product(change) / 2) < 0 else pieces
    )


def _single(pieces: Pieces) -> bool:
    return len(pieces.entries) == len(pieces.blocks)


def _solve_entries(
    hessian: Hessian, pieces: Pieces, gradient: np.ndarray, alpha: float, accuracy: float
) -> np.ndarray:
    """With the signs fixed, the l1 norm is linear, and the active-set method is exact."""
    values = pieces.values.copy()
    columns = pieces.entries % len(hessian.curvature) * hessian.shared
    order = np.argsort(columns, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(columns[order])) + 1):
        z, g, levels = values[places], gradient[places], alpha * pieces.weights[places]
        H = None
        for _ in range(SIGN_ROUNDS):
            signs = np.where(z != 0, np.sign(z), -np.copysign(1, g))
            slopes = signs * g + levels
            if (np.where(z != 0, np.abs(slopes), -slopes) <= accuracy * levels).all():
                break
            H = hessian.among(pieces.entries[places]) if H is None else H
            signed = H * signs * signs[:, None]
            solved = solve_active_set(signed, slopes, np.abs(z), tolerance=accuracy * levels / 2)
            z, g = signs * solved.weights, g + H @ (signs * solved.weights - z)
        values[places] = z
    return values


class _Ridge(NamedTuple):
    """The solution for given eta: its objective, phi's gradient, and how it was factorised."""

    value: float
    G: np.ndarray
    used: np.ndarray
    roots: np.ndarray
    factor: np.ndarray


def _solve_groups(
    hessian: Hessian, pieces: Pieces, gradient: np.ndarray, alpha: float, accuracy: float
) -> np.ndarray:
    """Newton's method on one variable a group.

    c |Z| is the least (|Z|^2 / eta + c^2 eta) / 2 over eta >= 0. For fixed eta the problem is a
    ridge regression, with Z_g = -eta_g G_g, and its optimum is smooth and convex in eta, with
    the slopes (c^2 - |G_g|^2) / 2.
    """
    # Columns that share a Hessian are so many right-hand sides.
    width = len(hessian.curvature) if hessian.shared else 1
    entries, first, place = np.unique(
        pieces.entries[::width], return_index=True, return_inverse=True
    )
    offsets = np.append(pieces.starts // width, len(place))
    members = scipy.sparse.csr_array((np.ones(len(place)), place, offsets))
    H, W = hessian.among(entries), np.zeros((len(entries), width))
    np.add.at(W, place, pieces.values.reshape(-1, width))
    at_zero, levels = gradient.reshape(-1, width)[first] - H @ W, alpha * pieces.weights

    def ridge(eta: np.ndarray) -> _Ridge:
        variances = members.T @ eta
        used = np.flatnonzero(variances)
        roots = np.sqrt(variances[used])[:, None]
        system = np.eye(len(used)) + roots * H[used].take(used, axis=1) * roots.T
        factor = scipy.linalg.cholesky(system, lower=True, check_finite=False)
        solved = scipy.linalg.cho_solve((factor, True), roots * at_zero[used], check_finite=False)
        G = at_zero - H[used].T @ (roots * solved)
        G[used] = solved / roots
        value = (levels**2 @ eta - np.vdot(roots * at_zero[used], solved)) / 2
        return _Ridge(float(value), G, used, roots, factor)

    values, eta = pieces.values, pieces.lengths(pieces.values) / levels
    # With a vanishing alpha, rounding can make the ridge system indefinite: keep what was reached.
    with suppress(np.linalg.LinAlgError):
        here = ridge(eta)
        for _ in range(NEWTON_STEPS):
            values = -pieces.spread(eta) * here.G[place].ravel()
            ratios = np.sqrt(members @ np.einsum("ij,ij->i", here.G, here.G)) / levels
            if np.where(eta > 0, np.abs(ratios - 1), ratios - 1).max() <= accuracy:
                break
            slopes = levels**2 * (1 - ratios**2) / 2
            direction = _newton_direction(H, members, here, eta, slopes, ratios)
            noise = VALUE_ROUNDING * (abs(here.value) + levels**2 @ eta)
            for length in STEP_LENGTHS:
                there = ridge(moved := np.maximum(eta + length * direction, 0))
                promised = length * (slopes @ direction)
                if there.value <= here.value + SUFFICIENT_DECREASE * promised + noise:
                    break
            else:
                break
            eta, here = moved, there
    return values


def _newton_direction(
    H: np.ndarray,
    members: scipy.sparse.csr_array,
    here: _Ridge,
    eta: np.ndarray,
    slopes: np.ndarray,
    ratios: np.ndarray,
) -> np.ndarray:
    """The Newton step that keeps eta >= 0. `ratios` are |G_g| / c.

    With E the diagonal of each entry's summed eta, the Hessian in those sums is
    inv(inv(H) + E) * (G G'), entry by entry, and Woodbury's identity gives the inverse.
    """
    half = scipy.linalg.solve_triangular(
        here.factor, here.roots * H[here.used], lower=True, check_finite=False
    )
    by_entry = (H - half.T @ half) * (here.G @ here.G.T)
    # This stretch, which is 1 at the optimum, makes the step exact for a group on its own.
    stretch = np.sqrt((1 + ratios) / 2) / np.maximum(ratios, LEAST_RATIO)
    curvature = members @ (members @ by_entry).T * stretch * stretch[:, None]
    return solve_active_set(curvature, slopes, eta).weights - eta
