"""FISTA on a quadratic risk, for W whole or as low-rank plus sparse.

It is what serves `SparsePlusLowRank`, a user's penalty that has a prox, and the trace norm with a
radius. Where it crawls and the problem is small, column generation, which does not mind the
features' scales, takes turns with it.
"""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from dtrace._linalg import LowRank, dense, svd
from dtrace._risks import Point
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.loop import improve
from dtrace._solvers.papers.column_generation import ColumnGeneration
from dtrace._solvers.proximal.quadratic import Lifting, Shrinkage, descend
from dtrace.penalties._capabilities import Ray
from dtrace.penalties._summands import Summands, SummandSplit

# Iterations a step. The short descent is for when column generation is there to take a turn.
LONGEST_DESCENT, SHORT_DESCENT = 500, 100
# Column generation may need as many atoms as W has entries, and adds ten a step: these limits let
# one turn gather most of them, in a Hessian that is still quick to update.
MOST_ATOMS, COLUMN_STEPS = 600, 50


class Fista(Solver[State]):
    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        penalty, point, G = problem.penalty, state.point, state.evaluation.G
        small = G.size <= MOST_ATOMS and penalty.atoms is not None
        lifting: Lifting
        if penalty.summands:
            split = penalty.summands.split(point.W, point.parts)
            lifting, z = (
                _Summands(problem, penalty.summands),
                np.array([split.low_rank, split.sparse]),
            )
        else:
            lifting, z = _Whole(problem), dense(point.W)[None]
        descent = descend(
            problem,
            state,
            lifting,
            z,
            np.broadcast_to(G, z.shape),
            target=problem.tol / 2,  # The rest is for the terms that only the certificate has.
            iterations=SHORT_DESCENT if small else LONGEST_DESCENT,
        )
        parts = Summands(*descent.z) if len(z) == 2 else None
        point = Point(descent.z.sum(axis=0), point.b, descent.norm, parts)
        counts = Counter(state.counts) + Counter(iterations=descent.iterations)
        state = State(point, problem.risk.evaluate(point))
        if small and not descent.reached:
            state = improve(ColumnGeneration(), problem, state, COLUMN_STEPS)
            counts.update(state.counts)
        return replace(self.start(problem, state), counts=dict(counts))


class _Whole(Lifting):
    """z is a stack of matrices that add up to W. Here it has only one."""

    def __init__(self, problem: Problem) -> None:
        self._risk, self._penalty = problem.quadratic, problem.penalty
        self._alpha = problem.alpha
        self._diagonal = self._risk.hessian.diagonal(np.arange(np.prod(self._risk.shape)))
        self._largest = float(self._diagonal.max())
        self.metric = np.array(self._largest)

    def product(self, direction: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._risk.hessian_product(direction.sum(axis=0)), direction.shape)

    def shrinkage(self, z: np.ndarray) -> Shrinkage:
        if self._penalty.factors:
            return _singular_values(z[0], 1 / self._largest)
        shrunk = cache(lambda t: declared(self._penalty.prox)(z[0], t / self._largest))
        return Shrinkage(lambda t: dense(shrunk(t)[0])[None], lambda t: shrunk(t)[1])

    def dual_norm(self, gradient: np.ndarray) -> float:
        return self._penalty.dual_bound(
            gradient[0], LowRank.zeros(self._risk.shape), None, self._alpha
        )

    def conjugate(self, gradient: np.ndarray) -> Ray | None:
        conjugate = self._penalty.conjugate
        return conjugate(-gradient[0] / self._alpha) if conjugate else None


class _Summands(_Whole):
    def __init__(self, problem: Problem, penalty: SummandSplit) -> None:
        super().__init__(problem)
        diagonal, self._weight = self._diagonal.reshape(self._risk.shape), penalty.l1_weight
        self.metric = np.array([np.full(diagonal.shape, self._largest), diagonal])
        self._rates = self._weight / diagonal

    def shrinkage(self, z: np.ndarray) -> Shrinkage:
        low_rank, sizes = _singular_values(z[0], 1 / self._largest), np.abs(z[1])

        def shrunk(t: float) -> np.ndarray:
            return np.maximum(sizes - t * self._rates, 0)

        return Shrinkage(
            lambda t: np.array([low_rank.point(t)[0], np.sign(z[1]) * shrunk(t)]),
            lambda t: low_rank.norm(t) + self._weight * float(shrunk(t).sum()),
        )


def _singular_values(W: np.ndarray, rate: float) -> Shrinkage:
    U, values, V = svd(W)

    def shrunk(t: float) -> np.ndarray:
        return np.maximum(values - t * rate, 0)

    return Shrinkage(
        lambda t: dense(LowRank(U * shrunk(t), V))[None], lambda t: float(shrunk(t).sum())
    )
