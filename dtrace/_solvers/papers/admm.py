"""Two alternating direction methods of multipliers for the sparse trace norm.

Chen and Ye, "Sparse trace norm regularization", appendix E. Their multipliers, divided by alpha,
are the dual pair that certifies the result. The paper fixes the weights rho of the constraints.
Here each follows the size of its multiplier over the size of W, which needs no tuning.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dtrace._linalg import Covariance, DiagonalCovariance, SpectralCovariance, dense, inner
from dtrace._risks import Evaluation, Point, QuadraticRisk, Risk
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.conjugate_gradients import Map, conjugate_gradients
from dtrace._solvers.proximal.prox import ProximalGradient
from dtrace.penalties import L1
from dtrace.penalties._inspection import capabilities_of
from dtrace.penalties._sum_of_norms import DualPair, clip_spectrum, split

# A certificate takes a few SVDs, and an iteration one.
ITERATIONS_A_CERTIFICATE = 10
# Over-relaxation converges below 2, and is usually quickest between 1.5 and 1.8.
RELAXATION = 1.6
# rho over |multiplier| / |W|. Theory suggests 1; where W has low rank, more is much faster.
RHO_FACTOR = 4.0
# The most that rho changes between certificates. ADMM converges only if rho settles.
RHO_CHANGE = 3.0
# Features within this factor of the typical scale share one rho, which spares a factorisation.
EVEN_SCALES = 4.0
# Beyond this side, an eigendecomposition at each certificate costs more than the products it saves.
FACTORISED_SIDE = 512
# The system's right side tends to zero, so a fixed share of it is an ever smaller error.
CG_ACCURACY, CG_STEPS = 0.02, 30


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
    def iterate(self, problem: Problem, copies: Copies, rho_L: float, rho_S: float) -> Copies:
        """The copies after the iterations between two certificates."""

    def start(self, problem: Problem, state: State) -> ADMMState:
        W = dense(state.point.W)
        rho = (float(problem.quadratic.hessian_diagonal.mean()) or 1.0) / problem.alpha
        balanced = _balance(W, DualPair.of(state.point.parts, W.shape), (rho, rho), np.inf)
        return ADMMState(state.point, state.evaluation, W, balanced)

    def step(self, problem: Problem, state: ADMMState, gap: float) -> ADMMState:
        pair = DualPair.of(state.point.parts, problem.risk.shape)
        copies = Copies(state.low_rank, dense(state.point.W), pair)
        copies = self.iterate(problem, copies, *state.rho)
        W = copies.sparse
        point = Point(W, state.point.b, problem.omega(W), copies.pair)
        rho = _balance(W, copies.pair, state.rho, RHO_CHANGE)
        return ADMMState(point, problem.risk.evaluate(point), copies.low_rank, rho)


class OneCopyADMM(_ADMM):
    """The paper's ADMM1: ten steps of accelerated gradient on a lasso problem, then one SVD."""

    def iterate(self, problem: Problem, copies: Copies, rho_L: float, rho_S: float) -> Copies:
        risk, alpha, penalty = problem.risk, problem.alpha, declared(problem.penalty.sum_of_norms)
        A, L, solver = copies.low_rank, copies.pair.L, ProximalGradient()
        point = Point(copies.sparse, np.zeros(risk.shape[1]))
        for _ in range(ITERATIONS_A_CERTIFICATE):
            augmented = _Augmented(risk, A - L / rho_L, alpha * rho_L)
            lasso = Problem(
                augmented, capabilities_of(L1()), alpha * penalty.l1_weight, problem.tol
            )
            start = solver.start(lasso, State(point, augmented.evaluate(point)))
            solved = solver.step(lasso, start, gap=1.0)
            point = solved.point
            L, A = split(L + rho_L * dense(point.W), clip_spectrum, rho_L)
        S = penalty.clip_entries(-solved.evaluation.G / alpha)
        return Copies(A, dense(point.W), DualPair(L, S))


class TwoCopyADMM(_ADMM):
    """The paper's ADMM2, over-relaxed: a linear system, then one SVD and one soft threshold.

    With the copies A and B and their multipliers L and S, W minimises
    phi(W) / alpha + <L + S, W> + (rho_L |W - A|^2 + rho_S |W - B|^2) / 2.
    """

    def iterate(self, problem: Problem, copies: Copies, rho_L: float, rho_S: float) -> Copies:
        risk, alpha = problem.quadratic, problem.alpha
        penalty = declared(problem.penalty.sum_of_norms)
        A, B, L, S = copies.low_rank, copies.sparse, copies.pair.L, copies.pair.S
        rhos = rho_S * _row_factors(risk, B)
        shift = alpha * (rho_L + rhos)
        precondition = _preconditioner(risk, shift)
        for _ in range(ITERATIONS_A_CERTIFICATE):
            # The system is solved for the step from the copies' mean, which tends to zero.
            W = (rho_L * A + rhos * B) / (rho_L + rhos)
            gradient = risk.evaluate(Point(W, np.zeros(risk.shape[1]))).G + alpha * (L + S)
            W -= conjugate_gradients(
                lambda D: risk.hessian_product(D) + shift * D,
                precondition,
                gradient,
                accuracy=CG_ACCURACY,
                steps=CG_STEPS,
            )
            L, A = split(L + rho_L * (A + RELAXATION * (W - A)), clip_spectrum, rho_L)
            S, B = split(S + rhos * (B + RELAXATION * (W - B)), penalty.clip_entries, rhos)
        return Copies(A, B, DualPair(L, S))


class _Augmented(Risk):
    """The smooth part of the augmented Lagrangian: a risk plus rho * |W - anchor|^2 / 2."""

    def __init__(self, risk: Risk, anchor: np.ndarray, rho: float) -> None:
        self.shape, self._risk, self._anchor, self._rho = risk.shape, risk, anchor, rho

    @property
    def covariance(self) -> Covariance:
        return self._risk.covariance

    def evaluate(self, point: Point) -> Evaluation:
        found, D = self._risk.evaluate(point), dense(point.W) - self._anchor
        return replace(
            found,
            value=found.value + self._rho * inner(D, D) / 2,
            G=found.G + self._rho * D,
            # The first step length is worked out from this.
            curvature=found.curvature + self._rho / (self.covariance.largest or 1.0),
        )

    def noise(self, value: float) -> float:
        return self._risk.noise(value)


def _balance(
    W: np.ndarray, pair: DualPair, rho: tuple[float, float], limit: float
) -> tuple[float, float]:
    """Each rho in proportion to |multiplier| / |W|, changed by at most the factor `limit`."""
    size = np.linalg.norm(W) / RHO_FACTOR

    def follow(multiplier: np.ndarray, old: float) -> float:
        if not (size and multiplier.any()):
            return old
        return float(np.clip(np.linalg.norm(multiplier) / size, old / limit, old * limit))

    return follow(pair.L, rho[0]), follow(pair.S, rho[1])


def _row_factors(risk: QuadraticRisk, W: np.ndarray) -> np.ndarray:
    """A factor on each row's rho. Features on a large scale have small weights, and need more."""
    scales = np.sqrt(np.maximum(risk.covariance.diagonal, 0))[:, None]
    scaled = np.linalg.norm(scales * W)
    typical = scaled / np.linalg.norm(W) if scaled else np.inf
    return np.maximum(scales / (EVEN_SCALES * typical), 1)


def _preconditioner(risk: QuadraticRisk, shift: np.ndarray) -> Map:
    """The inverse of H's Kronecker part plus one shift a row: on a Gram matrix, of all of H."""
    hessian, (d, K), scale = risk.hessian, risk.shape, shift**-0.5
    C, level = risk.covariance, float(shift.min())
    if np.ptp(shift) == 0:
        scale = np.ones_like(shift)
    elif isinstance(hessian.covariance, np.ndarray):
        C, level = SpectralCovariance.of(hessian.covariance * scale * scale.T), 1.0
    elif d <= FACTORISED_SIDE:
        C, level = SpectralCovariance.of(C.rows(np.arange(d)) * scale * scale.T), 1.0
    else:
        C, level = DiagonalCovariance(C.diagonal / shift[:, 0]), 1.0

    if hessian.mix is None or K > FACTORISED_SIDE:
        return lambda D: scale * C.solve(scale * D, hessian.curvature, level)
    # The multinomial loss is flat along a shift of all classes, which its diagonal does not show.
    columns = SpectralCovariance.of(hessian.mix(np.eye(K)))
    V = columns.vectors
    return lambda D: scale * C.solve(scale * D @ V, columns.values, level) @ V.T
