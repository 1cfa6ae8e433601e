"""Two alternating direction methods of multipliers for the sparse trace norm.

Chen and Ye, "Sparse trace norm regularization", appendix E. Their multipliers, divided by alpha,
are the dual pair that certifies the result. The paper fixes the weights rho of the constraints.
Here each follows the size of its multiplier over the size of W, which needs no tuning.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import Covariance, dense, inner
from dtrace._risks import Evaluation, Point, QuadraticRisk, Risk
from dtrace._solvers.base import Problem, Solver, State
from dtrace._solvers.conjugate import conjugate_gradients
from dtrace._solvers.prox import ProximalGradient
from dtrace.penalties import L1
from dtrace.penalties._sparse_trace import DualPair, SparseTrace, clip_spectrum, split

ITERATIONS_A_CERTIFICATE = 10
RELAXATION = 1.6
# rho over |multiplier| / |W|. Theory suggests 1; where W has low rank, more is much faster.
STIFFNESS = 4.0


@dataclass(frozen=True)
class Copies:
    """The copies of W that carry the trace norm and the l1 norm, and their multipliers."""

    low_rank: np.ndarray
    sparse: np.ndarray
    pair: DualPair


@dataclass(frozen=True)
class ADMMState(State):
    """The point is the sparse copy, with the multipliers as its parts. rho is in units of alpha."""

    low_rank: np.ndarray
    rho: tuple[float, float]


class _ADMM(Solver[ADMMState]):
    patience = 50

    @abstractmethod
    def iterate(self, problem: Problem, copies: Copies, rho_L: float, rho_S: float) -> Copies: ...

    def start(self, problem: Problem, state: State) -> ADMMState:
        assert isinstance(problem.risk, QuadraticRisk)
        W = dense(state.point.W)
        rho = (float(problem.risk.hessian_diagonal.mean()) or 1.0) / problem.alpha
        balanced = _balance(W, DualPair.of(state.point.parts, W.shape), (rho, rho), np.inf)
        return ADMMState(state.point, state.evaluation, W, balanced)

    def step(self, problem: Problem, state: ADMMState, gap: float) -> ADMMState:
        pair = DualPair.of(state.point.parts, problem.risk.shape)
        copies = Copies(state.low_rank, dense(state.point.W), pair)
        for _ in range(ITERATIONS_A_CERTIFICATE):
            copies = self.iterate(problem, copies, *state.rho)
        W = copies.sparse
        point = Point(W, state.point.b, problem.penalty.value(W), copies.pair)
        rho = _balance(W, copies.pair, state.rho, 3.0)
        return ADMMState(point, problem.risk.evaluate(point), copies.low_rank, rho)


class OneCopyADMM(_ADMM):
    """The paper's ADMM1: a lasso problem, solved by accelerated gradient, and then one SVD."""

    def iterate(self, problem: Problem, copies: Copies, rho_L: float, rho_S: float) -> Copies:
        risk, alpha, penalty = problem.risk, problem.alpha, problem.penalty
        assert isinstance(penalty, SparseTrace)
        tethered = _Tethered(risk, copies.low_rank - copies.pair.L / rho_L, alpha * rho_L)
        lasso = Problem(tethered, L1(), alpha * penalty.l1_weight, problem.tol)
        point, solver = Point(copies.sparse, np.zeros(risk.shape[1])), ProximalGradient()
        solved = solver.step(lasso, solver.start(lasso, State(point, tethered.evaluate(point))), 1)

        W = dense(solved.point.W)
        L, low_rank = split(copies.pair.L + rho_L * W, clip_spectrum, rho_L)
        S = penalty._clip_entries(-solved.evaluation.G / alpha)
        return Copies(low_rank, W, DualPair(L, S))


class TwoCopyADMM(_ADMM):
    """The paper's ADMM2, over-relaxed: a linear system, then one SVD and one soft threshold."""

    def iterate(self, problem: Problem, copies: Copies, rho_L: float, rho_S: float) -> Copies:
        risk, alpha, penalty = problem.risk, problem.alpha, problem.penalty
        assert isinstance(risk, QuadraticRisk) and isinstance(penalty, SparseTrace)
        A, B, L, S = copies.low_rank, copies.sparse, copies.pair.L, copies.pair.S
        # The system is solved for the step from the copies' mean, which vanishes at the optimum.
        W, shift = (rho_L * A + rho_S * B) / (rho_L + rho_S), alpha * (rho_L + rho_S)
        found = risk.evaluate(Point(W, np.zeros(risk.shape[1])))
        # For the squared loss this preconditioner is the exact inverse.
        W -= conjugate_gradients(
            lambda D: risk.hessian_product(D) + shift * D,
            lambda D: risk.covariance.solve(D, found.curvature, shift),
            found.G + alpha * (L + S),
            accuracy=0.02,
            steps=30,
        )
        L, A = split(L + rho_L * (A + RELAXATION * (W - A)), clip_spectrum, rho_L)
        S, B = split(S + rho_S * (B + RELAXATION * (W - B)), penalty._clip_entries, rho_S)
        return Copies(A, B, DualPair(L, S))


class _Tethered(Risk):
    """A risk plus stiffness * |W - anchor|^2 / 2."""

    def __init__(self, risk: Risk, anchor: np.ndarray, stiffness: float) -> None:
        self.shape, self._risk, self._anchor, self._stiffness = risk.shape, risk, anchor, stiffness

    @property
    def covariance(self) -> Covariance:
        return self._risk.covariance

    def evaluate(self, point: Point) -> Evaluation:
        found, D = self._risk.evaluate(point), dense(point.W) - self._anchor
        return replace(
            found,
            value=found.value + self._stiffness * inner(D, D) / 2,
            G=found.G + self._stiffness * D,
            # The first step length is worked out from this.
            curvature=found.curvature + self._stiffness / (self.covariance.largest or 1.0),
        )

    def noise(self, value: float) -> float:
        return self._risk.noise(value)


def _balance(
    W: np.ndarray, pair: DualPair, rho: tuple[float, float], limit: float
) -> tuple[float, float]:
    """Each rho in proportion to |multiplier| / |W|, changed by at most the factor `limit`."""
    size = np.linalg.norm(W) / STIFFNESS

    def follow(multiplier: np.ndarray, old: float) -> float:
        if not (size and multiplier.any()):
            return old
        return float(np.clip(np.linalg.norm(multiplier) / size, old / limit, old * limit))

    return follow(pair.L, rho[0]), follow(pair.S, rho[1])
