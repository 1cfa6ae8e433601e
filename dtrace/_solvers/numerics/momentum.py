"""Nesterov's momentum, with the adaptive restart of O'Donoghue and Candes."""

import math


def accelerate(momentum: float, *, restart: bool) -> tuple[float, float]:
    """The next t, which starts at 1, and beta, the share of the last move to extrapolate by.

    They are t' = (1 + sqrt(1 + 4 t^2)) / 2 and beta = (t - 1) / t'. Restart when the step from
    the point ahead and the move from the last iterate have a negative inner product, in the
    solver's own metric.
    """
    before = 1.0 if restart else momentum
    after = (1 + math.sqrt(1 + 4 * before**2)) / 2
    return after, (before - 1) / after
