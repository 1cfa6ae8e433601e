"""The l1, group and latent group penalties, on a working set of blocks.

Proximal gradient steps are cheap, and in a diagonal metric they do not mind the features' scales.
Correlated features do slow them, and then a second-order method takes over on the same set.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from dtrace._risks import Hessian, Point
from dtrace._solvers.base import Problem, Solver, State, declared
from dtrace._solvers.blockwise.polish import polish, polishing_cost
from dtrace._solvers.numerics.limits import TINY
from dtrace._solvers.proximal.quadratic import Lifting, Shrinkage, descend
from dtrace.penalties._blocks import Pieces

# The set may double at each step, or grow by this many blocks, which cost next to nothing.
LEAST_GROWTH = 200
# A block whose score is this near to alpha is likely to be needed once the others have moved.
NEAR = 0.9
# Iterations before the set is chosen again, where no polish is within reach.
LONGEST_DESCENT = 500
# A step aims this far inside the tolerance, for the terms that only the certificate has.
TOLERANCE_SHARE = 0.8
# While steep blocks are left out, the set's own gap need only fall by this factor.
INCOMPLETE_REDUCTION = 30
# Products are in float32 from this many entries, where they outweigh Python's own overhead, if the
# numbers are within this factor of 1, so that a product of three is in range.
SINGLE_ENTRIES, SINGLE_RANGE = 2_500, 1e10


class WorkingSet(Solver[State]):
    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        hessian, counts = problem.quadratic.hessian, Counter(state.counts)
        pieces, complete = working_set(problem, state)
        if not len(pieces.blocks):
            return state
        target = max(TOLERANCE_SHARE * problem.tol, 0 if complete else gap / INCOMPLETE_REDUCTION)
        first, gradient = pieces.values, state.evaluation.G.ravel()[pieces.entries]
        # Descend for about as long as polishing would take, so that neither wastes much.
        cost = polishing_cost(problem, hessian, pieces, gradient)
        if cost != 0:
            lifting, limit = _Blocks(hessian, pieces, gradient), cost or LONGEST_DESCENT
            descent = descend(
                problem, state, lifting, first, gradient, target=target, iterations=limit
            )
            pieces = replace(pieces, values=descent.z)
            counts.update(iterations=descent.iterations)
            if descent.reached or cost is None:
                return state_of(problem, pieces, state.point.b, dict(counts))
            gradient = gradient + hessian.on(pieces.entries)(descent.z - first)
        counts.update(polishes=1)
        pieces = polish(problem, hessian, pieces, gradient, target)
        return state_of(problem, pieces, state.point.b, dict(counts))


def working_set(problem: Problem, state: State) -> tuple[Pieces, bool]:
    """The point's pieces with room for the steepest blocks, and whether that is all steep ones."""
    blocks, point = declared(problem.penalty.blocks), state.point
    held, scores = blocks.pieces(point.W, point.parts), blocks.scores(state.evaluation.G)
    # On a ball, the multiplier that plays alpha's part shows in the scores of the blocks in use.
    level = problem.alpha
    if problem.radius is not None and len(held.blocks):
        level = scores[held.blocks].min()
    scores[held.blocks] = 0
    steep, room = np.flatnonzero(scores > NEAR * level), max(len(held.blocks), LEAST_GROWTH)
    complete = bool(np.count_nonzero(scores > level) <= room)
    if len(steep) > room:
        steep = steep[np.argpartition(-scores[steep], room)[:room]]
    return blocks.widen(held, steep, problem.risk.shape), complete


def state_of(problem: Problem, pieces: Pieces, b: np.ndarray, counts: dict[str, int]) -> State:
    pieces = pieces.pruned()
    parts = pieces if declared(problem.penalty.blocks).overlaps else None
    point = Point(pieces.total(problem.risk.shape), b, pieces.norm, parts)
    return State(point, problem.risk.evaluate(point), counts=counts)


class _Blocks(Lifting):
    def __init__(self, hessian: Hessian, pieces: Pieces, gradient: np.ndarray) -> None:
        # The prox is simple only if the metric is the same across a block.
        by_block = np.maximum.reduceat(hessian.diagonal(pieces.entries), pieces.starts)
        self.metric, self._rates = pieces.spread(by_block), pieces.weights / by_block
        # Products are of steps, so their rounding shrinks with the steps, and the next exact
        # gradient wipes it out. Single precision only needs the numbers to be within its range.
        sizes = np.array([by_block.min(), by_block.max(), np.abs(gradient).max()])
        in_range = ((sizes > 1 / SINGLE_RANGE) & (sizes < SINGLE_RANGE)).all()
        single = len(gradient) > SINGLE_ENTRIES and in_range
        self._product = hessian.on(pieces.entries, np.float32 if single else np.float64)
        self._pieces = pieces

    def product(self, direction: np.ndarray) -> np.ndarray:
        return self._product(direction)

    def shrinkage(self, z: np.ndarray) -> Shrinkage:
        pieces, lengths = self._pieces, self._pieces.lengths(z)

        def shrunk(t: float) -> np.ndarray:
            return np.maximum(lengths - t * self._rates, 0)

        return Shrinkage(
            lambda t: z * pieces.spread(shrunk(t) / (lengths + TINY)),
            lambda t: float(pieces.weights @ shrunk(t)),
        )

    def dual_norm(self, gradient: np.ndarray) -> float:
        return float((self._pieces.lengths(gradient) / self._pieces.weights).max())
