"""A few steps of preconditioned L-BFGS.

SciPy's takes no preconditioner, and its line search gives up once values differ by less than their
rounding, which in float32 is long before the gradient is small enough for a certificate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
# Pairs are kept up to this size, beyond which sweeping them costs more than they save.
MEMORY_BYTES, FEWEST_PAIRS, MOST_PAIRS = 2**26, 3, 30
# A single step may gain little by chance.
FEWEST_GAINS = 2
# A model is wrong by a few hundredths of a step's gain, so L-BFGS need not go beyond that. Nor is
# its gradient ever right to this share of the first.
STAGNATION, REDUCTION = 0.03, 0.005
# It goes on for as long as a pass would take, within these limits.
FEWEST_STEPS = 8, 40
# Beyond this, a fresh sketch and preconditioner are worth more than its pairs.
MOST_EVALUATIONS = 120


def limits_on_model(gradients_a_pass: float) -> dict[str, Any]:
    """When `lbfgs` stops on a model that a pass would renew."""
    limits = {"evaluations": MOST_EVALUATIONS, "stagnation": STAGNATION, "reduction": REDUCTION}
    return limits | {"fewest": int(np.clip(gradients_a_pass, *FEWEST_STEPS))}


def lbfgs(
    objective: Objective,
    x: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    *,
    evaluations: int,
    noise: Callable[[float], float],
    reduction: float = 0.0,
    stagnation: float = 0.0,
    fewest: int = 0,
    ceiling: float = np.inf,
) -> tuple[np.ndarray, float]:
    """The last point and its value, for an objective that is never negative.

    It stops early once the gradient has shrunk by `reduction` since the value came below `ceiling`,
    or once the last third of the steps made less than the share `stagnation` of the gain since.
    That test waits for the `fewest` steps: stiff directions gain at once, and the rest only later.
    """
    value, gradient = objective(x)
    preconditioned = precondition(gradient)
    room = np.clip(MEMORY_BYTES // (2 * max(x.nbytes, 1)), FEWEST_PAIRS, MOST_PAIRS)
    pairs = _Pairs(min(int(room), evaluations), x)
    length, target, direction, moved, retried = 1.0, None, None, False, False
    gains: list[float] = []
    for remaining in reversed(range(evaluations - 1)):
        if direction is None:
            direction, length = pairs.direction(preconditioned), 1.0
            slope = float(gradient @ direction)
            if target is None and value <= ceiling:
                target = -slope * reduction**2
            if not -slope > (target or 0):
                break
            if 0 < value < -slope:  # No step can gain more than the whole objective.
                length = float(value / -slope)

        trial = x + length * direction
        new_value, new_gradient = objective(trial)
        new_slope = float(new_gradient @ direction)
        # Within the noise, the slopes at both ends say more about the decrease than the values.
        change, by_slopes = new_value - value, length * (slope + new_slope) / 2
        if abs(change) <= noise(value):
            change = by_slopes
        better = change <= 1e-4 * length * slope
        # A step too long still tells the curvature, if the objective was like a parabola along it.
        informative = not retried and abs(change - by_slopes) < 0.3 * (change - length * slope)
        if not (better or informative):
            parabola = -slope * length / (2 * (change - slope * length))
            length *= float(np.clip(parabola, 0.05, 0.5)) if np.isfinite(parabola) else 0.05
            continue
        if better and value + change <= ceiling:
            gains.append(min(-change, ceiling - value - change) if value > ceiling else -change)
        recent = sum(gains[-max(len(gains) // 3, FEWEST_GAINS) :])
        if not remaining or (len(gains) >= fewest and recent < stagnation * sum(gains)):
            return (trial, new_value) if better else (x, value)

        new_preconditioned = precondition(new_gradient)
        is_curved = new_slope - slope > -1e-8 * slope
        if not is_curved:
            pairs.scale *= 2
        pair = (length * direction, new_preconditioned - preconditioned) if is_curved else None
        pairs.update(pair, gradient, new_gradient, moved=better)
        direction, retried = None, not better
        if better:
            x, value, gradient, preconditioned, moved = (
                trial,
                new_value,
                new_gradient,
                new_preconditioned,
                True,
            )
        elif not moved:
            target = None  # It was set by a direction of the wrong size.
    return x, value


class _Pairs:
    """The inverse Hessian from steps S, changes of the gradient Y, and the preconditioner M.

    It is in compact form, by tables of inner products. Keeping M Y in place of Y means that M is
    applied once an iteration. Keeping the products of S and M Y with the gradient means that those
    with its change need no sweep of their own.
    """

    def __init__(self, room: int, like: np.ndarray) -> None:
        self.scale = 1.0
        self._S, self._MY = self._both = np.empty((2, room, len(like)), like.dtype)
        self._SY, self._YMY = np.zeros((2, room, room))
        self._with_gradient = np.zeros((2, room))
        self._added = 0

    def update(
        self,
        pair: tuple[np.ndarray, np.ndarray] | None,
        gradient: np.ndarray,
        new_gradient: np.ndarray,
        *,
        moved: bool,
    ) -> None:
        """Take in a trial's step and M Y, if any. If it `moved`, its gradient is now the one."""
        new = None
        if pair is not None:
            change = new_gradient - gradient
            curvature, stiffness = (float(each @ change) for each in pair)
            if curvature > 0 and stiffness > 0:
                new, self._added = self._added % len(self._S), self._added + 1
                self._S[new], self._MY[new] = pair
                self.scale = curvature / stiffness
        held = slice(self._added)
        found = np.array([each[held] @ new_gradient for each in self._both], float)
        if new is not None:
            SY, YMY = found - self._with_gradient[:, held]
            SY[new], YMY[new] = curvature, stiffness
            self._SY[held, new] = SY
            self._YMY[held, new] = self._YMY[new, held] = YMY
        if moved:
            self._with_gradient[:, held] = found
        elif new is not None:
            self._with_gradient[:, new] = self._both[:, new] @ gradient

    def direction(self, preconditioned: np.ndarray) -> np.ndarray:
        """Minus the inverse Hessian times the gradient. `preconditioned` is M gradient."""
        if not self._added:
            return -self.scale * preconditioned
        S, MY = self._both[:, : self._added]
        by_age = np.arange(self._added - len(S), self._added) % len(self._S)
        SY, YMY = (table[by_age][:, by_age] for table in (self._SY, self._YMY))
        with_S, with_MY = self._with_gradient[:, by_age]
        first = dtrsv(SY, with_S)
        left = SY.diagonal() * first + self.scale * (YMY @ first - with_MY)
        second, by_row = dtrsv(SY, left, trans=1), np.argsort(by_age)
        first, second = (each[by_row].astype(S.dtype) for each in (first, second))
        return self.scale * (first @ MY - preconditioned) - second @ S
