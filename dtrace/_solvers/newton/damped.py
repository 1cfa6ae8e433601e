"""The damped proximal Newton method, over any model of the curvature.

A model has the risk's exact value and gradient at the present point. Any solver can work on it, so
every penalty gets the same few evaluations of the risk.
"""

import logging
from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from dtrace._linalg import dense
from dtrace._risks import Risk
from dtrace._solvers.base import AnySolver, Problem, Solver, State
from dtrace._solvers.loop import improve

logger = logging.getLogger(__name__)

# A model is solved until its gap is this share of the present one: it is wrong by about as much.
FORCING = 0.1
# However far the optimum is, a model is solved to this gap.
LOOSEST = 0.8
# A step that could be the last leaves the rest of `tol` for the model's own error.
LAST_STEP = 0.3
# A difference of two values is believed if it is this many times their noise.
CLEAR = 100
# After an overflow, the step must shrink by far more than after a mere increase.
OVERFLOW_FACTOR = 8


@dataclass(frozen=True, kw_only=True)
class DampedState(State):
    """The model's curvature is raised by `damping` times itself, in each column or in all.

    The last step began at `gap`, and the last that was taken removed the share `gain` of the
    objective. `rejections` counts those that were not taken.
    """

    damping: Any = 0.0
    gap: float = 1.0
    gain: float = 1.0
    rejections: int = 0


S = TypeVar("S", bound=DampedState)
M = TypeVar("M", bound=Risk)


class DampedNewton(Solver[S], Generic[S, M]):
    """Subclasses give the model. `inner` takes up to `steps` steps on each."""

    def __init__(self, inner: AnySolver, steps: int) -> None:
        self.inner, self.steps = inner, steps

    def step(self, problem: Problem, state: S, gap: float) -> S:
        # 1. Minimise the model plus the penalty.
        state, model = self.model(problem, state, gap)
        modelled = replace(problem, risk=model, tol=_forcing(gap, problem.tol), goal=problem.tol)
        anchor = State(state.point, model.evaluate(state.point))
        solver, steps = self.solver_for(state)
        solved = improve(solver, modelled, anchor, steps, gap)
        counts = Counter(state.counts) + Counter(solved.counts)
        state = replace(state, gap=gap, counts=dict(counts))

        # 2. Evaluate the risk there, and compare its gain with the model's promise.
        trial, before = self.trial(problem, state, model, solved), problem.objective(state)
        if not np.isfinite(gain := _gain(problem, state, trial)):
            return replace(state, damping=OVERFLOW_FACTOR * (1 + state.damping))
        promise = before - problem.objective(anchor) + _gain(problem, anchor, solved)
        rounding = 8 * np.finfo(float).eps * abs(before) + np.finfo(float).tiny
        ratio = float((gain + rounding) / (abs(promise) + rounding))
        logger.debug("A Newton step gained %.2g, which is %.2f of its promise", gain, ratio)

        # 3. Take the step if it gained. If not, damp the next one at least as much.
        damping = self.damping(model, solved, trial, ratio)
        if ratio > 0:
            return replace(trial, damping=damping, gain=abs(gain) / before if before else 0.0)
        damping = np.maximum(damping, state.damping)
        return self.rejected(
            replace(state, damping=damping, rejections=state.rejections + 1), trial
        )

    @abstractmethod
    def model(self, problem: Problem, state: S, gap: float) -> tuple[S, M]:
        """The model around the state's point, and the state with what was found on the way."""

    @abstractmethod
    def trial(self, problem: Problem, state: S, model: M, solved: State) -> S:
        """The state at the model's solution, from one evaluation of the risk."""

    @abstractmethod
    def damping(self, model: M, solved: State, trial: S, ratio: float) -> Any:
        """The next damping, after a step that kept the share `ratio` of its promise."""

    @abstractmethod
    def rejected(self, state: S, trial: S) -> S:
        """The state, with what can be learnt from a trial that is not taken."""

    def solver_for(self, state: S) -> tuple[AnySolver, int]:
        return self.inner, self.steps


def _forcing(gap: float, tol: float) -> float:
    """The gap to which a model is solved."""
    # A gap saturates at 1, so it is its odds that measure how far there is to go.
    wanted = min(FORCING * gap / (1 - gap + FORCING * gap), LOOSEST)
    return wanted if wanted > tol else LAST_STEP * tol


def _gain(problem: Problem, old: State, new: State) -> float:
    """How much lower the objective is at the new state."""
    before = problem.objective(old)
    gain = before - problem.objective(new)
    if not abs(gain) < CLEAR * problem.risk.noise(before):
        return gain
    # The gradients at both ends measure so small a gain better than the values do.
    D, shift = dense(new.point.W) - dense(old.point.W), new.point.b - old.point.b
    G, g = old.evaluation.G + new.evaluation.G, old.evaluation.g + new.evaluation.g
    return problem.alpha * (old.point.norm - new.point.norm) - float(np.vdot(G, D) + g @ shift) / 2
