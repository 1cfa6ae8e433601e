"""What the Newton loops share: how far to solve a model, and what its solution gained."""

from typing import Any

import numpy as np

from dtrace._linalg import dense
from dtrace._risks import Risk
from dtrace._solvers.base import Problem, State

# A model is solved until its gap is this share of the present one: it is wrong by about as much.
ACCURACY = 0.1
# However far the optimum is, a model is solved to this gap.
LOOSEST = 0.8
# A step that could be the last leaves the rest of `tol` for the model's own error.
LAST_STEP = 0.3
# A model is wrong by a few hundredths of a step's gain, so L-BFGS need not go beyond that. Nor is
# its gradient ever right to this share of the first.
STAGNATION, REDUCTION = 0.03, 0.005
# It goes on for as long as a pass would take, within these limits.
FEWEST_STEPS = 8, 40
# Beyond this, a fresh sketch and preconditioner are worth more than its pairs.
MOST_EVALUATIONS = 120
# A difference of two values is believed if it is this many times their noise.
CLEAR = 100
# The alphas of a path that share each pass. More would start too far from their solutions.
SHARED_ALPHAS = 6


def model_tolerance(gap: float, tol: float) -> float:
    """The gap to which a model is solved."""
    # A gap saturates at 1, so it is its odds that measure how far there is to go.
    wanted = min(ACCURACY * gap / (1 - gap + ACCURACY * gap), LOOSEST)
    return wanted if wanted > tol else LAST_STEP * tol


def inner_limits(risk: Risk) -> dict[str, Any]:
    """When L-BFGS stops on a model."""
    fewest = int(np.clip(risk.gradients_a_pass, *FEWEST_STEPS))
    limits = {"evaluations": MOST_EVALUATIONS, "stagnation": STAGNATION, "reduction": REDUCTION}
    return limits | {"fewest": fewest}


def measured_gain(problem: Problem, old: State, new: State) -> float:
    """How much lower the objective is at the new state."""
    before = problem.objective(old)
    gain = before - problem.objective(new)
    if not abs(gain) < CLEAR * problem.risk.noise(before):
        return gain
    # The gradients at both ends measure so small a gain better than the values do.
    D, shift = dense(new.point.W) - dense(old.point.W), new.point.b - old.point.b
    G, g = old.evaluation.G + new.evaluation.G, old.evaluation.g + new.evaluation.g
    return problem.alpha * (old.point.norm - new.point.norm) - float(np.vdot(G, D) + g @ shift) / 2


def agreement(gain: float, promised: float, objective: float) -> float:
    """The share of its promise that a model kept. It is 1 where both are lost in rounding."""
    rounding = 8 * np.finfo(float).eps * abs(objective) + np.finfo(float).tiny
    return float((gain + rounding) / (abs(promised) + rounding))
