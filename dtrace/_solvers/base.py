"""What a solver is: a rule that takes one state to the next. `loop` runs it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from dtrace._risks import DualPoint, EmpiricalRisk, Evaluation, Point, QuadraticRisk, Risk
from dtrace.penalties._capabilities import Capabilities

T = TypeVar("T")


def declared(capability: T | None) -> T:
    """A capability that the solver's entry in `METHODS` asks for, so that it is there."""
    assert capability is not None, "a solver uses a capability that it does not declare"
    return capability


@dataclass(frozen=True)
class Problem:
    """Minimise phi + alpha Omega or, given a radius, phi with Omega <= radius and alpha = 0.

    A fit that is only to be compared may stop short of `tol`, once a step removes less than the
    share `gain_tol` of the objective.
    """

    risk: Risk
    penalty: Capabilities
    alpha: float
    tol: float
    radius: float | None = None
    gain_tol: float = 0.0
    #: On a model, the tolerance of the fit that it serves.
    goal: float | None = None
    #: Where the features say nothing of y, the objective may be mere rounding. It counts as this.
    floor: float = 0.0

    @property
    def quadratic(self) -> QuadraticRisk:
        """The risk, for a solver that declares that it needs a quadratic one."""
        assert isinstance(self.risk, QuadraticRisk)
        return self.risk

    @property
    def empirical(self) -> EmpiricalRisk:
        """The risk, for a solver that works on the rows."""
        assert isinstance(self.risk, EmpiricalRisk)
        return self.risk

    def omega(self, W: np.ndarray) -> float:
        return declared(self.penalty.value)(W)

    def objective(self, state: "State") -> float:
        return state.evaluation.value + self.alpha * state.point.norm


@dataclass(frozen=True)
class State:
    """A point and the risk there. Solvers subclass it to carry whatever else they remember.

    A state is the checkpoint, so it holds only numbers, arrays, tuples, dicts and dataclasses of
    these, and a step never changes one in place. `counts` are totals to report, such as pivots.
    `dual` is a dual point to certify by, in place of the point's own residuals.
    """

    point: Point
    evaluation: Evaluation
    counts: dict[str, int] = field(default_factory=dict, kw_only=True)
    dual: DualPoint | None = field(default=None, kw_only=True)


S = TypeVar("S", bound=State)


class Solver(ABC, Generic[S]):
    #: How many steps in a row may bring no progress before the solver counts as stalled.
    #: Solvers whose steps are short, or whose gap does not fall steadily, set more.
    patience = 10
    #: Whether the method needs float64 whatever the data's precision.
    needs_double = False

    def guess(self, problem: Problem, null: Point) -> Point:
        """A better first point than W = 0, if one can be had without a pass."""
        return null

    def first(self, problem: Problem, point: Point) -> State:
        """The state at a point that has not been evaluated yet."""
        return State(point, problem.risk.evaluate(point))

    @abstractmethod
    def start(self, problem: Problem, state: State) -> S:
        """This solver's state at a point that may come from another alpha or another solver."""

    @abstractmethod
    def step(self, problem: Problem, state: S, gap: float) -> S:
        """The next state. `gap` is the present relative gap, which exceeds the tolerance."""

    def shares_passes(self, problem: Problem, state: State) -> bool:
        """Whether a step from here is one pass, which other alphas of a path could share."""
        return False


AnySolver = Solver[Any]
