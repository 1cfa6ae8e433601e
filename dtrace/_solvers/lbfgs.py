"""A few steps of preconditioned L-BFGS.

SciPy's takes no preconditioner, and its line search gives up once values differ by less than their
rounding, which in float32 is long before the gradient is small enough for a certificate.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
# Pairs are kept up to this size, beyond which sweeping them costs more than they save.
MEMORY_BYTES, FEWEST_PAIRS, MOST_PAIRS = 2**26, 3, 30


def lbfgs(
    objective: Objective,
    x: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    *,
    evaluations: int,
    noise: Callable[[float], float],
    reduction: float = 0.0,
) -> tuple[np.ndarray, float]:
    """The last point and its value. Stops early once the gradient has shrunk by `reduction`."""
    value, gradient = objective(x)
    pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(
        maxlen=int(np.clip(MEMORY_BYTES // (2 * max(x.nbytes, 1)), FEWEST_PAIRS, MOST_PAIRS))
    )
    scale, length, target, direction = 1.0, 1.0, None, None
    for _ in range(evaluations - 1):
        if direction is None:
            direction, length = _direction(gradient, pairs, precondition, scale), 1.0
            slope = float(gradient @ direction)
            target = -slope * reduction**2 if target is None else target
            if not -slope > target:
                break

        trial = x + length * direction
        new_value, new_gradient = objective(trial)
        new_slope = float(new_gradient @ direction)
        # Within the noise, the slopes at both ends say more about the decrease than the values.
        change = new_value - value
        if abs(change) <= noise(value):
            change = length * (slope + new_slope) / 2
        if not change <= 1e-4 * length * slope:
            parabola = -slope * length / (2 * (change - slope * length))
            length *= float(np.clip(parabola, 0.05, 0.5)) if np.isfinite(parabola) else 0.05
            continue

        step, difference = trial - x, new_gradient - gradient
        if (curvature := length * (new_slope - slope)) > -1e-8 * length * slope:
            pairs.append((step, difference, curvature))
            scale = curvature / float(difference @ precondition(difference))
        else:
            scale *= 2
        x, value, gradient, direction = trial, new_value, new_gradient, None
    return x, value


def _direction(
    gradient: np.ndarray,
    pairs: deque[tuple[np.ndarray, np.ndarray, float]],
    precondition: Callable[[np.ndarray], np.ndarray],
    scale: float,
) -> np.ndarray:
    """The two-loop recursion."""
    direction, weights = -gradient, []
    for step, difference, curvature in reversed(pairs):
        weights.append(step @ direction / curvature)
        direction -= weights[-1] * difference
    direction = scale * precondition(direction)
    for (step, difference, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - difference @ direction / curvature) * step
    return direction
