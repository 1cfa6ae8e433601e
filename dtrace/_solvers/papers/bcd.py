"""Proximal block coordinate descent: the baseline for the group penalties.

It reads no data, keeps the gradient up to date, gives each block its own step length, and sweeps
only over the blocks that are in use or steep.
"""

import math
from dataclasses import replace

import numpy as np

from dtrace._solvers.base import Problem, Solver, State
from dtrace._solvers.blockwise.working_set import state_of, working_set

# A certificate and a new working set cost about as much as a sweep.
SWEEPS_A_STEP = 10
# Any step shorter than twice the inverse curvature goes downhill. This leaves a margin.
LONGEST_STEP = 1.5


class BlockCoordinateDescent(Solver[State]):
    patience = 30

    def start(self, problem: Problem, state: State) -> State:
        return State(state.point, state.evaluation)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        risk, (pieces, _) = problem.quadratic, working_set(problem, state)
        if not len(pieces.blocks):
            return state
        K, cuts = risk.shape[1], pieces.starts[1:]
        values, G = pieces.values.copy(), state.evaluation.G.copy()
        lipschitz = np.maximum.reduceat(risk.hessian.diagonal(pieces.entries), pieces.starts)
        lipschitz, levels = lipschitz.tolist(), (problem.alpha * pieces.weights).tolist()
        # Each piece is a view of `values`.
        views = [piece.reshape(-1, K) for piece in np.split(values, cuts)]
        rows = [entries[::K] // K for entries in np.split(pieces.entries, cuts)]

        sweeps = state.counts.get("sweeps", 0)
        # Shuffling avoids the slow cycles of correlated neighbours. The seed keeps it repeatable.
        shuffle = np.random.default_rng(sweeps).permutation
        for _ in range(SWEEPS_A_STEP):
            for block in shuffle(len(views)).tolist():
                Z, own = views[block], rows[block]
                while True:
                    # The block soft threshold of a gradient step.
                    ahead = Z - G[own] / lipschitz[block]
                    length = math.sqrt(np.vdot(ahead, ahead)) * lipschitz[block]
                    step = ahead * (1 - levels[block] / max(length, levels[block])) - Z
                    if not (square := np.vdot(step, step)):
                        break
                    image = risk.hessian_rows_product(own, step)
                    curvature = np.vdot(step, image[own]) / square
                    if not curvature > LONGEST_STEP * lipschitz[block]:
                        Z += step
                        G += image
                        break
                    lipschitz[block] = curvature
        counts = {"sweeps": sweeps + SWEEPS_A_STEP}
        return state_of(problem, replace(pieces, values=values), state.point.b, counts)
