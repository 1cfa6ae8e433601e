"""Rank-one descent with many atoms a step, and a correction that lets the atoms move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtrace._linalg import LowRank, leading_pairs, spectral_norm, svd
from dtrace._risks import Point
from dtrace._solvers.base import Problem, Solver, State
from dtrace._solvers.certificate import duality_gap
from dtrace._solvers.factored.factors import Factors
from dtrace._solvers.numerics.lbfgs import lbfgs, limits_on_model
from dtrace._solvers.papers.atoms import curvatures

# A wide model's new atoms may take this much memory at once.
NEW_ATOM_BYTES = 2**25
# Factors this large are corrected in the data's own precision, down to this gap.
LARGE_FACTORS, FAR = 50_000, 0.05
# An atom this much lighter than the heaviest is rounding, and its root would only stiffen L-BFGS.
NEGLIGIBLE = 1e-9
# A correction aims at this share of `tol`, and is lengthened by at most this factor.
AIM, MOST_LENGTHENING = 0.4, 4
# A step that did harm overshot by far, so the next changes the support this many times less.
RETREAT = 8
# The core is looked at once the gap's square is this near the goal, and is corrected alone once the
# rest of the error leaves this share of the goal.
NEAR, CORE_SHARE = 10, 0.6


@dataclass(frozen=True)
class BlockState(State):
    """`step_size` scales the changes of support, and falls when they did harm.

    `correction_factor` lengthens the corrections, and rises when one failed to halve the `gap`.
    """

    step_size: float = 1.0
    correction_factor: int = 1
    gap: float = np.inf


@dataclass(frozen=True)
class BlockR1D(Solver[BlockState]):
    """A step may double the rank, or raise it by `new_atoms`.

    `corrections` is the number of restricted evaluations between two full gradients. Without it,
    the risk is a model, on which a correction goes on for as long as it gains.
    """

    new_atoms: int = 32
    corrections: int | None = 12

    def start(self, problem: Problem, state: State) -> BlockState:
        return BlockState(state.point, state.evaluation)

    def step(self, problem: Problem, state: BlockState, gap: float) -> BlockState:
        risk, alpha, found = problem.risk, problem.alpha, state.evaluation
        U, theta, V = svd(state.point.W)

        slopes = alpha + np.einsum("ij,ij->j", U, found.G @ V)
        stop = limits_on_model(risk.gradients_a_pass)
        if self.corrections is None and _only_the_core_is_off(problem, state, U, V, gap):
            A, B = U * np.sqrt(theta), V * np.sqrt(theta)
            factors = Factors(problem, A, B, slopes, found, risk.dtype, core_only=True)
            stop |= {"stagnation": 0.0, "reduction": AIM * problem.tol / gap}
            return _corrected(problem, replace(state, gap=gap), factors, stop)

        # 1. Drop the atoms that a Newton step in their own weight would take to zero.
        kept = theta * curvatures(problem, U, V, found) > state.step_size * slopes
        kept &= theta > NEGLIGIBLE * theta.max(initial=0)
        U, theta, V = U[:, kept], theta[kept], V[:, kept]

        # 2. Add every new singular pair of -G above alpha, at half its Newton step. Together they
        #    may not promise to gain more than the whole loss, or a logistic one would overshoot.
        room = max(NEW_ATOM_BYTES // (8 * sum(risk.shape)), 4)
        most = min(max(self.new_atoms, len(theta)), room)
        left, values, right = leading_pairs(found.G, most, U, V)
        new = values > alpha
        left, values, right = -left[:, new], values[new], right[:, new]
        weights = state.step_size / 2 * (values - alpha) / curvatures(problem, left, right, found)
        if 0 < found.value < (promised := weights @ (values - alpha)):
            weights *= found.value / promised
        roots = np.sqrt(np.concatenate([theta, weights]))
        A, B = np.hstack([U, left]) * roots, np.hstack([V, right]) * roots
        del U, left

        # 3. Correct on this support, letting the atoms move: briefly while it grows as fast as it
        #    may, and at length once it has settled.
        growing, settled = len(values) == most >= self.new_atoms, kept.all() and not len(values)
        factor = state.correction_factor
        if settled and gap > state.gap / 2:
            factor = min(2 * factor, MOST_LENGTHENING)
        if self.corrections is not None:
            length = 0.5 if growing else 3 * factor if settled else 1
            reduction = AIM * problem.tol * (1 - gap) / gap / factor**2
            stop = {"evaluations": int(self.corrections * length), "reduction": reduction}
        rough = self.corrections is None or (gap > FAR and A.size + B.size >= LARGE_FACTORS)
        slopes = np.concatenate([slopes[kept], alpha - values])
        factors = Factors(problem, A, B, slopes, found, risk.dtype if rough else np.float64)
        del A
        return _corrected(problem, replace(state, correction_factor=factor, gap=gap), factors, stop)


def _corrected(
    problem: Problem, state: BlockState, factors: Factors, stop: dict[str, Any]
) -> BlockState:
    """Descend on the factors, return to orthonormal atoms, and take the full gradient there."""
    risk, before = problem.risk, problem.objective(state)
    ceiling, start = before + risk.noise(before), factors.start(state.point.b)
    x, value = lbfgs(
        factors.objective, start, factors.precondition, noise=risk.noise, ceiling=ceiling, **stop
    )
    if not value <= ceiling:
        return replace(state, step_size=state.step_size / RETREAT)
    A, B, b = factors.unpack(x.astype(float, copy=False))
    U, theta, V = svd(LowRank(A, B))
    point = Point(LowRank(U * theta, V), b.copy(), float(theta.sum()))
    step_size = min(2 * state.step_size, 1.0)
    return replace(state, point=point, evaluation=risk.evaluate(point), step_size=step_size)


def _only_the_core_is_off(
    problem: Problem, state: State, U: np.ndarray, V: np.ndarray, gap: float
) -> bool:
    """Whether the fit would be certified if U'G V were -alpha I, as it is at the optimum.

    The gap is of first order in the symmetric part of that small matrix, and of second order in
    the rest of the error. So it lags far behind the objective, and steps in the core alone, which
    are quick and which a sketch models well, close it.
    """
    found, alpha, goal = state.evaluation, problem.alpha, problem.goal or problem.tol
    if not U.shape[1] or gap**2 > NEAR * goal:
        return False
    core, omega = U.T @ found.G @ V + alpha * np.eye(U.shape[1]), state.point.norm
    rest = duality_gap(
        problem,
        found.loss_sums._replace(value=found.value),
        omega=omega,
        alignment=-alpha * omega,
        dual_norm=spectral_norm(found.G - U @ ((core + core.T) / 2 @ V.T)),
    )
    return rest < CORE_SHARE * goal * problem.objective(state)
