"""L-BFGS on a quadratic risk plus a smooth function of the singular values.

At W = U diag(sigma) V', the penalty lies below the ridge tr(W M W') / 2 plus a constant, where
M = V diag(f'(sigma) / sigma) V', and its gradient is W M. The preconditioner inverts that ridge
plus the Kronecker part of the Hessian, so for ridge on a Gram matrix the first step is exact.
"""

import numpy as np
import scipy.linalg

from dtrace._linalg import dense, svd
from dtrace._risks import Point, QuadraticRisk
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.conjugate_gradients import Map
from dtrace._solvers.numerics.lbfgs import lbfgs
from dtrace.penalties._spectral import Spectral

# M goes stale as W moves. It is renewed after this many evaluations, or this fall of the gradient.
EVALUATIONS, REDUCTION = 20, 0.01
# Beyond this many columns, a K x K eigendecomposition a step costs more than it saves.
COUPLED_COLUMNS = 512


class ReweightedLBFGS(Solver[State]):
    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        risk, alpha, b = problem.quadratic, problem.alpha, state.point.b
        spectral, W = declared(problem.penalty.spectral), dense(state.point.W)
        inverse = _preconditioner(risk, spectral, W, alpha)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            W = x.reshape(risk.shape)
            found, (omega, gradient) = risk.evaluate(Point(W, b)), _penalty(spectral, W)
            return found.value + alpha * omega, (found.G + alpha * gradient).ravel()

        x, _ = lbfgs(
            objective,
            W.ravel(),
            lambda gradient: inverse(gradient.reshape(risk.shape)).ravel(),
            evaluations=EVALUATIONS,
            noise=risk.noise,
            reduction=REDUCTION,
        )
        W = x.reshape(risk.shape)
        point = Point(W, b, problem.omega(W))
        return State(point, risk.evaluate(point))


def _penalty(spectral: Spectral, W: np.ndarray) -> tuple[float, np.ndarray]:
    """Omega and its gradient."""
    if spectral.slope == np.inf:
        return spectral.curvature * float(np.vdot(W, W)) / 2, spectral.curvature * W
    _, sigma, V = svd(W)
    return spectral.total(sigma), (W @ V * spectral.weights(sigma)) @ V.T


def _preconditioner(risk: QuadraticRisk, spectral: Spectral, W: np.ndarray, alpha: float) -> Map:
    """R -> the D with C D H + alpha D M = R, where H is the Hessian's K x K side.

    With T'M T = I and T'H T = diag(h), the columns of Y in D = Y T' are separate ridge problems.
    """
    hessian, C, K = risk.hessian, risk.covariance, risk.shape[1]
    if K > COUPLED_COLUMNS:
        return lambda R: C.solve(R, hessian.curvature, alpha * spectral.curvature)
    _, sigma, V = svd(W)
    flat = spectral.curvature**-0.5
    root = flat * np.eye(K) + (V * (spectral.weights(sigma) ** -0.5 - flat)) @ V.T
    h, turn = scipy.linalg.eigh((hessian.mix(root) if hessian.mix else root) @ root)
    T = root @ turn
    return lambda R: C.solve(R @ T, np.maximum(h, 0), alpha) @ T.T
