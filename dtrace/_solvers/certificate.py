"""The duality gap, which every solver stops on.

The residuals at the present point, repaired for the intercept and shrunk by s, are a dual point.
With G their gradient and Omega* the penalty's conjugate, weak duality gives for every s in [0, 1]

    objective - optimum  <=  alpha Omega(W) + alpha Omega*(-s G / alpha) + s <G, W>
                             +  cost of shrinking  +  cost of repair.

For a gauge, Omega* is zero until the dual norm of s G reaches alpha, and infinite beyond, which
fixes s. For ridge, s = 1 makes the first line |G + alpha W|^2 / (2 alpha), which is of second
order in the error of W.

The dual point may also come from means of the solver's own, with the loss L and the dual value D.
Then L - D takes the place of <G, W>, and the excess phi - L is added.

With free features Z, the residuals must also have Z'R = 0. The risk's `free_block` repairs them for
that and the intercept together.
"""

import numpy as np
import scipy.optimize

from dtrace._linalg import dense
from dtrace._risks import Dual, LossSums
from dtrace._solvers.base import Problem, State
from dtrace.penalties._capabilities import Ray

# The best s is found to this share of itself. Every s gives a bound, so this only affects its size.
SCALE_ACCURACY = 1e-8
# A free block's dual point costs passes. They are saved where the gap would be about this or more,
# and spent until its leftover costs this share of the tolerance, or of that share of the forecast.
HOPELESS, LEFTOVER = 0.99, 0.02


def relative_gap(problem: Problem, state: State) -> float:
    """An upper bound on (objective - optimum) / objective."""
    risk, point, found = problem.risk, state.point, state.evaluation
    if (own := state.dual) is not None and not risk.free_block:
        moved = own.loss_sums.value - own.value, own.loss_sums
        dual = risk.repaired(own)._replace(moved=moved)
        return _gap_by(dual, problem, state, excess=found.value - own.loss_sums.value)
    if found.G is None:
        return 1.0
    if not risk.free_block:
        return _gap_by(risk.dual(point, found), problem, state)
    if (forecast := 0.0 if risk.wide else _gap_by(Dual(found.G), problem, state)) >= HOPELESS:
        return 1.0
    allowed = LEFTOVER * max(LEFTOVER * forecast, problem.tol) * problem.objective(state)
    return _gap_by(risk.free_block.dual(point, found, allowed), problem, state)


def _gap_by(dual: Dual, problem: Problem, state: State, excess: float = 0.0) -> float:
    penalty, point, found = problem.penalty, state.point, state.evaluation
    alignment, loss_sums = dual.moved or (found.alignment, found.loss_sums)
    loss_sums = loss_sums._replace(value=found.value - excess)
    dual_norm = penalty.dual_bound(dual.G, point.W, point.parts, problem.alpha)
    if point.norm == 0:  # `rounding` is in proportion to W, yet an error in G could hide a slope.
        dual_norm += problem.risk.gradient_error
    gap = duality_gap(
        problem,
        loss_sums,
        omega=point.norm,
        alignment=alignment,
        excess=excess,
        dual_norm=dual_norm,
        conjugate=penalty.conjugate(-dual.G / problem.alpha) if penalty.conjugate else None,
        shrink=dual.shrink,
    )
    gap += dual.cost + rounding(problem, state)
    # No loss is negative, so neither is the optimum, and the relative gap is at most 1.
    return float(gap / max(abs(problem.objective(state)), gap, problem.floor)) if gap != 0 else 0.0


def duality_gap(
    problem: Problem,
    loss_sums: LossSums,
    *,
    omega: float,
    alignment: float,
    dual_norm: float,
    conjugate: Ray | None = None,
    shrink: float = 1.0,
    excess: float = 0.0,
) -> float:
    """The bound above without the repair, at the best s up to `shrink`. `alignment` is <G, W>."""
    alpha, radius = problem.alpha, problem.radius

    def bound(s: float) -> float:
        if radius is not None:  # The conjugate of a constraint is its support function.
            penalties = s * dual_norm * radius
        else:
            penalties = alpha * (omega + (conjugate(s) if conjugate else 0.0))
        shrinking = (1 - s) * min(
            abs(loss_sums.value), (1 - s) * loss_sums.quadratic + loss_sums.linear
        )
        return abs(penalties + s * alignment + excess) + shrinking

    most = min(shrink, alpha / dual_norm) if radius is None and dual_norm > alpha else shrink
    gap = bound(most)
    if conjugate is None or not bound(most * (1 - SCALE_ACCURACY)) < gap:
        return gap
    options = {"xatol": SCALE_ACCURACY * most}
    return min(gap, scipy.optimize.minimize_scalar(bound, bounds=(0, most), options=options).fun)


def rounding(problem: Problem, state: State) -> float:
    """An estimate of how far rounding may have moved the bound."""
    point = state.point
    # An error in G moves the bound by its own size times that of W, which for a gauge is Omega.
    size = point.norm
    if not problem.penalty.gauge:
        size = float(np.linalg.norm(dense(point.W)))
    return problem.risk.rounding(point, state.evaluation.value, size)
