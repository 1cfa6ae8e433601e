"""ADMM for least squares with tasks: the penalty's prox, and each task's own system, in turn.

It is written as Douglas-Rachford splitting, a fixed-point iteration on one matrix S:

    W = prox of (alpha / rho) Omega at S,    V = prox of phi / rho at 2 W - S,    S += V - W.

Anderson's method (Walker and Ni, 2011) extrapolates it. A step is a run of these iterations.
"""

from dataclasses import dataclass

import numpy as np

from dtrace._linalg import Matrix, dense
from dtrace._risks import EmpiricalRisk, Point
from dtrace._risks.curvature.tasks import TaskHessians
from dtrace._solvers.base import Problem, Solver, State, declared

# The iterations between certificates, all of which Anderson's method remembers.
ITERATIONS = 10
# Over-relaxation, in the middle of the range that Boyd et al. (2011) advise.
RELAXATION = 1.6
# rho is a power of this, so that neighbouring problems can share a factorisation.
RHO_STEP = 4.0
# The rounding of Woodbury's identity grows as the square of the Hessian's size over rho.
LEAST_RHO = 1e-8
# The gradient at W = 0 leans to directions that curve about this much more than the typical one.
STEEPER = 4.0
# A step that leaves more than this share of the residual is worth a new factorisation, if one of
# the primal and the dual moved this many times as far as the other.
SLOW, UNBALANCED = 0.1, 2.0
# An extrapolation that multiplies the residual by this has failed.
BLOWN_UP = 3.0


@dataclass(frozen=True)
class TaskState(State):
    """The point is the prox of `S`, which is None before the first step."""

    rho: float = 0.0
    S: np.ndarray | None = None


class TaskADMM(Solver[TaskState]):
    patience = 25  # The residual may fall for long before the objective or the gap does.

    def start(self, problem: Problem, state: State) -> TaskState:
        return TaskState(state.point, state.evaluation)

    def step(self, problem: Problem, state: TaskState, gap: float) -> TaskState:
        risk, hessians = _parts(problem)
        anchor, G = dense(state.point.W), risk.dual(state.point, state.evaluation).G
        rho, S, W, norm = state.rho, state.S, state.point.W, state.point.norm
        if S is None:
            rho, S = _first_split(problem, anchor, G)
            W, norm = _prox(problem, S, rho)
        first_S, first_W = S, dense(W)
        # A gauge's gap is of first order in the residual, and any other of second.
        share = (problem.tol / gap) ** (1 if problem.penalty.gauge else 0.5) / 2

        anderson, best = _Anderson(), S
        sizes: list[float] = []
        for _ in range(ITERATIONS):
            W = dense(W)
            residual = anchor - W + hessians.solve(rho * (2 * W - S - anchor) - G, rho)
            sizes.append(float(np.linalg.norm(residual)))
            plain = S + RELAXATION * residual
            if sizes[-1] <= min(sizes):
                best = plain
            has_failed = not sizes[-1] <= BLOWN_UP * min(sizes)
            S = best if has_failed else anderson.extrapolate(plain, residual, sizes[0])
            W, norm = _prox(problem, S, rho)
            if has_failed or sizes[-1] <= share * sizes[0]:
                break

        if min(sizes) > max(SLOW, share) * sizes[0]:
            now, before = dense(W), rho
            rho = _balanced(rho, S - first_S, now - first_W, hessians.eigenvalues.bound)
            S = now + (S - now) * (before / rho)
        point = Point(W, risk.least_squares_intercept(W), norm)
        return TaskState(point, risk.evaluate(point), rho, S)


class _Anderson:
    """The mixture of the iterates so far whose residuals, mixed alike, are smallest."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._moves: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []
        self._gram = np.zeros((ITERATIONS, ITERATIONS))

    def extrapolate(self, iterate: np.ndarray, residual: np.ndarray, unit: float) -> np.ndarray:
        """Differences are kept in float32, as multiples of `unit`."""

        def single(values: np.ndarray) -> np.ndarray:
            return (values / unit).astype(np.float32).ravel("F")

        last, self._last = self._last, (iterate, residual)
        if last is None:
            return iterate
        self._moves.append(single(iterate - last[0]))
        self._changes.append(change := single(residual - last[1]))
        n, target = len(self._moves), single(residual)
        self._gram[n - 1, :n] = self._gram[:n, n - 1] = [each @ change for each in self._changes]
        # Without a ridge the size of rounding, a residual that stays put would give wild weights.
        gram = self._gram[:n, :n]
        ridge = np.finfo(np.float32).eps * (10 * gram.diagonal() + target @ target)
        gram = gram + np.diag(ridge + np.finfo(float).tiny)
        weights = np.linalg.solve(gram, [each @ target for each in self._changes])
        mixed = sum(
            weight * move for weight, move in zip(weights.tolist(), self._moves, strict=True)
        )
        return iterate - np.float64(unit) * np.reshape(mixed, iterate.shape, order="F")


def _first_split(problem: Problem, W: np.ndarray, G: np.ndarray) -> tuple[float, np.ndarray]:
    """rho, and S for it. The best rho is about |subgradient| / |W|, which for ridge is alpha."""
    typical, steep, bound = _parts(problem)[1].eigenvalues
    # A proximal gradient step gives a W and a subgradient that belong together.
    rho = np.linalg.norm(G) / np.linalg.norm(W) if W.any() else STEEPER * typical
    rho = float(np.clip(rho, LEAST_RHO * bound, steep))
    S = np.asfortranarray(W - G / rho)
    W = dense(_prox(problem, S, rho)[0])
    wanted = rho * np.linalg.norm(S - W) / np.linalg.norm(W) if W.any() else rho
    steps = np.log(np.clip(wanted, LEAST_RHO * bound, steep) / typical) / np.log(RHO_STEP)
    new = typical * RHO_STEP ** round(steps)
    return new, W + (S - W) * (rho / new)


def _balanced(rho: float, S_moved: np.ndarray, W_moved: np.ndarray, bound: float) -> float:
    """S - W is the subgradient over rho. Whichever of it and W is still travelling gets help."""
    dual, primal = np.linalg.norm(S_moved - W_moved), np.linalg.norm(W_moved)
    if dual > UNBALANCED * primal and rho < bound:
        return rho * RHO_STEP
    return rho / RHO_STEP if primal > UNBALANCED * dual and rho > LEAST_RHO * bound else rho


def _prox(problem: Problem, S: np.ndarray, rho: float) -> tuple[Matrix, float]:
    return declared(problem.penalty.prox)(S, problem.alpha / rho)


def _parts(problem: Problem) -> tuple[EmpiricalRisk, TaskHessians]:
    assert isinstance(problem.risk, EmpiricalRisk)
    return problem.risk, declared(problem.risk.task_hessians)
