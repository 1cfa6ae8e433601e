"""Frank-Wolfe for Omega(W) <= radius, as in section 2.2.1 of Vinyes and Obozinski, "Fast column
generation for atomic norm regularization". The fully corrective variant is column generation.

The ball's vertices are the atoms times the radius, and zero, which holds the unspent weight.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dtrace._linalg import LowRank, as_low_rank, dense, inner
from dtrace._risks import Point
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.papers.atoms import condensed, point_of, support_of
from dtrace.penalties._support import Support

# An iteration is one product and gains little, so certificates are far apart.
ITERATIONS_A_STEP = 50
# A share of the radius that is only the rounding of the weights' sum.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class WolfeState(State):
    """Plain steps may go uphill, so `point` is the best so far, and `support` is where they are."""

    support: Support
    iteration: float


@dataclass(frozen=True)
class FrankWolfe(Solver[WolfeState]):
    variant: Literal["plain", "line-search", "pairwise"]
    # The gap of a Frank-Wolfe method zigzags on its way down.
    patience = 100

    def start(self, problem: Problem, state: State) -> WolfeState:
        support, iteration = support_of(state.point, problem.penalty), 0.0
        if len(support) and self.variant == "plain":
            # A warm start joins the schedule where its steps are as long as a line search's.
            G = state.evaluation.G
            D = _radius(problem) * dense(_steepest(problem, G)) - dense(support.W)
            length = _exact_length(G, D, problem.quadratic.hessian_product(D))
            iteration = 2 / max(length, NEGLIGIBLE) - 2
        return WolfeState(state.point, state.evaluation, support, iteration)

    def step(self, problem: Problem, state: WolfeState, gap: float) -> WolfeState:
        risk, radius, b = problem.quadratic, _radius(problem), state.point.b
        support, W = state.support, dense(state.support.W)
        G = risk.evaluate(Point(W, b)).G
        for iteration in state.iteration + np.arange(ITERATIONS_A_STEP):
            atom = _steepest(problem, G)
            # Weight moves to that atom from all the others, or from the worst one alone.
            if self.variant == "pairwise":
                given, source, weight = _worst(support, G, radius)
            else:
                given, source, weight = support.theta, W, radius
            D = weight * dense(atom) - source
            HD = risk.hessian_product(D)
            length = 2 / (iteration + 2) if self.variant == "plain" else _exact_length(G, D, HD)
            support = replace(support, theta=support.theta - length * given)
            support = (support.plus(atom, length * weight) if atom.width else support).pruned()
            W, G = W + length * D, G + length * HD

        # Pairwise steps need the true atoms, until there are far more than W could ever need.
        if self.variant != "pairwise" or len(support) > 2 * W.size:
            support = condensed(support, problem.penalty)
        point = point_of(support, b, problem.penalty)
        found = risk.evaluate(point)
        if self.variant == "plain" and found.value > state.evaluation.value:
            point, found = state.point, state.evaluation
        counts = {"iterations": state.counts.get("iterations", 0) + ITERATIONS_A_STEP}
        return WolfeState(point, found, support, state.iteration + ITERATIONS_A_STEP, counts=counts)


def _steepest(problem: Problem, G: np.ndarray) -> LowRank:
    """The oracle's atom, or zero if even that leads uphill."""
    atom = as_low_rank(declared(problem.penalty.atoms).best(-G))
    return atom if inner(G, atom) < 0 else LowRank.zeros(atom.shape)


def _worst(support: Support, G: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The away vertex: its share of each weight, its share of W, and its weight."""
    slopes, spare = support.slopes(G), radius - support.theta.sum()
    given = np.zeros(len(support))
    if spare > NEGLIGIBLE * radius and not (slopes > 0).any():
        return given, np.zeros(G.shape), spare
    worst = int(slopes.argmax())
    given[worst] = weight = support.theta[worst]
    return given, weight * dense(support.atom(worst)), weight


def _exact_length(G: np.ndarray, D: np.ndarray, HD: np.ndarray) -> float:
    """The t in [0, 1] that minimises t <G, D> + t^2 <D, H D> / 2."""
    descent, curvature = max(-inner(G, D), 0.0), inner(D, HD)
    return descent / curvature if descent < curvature else float(descent > 0)


def _radius(problem: Problem) -> float:
    assert problem.radius is not None
    return problem.radius
