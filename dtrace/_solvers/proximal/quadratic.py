"""Accelerated proximal gradient on a quadratic, in a diagonal metric, with one product a step.

The variable z is whatever makes the penalty's prox simple: a few blocks of W, or its summands.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dtrace._solvers.base import Problem, State
from dtrace._solvers.certificate import duality_gap
from dtrace._solvers.numerics.limits import TINY, TINY_CURVATURE
from dtrace._solvers.numerics.momentum import accelerate
from dtrace.penalties._capabilities import Ray

# A check costs a dual norm, which may be as dear as an iteration.
ITERATIONS_A_CHECK = 5
# The Lipschitz estimate rises fast, since a rejected step wastes a product, and falls slowly.
RAISE, LOWER = 1.5, 0.95
# The search for a projection's threshold widens by this. Brent's method hardly minds the width.
BRACKET_GROWTH = 8


class Shrinkage(NamedTuple):
    """The prox of t Omega at one point, and its Omega, as functions of t."""

    point: Callable[[float], np.ndarray]
    norm: Callable[[float], float]


class Lifting(ABC):
    """The problem in z. `metric` is positive, broadcasts to z, and is the rough curvature."""

    metric: np.ndarray

    @abstractmethod
    def product(self, direction: np.ndarray) -> np.ndarray:
        """The Hessian in z times a direction."""

    @abstractmethod
    def shrinkage(self, z: np.ndarray) -> Shrinkage:
        """The prox in the metric."""

    @abstractmethod
    def dual_norm(self, gradient: np.ndarray) -> float:
        """The dual norm of minus the gradient."""

    def conjugate(self, gradient: np.ndarray) -> Ray | None:
        """The conjugate along minus the gradient over alpha, unless the penalty is a gauge."""
        return None


class Descent(NamedTuple):
    z: np.ndarray
    norm: float
    iterations: int
    reached: bool


def descend(
    problem: Problem,
    state: State,
    lifting: Lifting,
    z: np.ndarray,
    gradient: np.ndarray,
    *,
    target: float,
    iterations: int,
) -> Descent:
    """Iterate from the state's point, given as z, until the relative gap is about `target`."""
    metric, norm = lifting.metric, state.point.norm
    first, at_first = z, gradient
    ahead, at_ahead, momentum, lipschitz = z, gradient, 1.0, 1.0
    for iteration in range(1, iterations + 1):
        shrinkage = lifting.shrinkage(ahead - at_ahead / (lipschitz * metric))
        threshold = _threshold(problem, shrinkage, lipschitz, at_ahead)
        new, new_norm = shrinkage.point(threshold), shrinkage.norm(threshold)
        if problem.radius is not None and new_norm > problem.radius:  # By rounding alone.
            new, new_norm = new * (problem.radius / new_norm), problem.radius
        step = new - ahead
        image, weighted = lifting.product(step), metric * step
        curvature = np.vdot(step, image) / max(np.vdot(step, weighted), TINY)
        if curvature > lipschitz:
            lipschitz = max(RAISE * lipschitz, curvature)
            continue
        # On a sparse support the curvature is well below its bound, so try longer steps.
        lipschitz *= LOWER if curvature < lipschitz / 2 else 1.0

        # The gradient is affine in z, so it is extrapolated along with z, at no product.
        at_new, moved = at_ahead + image, new - z
        momentum, beta = accelerate(momentum, restart=bool(np.vdot(weighted, moved) < 0))
        ahead, at_ahead = new + beta * moved, at_new + beta * (at_new - gradient)
        z, gradient, norm = new, at_new, new_norm

        if iteration % ITERATIONS_A_CHECK == 0:
            # The trapezoid rule is exact for a quadratic.
            value = state.evaluation.value + np.vdot(at_first + gradient, z - first) / 2
            # These are the certificate's main terms. They only say when to take the real one.
            gap = duality_gap(
                problem,
                state.evaluation.loss_sums._replace(value=float(value)),
                omega=norm,
                alignment=float(np.vdot(gradient, z)),
                dual_norm=lifting.dual_norm(gradient),
                conjugate=lifting.conjugate(gradient),
            )
            if gap <= target * abs(value + problem.alpha * norm):
                return Descent(z, norm, iteration, True)
    return Descent(z, norm, iterations, False)


def _threshold(
    problem: Problem, shrinkage: Shrinkage, lipschitz: float, gradient: np.ndarray
) -> float:
    """The t of the proximal step. With a radius, it is the t that projects on the ball."""
    radius = problem.radius
    if radius is None:
        return problem.alpha / lipschitz
    if shrinkage.norm(0.0) <= radius:
        return 0.0
    high = np.abs(gradient).max() / lipschitz + TINY_CURVATURE
    while shrinkage.norm(high) > radius:
        high *= BRACKET_GROWTH
    # The gap is of first order in the miss, so these are about the tightest tolerances allowed.
    return scipy.optimize.brentq(
        lambda t: shrinkage.norm(t) - radius, 0, high, xtol=TINY, rtol=1e-15, disp=False
    )
