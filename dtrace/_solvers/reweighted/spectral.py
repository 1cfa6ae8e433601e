"""L-BFGS on a risk plus a smooth function of the singular values.

At W = U diag(sigma) V', the penalty lies below the ridge tr(W M W') / 2 plus a constant, where
M = V diag(f'(sigma) / sigma) V', and its gradient is W M. The preconditioner inverts that ridge
plus the Kronecker part of the Hessian, so for ridge on a Gram matrix the first step is exact.
"""

import numpy as np

from dtrace._linalg import Covariance, FactorCovariance, dense
from dtrace._risks import Point
from dtrace._risks.base import COUPLED_COLUMNS
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.numerics.conjugate_gradients import Map
from dtrace._solvers.numerics.lbfgs import lbfgs, limits_on_model
from dtrace.penalties._spectral import Spectral


class ReweightedLBFGS(Solver[State]):
    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        risk, alpha, found = problem.risk, problem.alpha, state.evaluation
        spectral, W = declared(problem.penalty.spectral), dense(state.point.W)
        in_b, size = found.intercept_curvature, W.size
        covariance, h = risk.covariance.astype(risk.dtype), found.safe_curvature
        diagonal = risk.rough_diagonal(found, 0.0)
        if diagonal is not None and isinstance(covariance, FactorCovariance):
            inverse = _entrywise(covariance, diagonal, h, spectral, W, alpha)
        else:
            inverse = _preconditioner(covariance, risk.column_hessian(found), spectral, W, alpha)

        def pack(W: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.concatenate([W.ravel(), b], dtype=risk.dtype)

        def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return x[:size].reshape(risk.shape), x[size:]

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            W, b = unpack(x)
            (value, G, g), (omega, pull) = risk.gradient(W, b), _penalty(spectral, W, alpha)
            pull += G
            return value + omega, pack(pull, g)

        def precondition(gradient: np.ndarray) -> np.ndarray:
            G, g = unpack(gradient)
            return pack(inverse(G), g / in_b)

        start, stop = pack(W, state.point.b), limits_on_model(risk.gradients_a_pass)
        x, _ = lbfgs(objective, start, precondition, noise=risk.noise, **stop)
        W, b = unpack(x.astype(float))
        W = risk.without_shift(W)
        point = Point(W, b, problem.omega(W))
        return State(point, risk.evaluate(point))


def _penalty(spectral: Spectral, W: np.ndarray, alpha: float) -> tuple[float, np.ndarray]:
    """alpha Omega and its gradient."""
    if spectral.slope == np.inf:
        squares = float(np.einsum("ij,ij->i", W, W).sum(dtype=float))
        return alpha * spectral.curvature * squares / 2, alpha * spectral.curvature * W
    if W.shape[0] < W.shape[1]:
        value, gradient = _penalty(spectral, W.T, alpha)
        return value, gradient.T
    sigma, V = _right_singular(W)
    M = (V * (alpha * spectral.weights(sigma))) @ V.T
    return alpha * spectral.total(sigma), W @ M.astype(W.dtype)


def _right_singular(W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All singular values and right vectors. The small ones enter only through their squares."""
    W = W.astype(float, copy=False)
    squares, V = np.linalg.eigh(W.T @ W)
    return np.sqrt(np.maximum(squares, 0)), V


def _preconditioner(
    C: Covariance, H: Covariance, spectral: Spectral, W: np.ndarray, alpha: float
) -> Map:
    """R -> the D with C D H + alpha D M = R, where H is the Hessian's K x K side.

    With T'M T = I and T'H T = diag(h), the columns of Y in D = Y T' are separate ridge problems.
    """
    K = W.shape[1]
    if K > COUPLED_COLUMNS:
        return C.inverse(H.diagonal, alpha * spectral.curvature)
    sigma, V = _right_singular(W)
    root = (V * spectral.weights(sigma) ** -0.5) @ V.T
    h, turn = np.linalg.eigh(root @ (H @ root))
    T, inverse = (root @ turn).astype(C.diagonal.dtype), C.inverse(np.maximum(h, 0), alpha)
    return lambda R: inverse(R @ T) @ T.T


def _entrywise(
    C: FactorCovariance,
    diagonal: np.ndarray,
    h: np.ndarray,
    spectral: Spectral,
    W: np.ndarray,
    alpha: float,
) -> Map:
    """The same with the Hessian's own `diagonal`, at the price of leaving the columns apart."""
    ridge = np.full(len(h), spectral.curvature)
    if spectral.slope < np.inf and len(h) <= COUPLED_COLUMNS:
        sigma, V = _right_singular(W)
        ridge = V**2 @ spectral.weights(sigma)
    total = diagonal * (C.unique / np.maximum(C.diagonal, np.finfo(C.unique.dtype).tiny))[:, None]
    total += (alpha * ridge).astype(total.dtype)
    return C.inverse_with(np.reciprocal(total, out=total), h)
