"""The Newton loop for penalties that select coefficients, whose curvatures differ widely."""

from dtrace._risks import KroneckerModel
from dtrace._risks.curvature.entrywise import EntrywiseModel
from dtrace._solvers.base import Problem
from dtrace._solvers.newton.proximal_newton import KroneckerNewton, NewtonState


class EntrywiseNewton(KroneckerNewton):
    def model(self, problem: Problem, state: NewtonState) -> KroneckerModel:
        diagonal = problem.risk.rough_diagonal(state.evaluation, reach=state.gap)
        if diagonal is None:
            return super().model(problem, state)
        anchor = state.point, state.evaluation
        return EntrywiseModel(
            problem.risk, *anchor, state.secants, scale=state.scale, diagonal=diagonal
        )
