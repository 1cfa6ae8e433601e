"""A gauge plus a ridge term, solved as the gauge alone on a risk that includes the ridge term."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dtrace._linalg import Covariance, dense, inner
from dtrace._risks import Evaluation, Hessian, Point, QuadraticRisk
from dtrace._solvers.base import Problem, Solver, State, declared


@dataclass(frozen=True)
class RidgeInRisk(Solver[State]):
    """`inner` needs a quadratic risk, and must remember nothing from one step to the next."""

    inner: Solver[State]

    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        elastic, W, b = declared(problem.penalty.elastic), dense(state.point.W), state.point.b
        risk = _Ridged(problem.quadratic, problem.alpha * elastic.ridge)
        gauged = Problem(risk, elastic.gauge, problem.alpha * elastic.weight, problem.tol)
        start = Point(W, b, gauged.omega(W)), risk.with_ridge(W, state.evaluation)
        solved = self.inner.step(gauged, State(*start, counts=state.counts), gap)
        W = dense(solved.point.W)
        point = Point(W, b, problem.omega(W))
        return State(point, problem.risk.evaluate(point), counts=solved.counts)


class _Ridged(QuadraticRisk):
    """A risk plus ridge * |W|^2 / 2."""

    def __init__(self, risk: QuadraticRisk, ridge: float) -> None:
        self.shape, self._risk, self._ridge = risk.shape, risk, ridge

    @property
    def covariance(self) -> Covariance:
        return self._risk.covariance

    def evaluate(self, point: Point) -> Evaluation:
        return self.with_ridge(dense(point.W), self._risk.evaluate(point))

    def with_ridge(self, W: np.ndarray, found: Evaluation) -> Evaluation:
        term = self._ridge * inner(W, W) / 2
        return replace(
            found,
            value=found.value + term,
            G=found.G + self._ridge * W,
            alignment=found.alignment + 2 * term,
            loss_sums=found.loss_sums._replace(quadratic=found.loss_sums.quadratic + term),
        )

    @cached_property
    def hessian(self) -> Hessian:
        H = self._risk.hessian
        if H.shared and isinstance(H.covariance, np.ndarray):
            return replace(H, covariance=H.covariance + self._ridge * np.eye(self.shape[0]))
        excess = np.zeros(self.shape) if H.excess is None else H.excess
        return replace(H, excess=excess + self._ridge)

    def hessian_product(self, D: np.ndarray) -> np.ndarray:
        return self._risk.hessian_product(D) + self._ridge * D

    @property
    def hessian_diagonal(self) -> np.ndarray:
        return self._risk.hessian_diagonal + self._ridge
