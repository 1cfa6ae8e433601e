"""Proximal Newton with coordinate descent on each model, as in glmnet and LIBLINEAR.

Anderson extrapolation of the sweeps, after Bertrand and Massias, makes up for correlated features.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dtrace._risks.columns.restricted import Model, Restricted

# A model is solved until its slopes miss by this share of what they did. It is about as wrong.
FORCING = 0.1
# A row that is confidently wrong has next to no curvature, and would ask for a vast step. Damping
# falls with the slopes' relative miss, from the most curvature that a logistic loss has.
DAMPING, MOST_DAMPING = 0.03, 0.25
# Limits that only a problem too ill-conditioned for coordinate descent meets.
NEWTON_STEPS, MOST_SWEEPS = 50, 1_000
# The sweeps that one extrapolation combines, and the ridge that keeps their weights finite.
MEMORY, RIDGE = 5, 1e-10
# The lengths that are tried for an extrapolation, for as long as they gain.
STRIDES = 2.0 ** np.arange(12)
# Armijo's rule, with its customary share, forgiving a few hundred roundings of the objective.
STEP_LENGTHS, SUFFICIENT_DECREASE, VALUE_ROUNDING = 0.5 ** np.arange(40), 1e-4, 1e-13


class BlockNorms(NamedTuple):
    """The sum of `levels` times the norms of z's equal blocks, plus `ridge` |z|^2 / 2.

    A block whose level is 0 is free of the ridge too.
    """

    levels: np.ndarray
    ridge: float

    def lengths(self, coefficients: np.ndarray) -> np.ndarray:
        if len(coefficients) == len(self.levels):
            return np.abs(coefficients)
        blocks = coefficients.reshape(len(self.levels), -1)
        return np.sqrt(np.einsum("ij,ij->i", blocks, blocks))

    def value(self, coefficients: np.ndarray) -> float:
        lengths = self.lengths(coefficients)
        return float(lengths @ (self.levels + self.ridge / 2 * lengths * (self.levels > 0)))


class Accuracy(NamedTuple):
    """How far the slopes miss the penalty's at `first`, and may at `last`. `unit` is alpha."""

    first: float
    last: float
    unit: float


def minimise(
    risk: Restricted,
    penalty: BlockNorms,
    coefficients: np.ndarray,
    b: np.ndarray,
    accuracy: Accuracy,
    counts: Counter[str],
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The coefficients and intercept, and whether they are as accurate as was asked."""
    size, miss, reached = len(coefficients), accuracy.first, False
    z = risk.variable(coefficients, b)
    scores = risk.scores(z)
    value, means = risk.evaluate(scores)
    for _ in range(NEWTON_STEPS):
        # 1. Solve the model.
        damping = min(DAMPING * miss / accuracy.unit, MOST_DAMPING)
        model, target = risk.model(means, damping), z.copy()
        gradient = model.q.copy(order="K")
        miss = risk.sweep(model, tuple(penalty), target, True)
        reached, sweeps = miss <= accuracy.last, 0
        if not reached:
            wanted = max(0 if risk.is_quadratic else FORCING * miss, accuracy.last / 2)
            sweeps = _descend(risk, model, penalty, target, wanted)
        counts.update(newton_steps=1, coordinate_sweeps=1 + sweeps)
        if risk.is_quadratic:
            z, reached = target, sweeps < MOST_SWEEPS
            break

        # 2. Go as far that way as pays.
        change, before = risk.change(target - z), penalty.value(z[:size])
        promise = _inner(gradient, change) + penalty.value(target[:size]) - before
        for length in STEP_LENGTHS:
            moved, ahead = z + length * (target - z), scores + length * change
            with np.errstate(over="ignore", invalid="ignore"):
                new, means = risk.evaluate(ahead)
            rise = new - value + penalty.value(moved[:size]) - before
            if rise <= SUFFICIENT_DECREASE * length * promise + VALUE_ROUNDING * abs(value):
                break
        else:
            break
        z, scores, value = moved, ahead, new
        if reached or sweeps >= MOST_SWEEPS:
            break
    return z[:size], z[size:] + risk.centre_scores(z[:size]), reached


def _descend(
    risk: Restricted, model: Model, penalty: BlockNorms, z: np.ndarray, accuracy: float
) -> int:
    """Sweep z in place, and count the sweeps. Most of them skip the blocks that are zero."""
    iterates, zeros_too = [z.copy()], False
    for sweeps in range(1, MOST_SWEEPS + 1):
        is_near = risk.sweep(model, tuple(penalty), z, zeros_too) <= accuracy
        if is_near and zeros_too:
            return sweeps
        iterates.append(z.copy())
        zeros_too = is_near
        if len(iterates) > MEMORY:
            _extrapolate(risk, model, penalty, z, np.array(iterates))
            iterates, zeros_too = [z.copy()], is_near or sweeps % (2 * MEMORY) == 0
    return MOST_SWEEPS


def _extrapolate(
    risk: Restricted, model: Model, penalty: BlockNorms, z: np.ndarray, iterates: np.ndarray
) -> None:
    """Move z downhill on the line through the combination of iterates whose moves cancel best."""
    size = len(z) - risk.width
    moves = np.diff(iterates[:, :size], axis=0) * np.sqrt(model.curvatures.ravel())
    products = moves @ moves.T
    if not 0 < (scale := products.trace()) < np.inf:
        return
    weights = np.linalg.solve(products / scale + RIDGE * np.eye(MEMORY), np.ones(MEMORY))
    step = weights / weights.sum() @ (iterates[1:] - z)
    # A block that is zero stays so, and one that would pass through zero stops there.
    blocks, steps = (each[:size].reshape(len(penalty.levels), -1) for each in (z, step))
    stopped = np.einsum("ij,ij->i", blocks, blocks + steps) <= 0
    steps[stopped] = -blocks[stopped]

    change = risk.change(step)
    image = risk.image(model, change)
    slope, curvature = _inner(model.q, change), _inner(image, change)

    def height(length: float) -> float:
        quadratic = length * (slope + length * curvature / 2)
        return quadratic + penalty.value(z[:size] + length * step[:size])

    # Sweeps drift evenly between features that are nearly the same. The combination then points
    # back along the drift, or not far enough.
    length, lowest = 0.0, height(0.0)
    for trial in (1 if height(1.0) < lowest else -1) * STRIDES:
        if not (found := height(trial)) < lowest:
            break
        length, lowest = float(trial), found
    z += length * step
    model.q[:] += length * image


def _inner(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("ij,ij->", a, b, dtype=float))
