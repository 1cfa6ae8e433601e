"""Spectral penalties, solved where the solution lies: among the rows, and in the span of X'Y.

There W has at most as many rows as the data, and no more columns than rows. The Hessian is
diagonal, and the duality gap is that of the whole problem.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dtrace._jobs.ridge.decomposition import Decomposition
from dtrace._linalg import Covariance, DiagonalCovariance, LowRank, Matrix, dense, inner
from dtrace._losses import LossSums
from dtrace._risks import OutOfPasses, Point
from dtrace._risks.base import Evaluation, Risk
from dtrace._risks.passes.deadline import Deadline
from dtrace._solvers import AnySolver, Problem, Progress, Record, Solution, State, solve
from dtrace._solvers.base import declared
from dtrace._solvers.factored.block_r1d import BlockR1D
from dtrace._solvers.reweighted.spectral import ReweightedLBFGS
from dtrace.penalties._capabilities import Capabilities


class DiagonalRisk(Risk):
    def __init__(self, values: np.ndarray, cross: np.ndarray, variance: float) -> None:
        self.shape = cross.shape[0], cross.shape[1]
        self._values, self._cross, self._variance = values, cross, variance

    @cached_property
    def covariance(self) -> Covariance:
        return DiagonalCovariance(self._values)

    def evaluate(self, point: Point) -> Evaluation:
        W = dense(point.W)
        G = self._values[:, None] * W - self._cross
        alignment, ones = inner(G, W), np.ones(self.shape[1])
        value = max(self._variance + alignment - inner(self._cross, W), 0) / 2
        return Evaluation(value, G, 0 * ones, alignment, ones, LossSums(value, 0.0, value, 0.0))

    def noise(self, value: float) -> float:
        return 8 * self.epsilon * max(abs(value), self._variance)


def solve_in_span(
    decomposition: Decomposition,
    penalty: Capabilities,
    alphas: Sequence[float],
    tol: float,
    deadline: Deadline,
    start: Matrix | None = None,
) -> list[Solution]:
    """Each W, like `start`, is a C of `decomposition.narrowed`."""
    risk = DiagonalRisk(decomposition.values, decomposition.narrowed[0], decomposition.variance)
    solver: AnySolver = ReweightedLBFGS() if penalty.smooth_spectral else BlockR1D()
    point = Point(LowRank.zeros(risk.shape), np.zeros(risk.shape[1]))
    if start is not None:
        point = replace(point, W=start, norm=declared(penalty.spectral).value(start))
    problems = [Problem(risk, penalty, float(alpha), tol) for alpha in alphas]
    return solve(solver, problems, point, _Silent(deadline, len(problems)))


@dataclass(frozen=True)
class _Silent:
    deadline: Deadline
    n_alphas: int

    def record(self, problem: Problem, state: State, gap: float, rank: int) -> Record:
        return Record(0, 0, 0.0, float(problem.objective(state)), gap, rank)

    def reached(self, progress: Progress) -> None:
        solved = sum(isinstance(run, Solution) for run in progress.runs)
        if solved < self.n_alphas and self.deadline.is_up():
            raise OutOfPasses
