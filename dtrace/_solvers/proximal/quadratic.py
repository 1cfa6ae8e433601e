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
from dtrace._solvers.numerics.momentum import accelerate
from dtrace.penalties._capabilities import Ray

ITERATIONS_A_CHECK = 5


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
        curvature = np.vdot(step, image) / max(np.vdot(step, weighted), 1e-300)
        if curvature > lipschitz:
            lipschitz = max(1.5 * lipschitz, curvature)
            continue
        # On a sparse support the curvature is well below its bound, so try longer steps.
        lipschitz *= 0.95 if curvature < lipschitz / 2 else 1.0

        at_new, moved = at_ahead + image, new - z
        momentum, push = accelerate(momentum, restart=bool(np.vdot(weighted, moved) < 0))
        ahead, at_ahead = new + push * moved, at_new + push * (at_new - gradient)
        z, gradient, norm = new, at_new, new_norm

        if iteration % ITERATIONS_A_CHECK == 0:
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
    high = np.abs(gradient).max() / lipschitz + 1e-100
    while shrinkage.norm(high) > radius:
        high *= 8
    return scipy.optimize.brentq(
        lambda t: shrinkage.norm(t) - radius, 0, high, xtol=1e-300, rtol=1e-15, disp=False
    )
