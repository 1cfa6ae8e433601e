"""The l1, group and elastic net penalties on the features that the strong rule keeps.

The driver holds their columns and solves that small problem without reading the data. One pass then
checks the other features and certifies, as it would for any other point.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dtrace._linalg import dense
from dtrace._risks import EmpiricalRisk, Point
from dtrace._risks.columns.held import HeldColumns, can_hold, hold
from dtrace._risks.columns.restricted import OnEntries, OnRows, Restricted, evaluate
from dtrace._solvers.base import AnySolver, Problem, Solver, State, declared
from dtrace._solvers.blockwise.descent import Accuracy, BlockNorms, minimise
from dtrace.penalties._blocks import Blocks, Pieces

# The set may double at each step, or grow by this many features for each column.
LEAST_GROWTH = 200
# The strong rule keeps every block after a long step in alpha, and none to spare after a short one.
# So the share of alpha from which it keeps them stays in this range.
KEPT_FROM = 0.6, 0.9
# The gap is about the slopes' relative miss, times the penalty's share of the objective. A step
# aims this far inside the tolerance, for the other terms.
TOLERANCE_SHARE = 0.5
# While steep blocks are left out, the slopes need be right only to this share of the steepest.
INCOMPLETE_ACCURACY = 0.05


class Screening(Solver[State]):
    """Where columns on the driver cannot serve, `fallback` does. Its states are not plain ones."""

    def __init__(self, fallback: AnySolver) -> None:
        self.fallback, self.patience = fallback, fallback.patience
        self._has_given_up = False

    def guess(self, problem: Problem, null: Point) -> Point:
        return null if self._serves(problem) else self.fallback.guess(problem, null)

    def first(self, problem: Problem, point: Point) -> State:
        first = super().first if self._serves(problem) else self.fallback.first
        return first(problem, point)

    def start(self, problem: Problem, state: State) -> State:
        if self._serves(problem):
            return State(state.point, state.evaluation)
        return self.fallback.start(problem, state)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        if type(state) is not State:
            return self.fallback.step(problem, state, gap)
        if state.evaluation.G is not None and self._serves(problem):
            solved, is_well = _solve_screened(problem, state, gap)
            self._has_given_up = not is_well
            return solved if is_well else replace(self.start(problem, solved), counts=solved.counts)
        return self.start(problem, self.first(problem, state.point))

    def shares_passes(self, problem: Problem, state: State) -> bool:
        return type(state) is not State and self.fallback.shares_passes(problem, state)

    def _serves(self, problem: Problem) -> bool:
        return not self._has_given_up and problem.alpha > 0 and can_hold(problem.empirical)


def _solve_screened(problem: Problem, state: State, gap: float) -> tuple[State, bool]:
    """The optimum on the blocks that are kept, or else the best that could be had, and which."""
    risk, elastic, counts = problem.empirical, problem.penalty.elastic, Counter(state.counts)
    blocks = declared((elastic.gauge if elastic else problem.penalty).blocks)
    alpha = problem.alpha * (elastic.weight if elastic else 1.0)
    ridge = problem.alpha * (elastic.ridge if elastic else 0.0)

    # 1. Screen the blocks, and fetch the columns of those that are kept.
    W, b, K = dense(state.point.W), state.point.b.copy(), risk.shape[1]
    G = state.evaluation.G + ridge * problem.penalty.penalised(W)
    pieces, left_out = _strong_rule(blocks, W, G, alpha)
    miss = _miss(pieces, G, alpha)
    wanted = problem.tol * min(TOLERANCE_SHARE * alpha, miss / gap or alpha)
    accuracy = Accuracy(miss, max(wanted, INCOMPLETE_ACCURACY * (left_out - alpha)), alpha)
    if (held := hold(risk, np.unique(pieces.entries // K), G)) is None:
        return state, False
    # Two classes depend only on their columns' difference, which one column can carry.
    if is_folded := risk.loss.couples_columns and K == 2 and not blocks.whole_rows:
        pieces = blocks.zeros(np.unique(pieces.blocks | 1), risk.shape)
        pieces, ridge = replace(pieces, values=np.diff(W)[pieces.entries // K, 0]), ridge / 2
        b = np.array([0.0, b[1] - b[0]])

    # 2. Solve, and check.
    values, reached = pieces.values.copy(), True
    for part, entries, columns in _parts(risk, held, pieces, is_folded):
        penalty = BlockNorms(alpha * pieces.weights[entries], ridge)
        values[entries], b[columns], is_solved = minimise(
            part, penalty, values[entries], b[columns], accuracy, counts
        )
        reached &= is_solved
    W = replace(pieces, values=values).total(risk.shape)
    if is_folded:
        W, b = risk.without_shift(W), b - b.mean()
    point = Point(W, b, problem.omega(W))
    return State(point, evaluate(risk, held, point), counts=dict(counts)), reached


def _strong_rule(
    blocks: Blocks, W: np.ndarray, G: np.ndarray, alpha: float
) -> tuple[Pieces, float]:
    """W's pieces with room for the steep blocks, and the score of the steepest that is left out.

    The largest score stands for the alpha before, in the rule of Tibshirani and others.
    """
    used, scores = blocks.pieces(W, None), blocks.scores(G)
    level = alpha * np.clip(2 - scores.max() / alpha, *KEPT_FROM)
    scores[used.blocks] = 0
    steep, left_out = np.flatnonzero(scores > level), 0.0
    if len(steep) > (most := max(len(used.blocks), LEAST_GROWTH * len(scores) // len(W))):
        order = np.argpartition(-scores[steep], most)
        steep, left_out = steep[order[:most]], scores[steep[order[most]]]
    return blocks.widen(used, steep, W.shape), left_out


def _miss(pieces: Pieces, G: np.ndarray, alpha: float) -> float:
    """The largest distance of a block's slope from the penalty's subdifferential."""
    lengths, levels = pieces.lengths(pieces.values), alpha * pieces.weights
    pulls = pieces.values * pieces.spread(levels / np.where(lengths > 0, lengths, 1))
    misses = pieces.lengths(G.ravel()[pieces.entries] + pulls) - levels * (lengths == 0)
    return float(misses.max(initial=0))


def _parts(
    risk: EmpiricalRisk, held: HeldColumns, pieces: Pieces, is_folded: bool
) -> Iterator[tuple[Restricted, np.ndarray | slice, slice]]:
    """Independent problems, each with its places among the pieces' entries, and its columns."""
    K, every = risk.shape[1], slice(None)
    rows, columns = np.divmod(pieces.entries, K)
    if len(pieces.blocks) < len(pieces.entries):
        yield OnRows(risk, held, rows[::K]), every, every
        return
    if is_folded:
        yield (
            OnEntries(risk, held, held.targets.second_class(), (rows, 0 * rows), 1),
            every,
            slice(1, 2),
        )
        return
    order = np.argsort(columns, kind="stable")
    if risk.loss.couples_columns:
        yield OnEntries(risk, held, held.targets, (rows[order], columns[order]), K), order, every
        return
    for k, own in enumerate(np.split(order, np.searchsorted(columns[order], np.arange(1, K)))):
        part = OnEntries(risk, held, held.targets.column(k), (rows[own], 0 * own), 1)
        yield part, own, slice(k, k + 1)
