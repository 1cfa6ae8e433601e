"""A quadratic over non-negative weights: algorithm 2 of Vinyes and Obozinski, "Fast column
generation for atomic norm regularization", with rank-one updates of a Cholesky factor.

The factor is of the Hessian plus a tiny ridge, and every step starts from the true gradient, so
the ridge does not move the answer. Where atoms are dependent it gives a very long step along the
flat direction, which ends as soon as a weight reaches zero: the new atom replaces an old one.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrsv

from dtrace._solvers.numerics.limits import TINY, TINY_CURVATURE

# As a share of the diagonal. It is above the rounding of a factor with thousands of rows.
RIDGE = 1e-12
# If that fails, these are tried in turn. The last is far above any error in H.
RIDGES = RIDGE * 100.0 ** np.arange(8)
# A weight enters and leaves about once, so this many pivots can only be a cycle of rounding.
SPARE_PIVOTS, PIVOTS_A_WEIGHT = 100, 10


class Pivoted(NamedTuple):
    """The solution. `factor` is for the positive weights, in the order `active`."""

    weights: np.ndarray
    active: np.ndarray
    factor: np.ndarray
    pivots: int


def solve_active_set(
    H: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray,
    *,
    factor: np.ndarray | None = None,
    radius: float | None = None,
    tolerance: float | np.ndarray = 0.0,
) -> Pivoted:
    """Minimise the quadratic with this Hessian and this gradient at the feasible `weights`.

    Weights stay non-negative and, given a `radius`, sum to that at most. `factor` is for the
    weights that are positive at the start. A zero weight stays so unless its slope is below
    -`tolerance`.
    """
    weights, gradient, active = weights.copy(), gradient.copy(), np.flatnonzero(weights > 0)
    R = cholesky(H[active].take(active, axis=1)) if factor is None else factor
    barred = np.zeros(len(weights), bool)
    multiplier, pivots, full, settled, entering = 0.0, 0, True, False, -1

    # `full`: the last step reached its face's optimum. `settled`: some step has.
    while pivots < SPARE_PIVOTS + PIVOTS_A_WEIGHT * len(weights):
        if full:
            slopes = np.where(barred, np.inf, gradient + multiplier + tolerance)
            slopes[active] = np.inf
            if slopes.min(initial=0) < 0:
                entering = int(slopes.argmin())
                R = _append(R, H[entering, active], H[entering, entering])
                active = np.append(active, entering)
            elif settled or not len(active):
                break

        room = None if radius is None else radius - weights.sum()
        direction, multiplier = _newton(R, gradient[active], room)
        falling = np.flatnonzero(weights[active] + direction <= 0)
        full, length = not len(falling), 1.0
        if not full:
            lengths = weights[active[falling]] / np.maximum(-direction[falling], TINY)
            leaving, length = falling[lengths.argmin()], lengths.min()

        step = np.zeros(len(weights))
        step[active] = length * direction
        weights = np.maximum(weights + step, 0)
        gradient += H @ step
        pivots += 1
        if full:
            settled = True
        else:
            # Only rounding can turn an atom straight back from a face's optimum: do not cycle.
            barred[active[leaving]] = settled and active[leaving] == entering
            weights[active[leaving]] = 0
            R, active = _delete(R, leaving), np.delete(active, leaving)
            full = not len(active)

    if radius is not None and weights.sum() > radius:
        weights *= radius / weights.sum()
    return Pivoted(weights, active, R, pivots)


def cholesky(H: np.ndarray) -> np.ndarray:
    """The upper factor of H with the least ridge that rounding allows."""
    diagonal = np.abs(H.diagonal()) + TINY_CURVATURE
    for ridge in RIDGES:
        ridged = H.copy()
        np.fill_diagonal(ridged, diagonal * (1 + ridge))
        try:
            return scipy.linalg.cholesky(ridged.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            continue
    return np.diag(np.sqrt(len(H) * diagonal))


def _newton(R: np.ndarray, gradient: np.ndarray, room: float | None) -> tuple[np.ndarray, float]:
    """The step to the face's optimum that adds at most `room` to the sum, and its multiplier.

    With H = R'R the step is -inv(H) (gradient + m 1), for the least m >= 0 that fits the room.
    """
    half = dtrsv(R, gradient, trans=1)
    if room is not None:
        ones = dtrsv(R, np.ones(len(R)), trans=1)
        if (multiplier := -(room + ones @ half) / (ones @ ones)) > 0:
            step = -dtrsv(R, half + multiplier * ones)
            # Near dependence the two terms cancel, and their rounding would spoil the sum.
            return step + (room - step.sum()) / (ones @ ones) * dtrsv(R, ones), multiplier
    return -dtrsv(R, half), 0.0


def _append(R: np.ndarray, column: np.ndarray, corner: float) -> np.ndarray:
    """The factor of H bordered by a column: [[R, r], [0, sqrt(corner - r'r)]], R'r = column."""
    above = dtrsv(R, column, trans=1) if len(R) else column
    ridge = RIDGE * abs(corner) + TINY_CURVATURE
    grown = np.zeros((len(R) + 1, len(R) + 1), order="F")
    grown[:-1, :-1], grown[:-1, -1] = R, above
    grown[-1, -1] = np.sqrt(abs(corner - above @ above) + ridge)
    return grown


def _delete(R: np.ndarray, place: int) -> np.ndarray:
    """Givens rotations make the factor triangular again, and touch only what follows the place."""
    shrunk = np.zeros((len(R) - 1, len(R) - 1), order="F")
    shrunk[:place, :place], shrunk[:place, place:] = R[:place, :place], R[:place, place + 1 :]
    if len(tail := R[place:, place:]) > 1:
        rotated = scipy.linalg.qr_delete(
            np.eye(len(tail), order="F"),
            tail.copy(order="F"),
            0,
            which="col",
            overwrite_qr=True,
            check_finite=False,
        )[1]
        shrunk[place:, place:] = rotated[:-1]
    return shrunk
