"""Free features for any solver whose intercept may be longer than a row of W."""

from dataclasses import dataclass, field, replace

from dtrace._linalg import LowRank, svd
from dtrace._risks.free.residualised import Residualised
from dtrace._solvers.base import AnySolver, Problem, Solver, State, declared


@dataclass(frozen=True)
class FreeState(State):
    """`inner` is the same point, as the inner solver has it on the `risk`."""

    inner: State | None = field(default=None, compare=False)
    risk: Residualised | None = field(default=None, compare=False)


class FreeInIntercept(Solver[State]):
    """`inner` works on the risk that has them in its intercept, under the plain penalty."""

    def __init__(self, inner: AnySolver) -> None:
        self.inner, self.patience, self.needs_double = inner, inner.patience, inner.needs_double

    def start(self, problem: Problem, state: State) -> State:
        if not problem.penalty.free:  # The features turned out to be constant.
            return self.inner.start(problem, state)
        if (
            isinstance(state, FreeState)
            and state.inner
            and state.risk
            and state.risk.of is problem.risk
        ):
            risk, inner = state.risk, replace(state.inner, counts=state.counts)
        else:
            risk = Residualised(problem.risk, problem.penalty.free.rows)
            point = risk.enter(state.point)
            if isinstance(point.W, LowRank):  # Or its width would grow with each entry.
                U, sigma, V = svd(point.W)
                point = replace(point, W=LowRank(U * sigma, V))
            inner = State(point, risk.entered(state.evaluation, point.W))
        inner = self.inner.start(_plain(problem, risk), inner)
        return FreeState(state.point, state.evaluation, inner, risk, counts=inner.counts)

    def shares_passes(self, problem: Problem, state: State) -> bool:
        return self.inner.shares_passes(problem, state)

    def step(self, problem: Problem, state: State, gap: float) -> State:
        if not isinstance(state, FreeState):
            return self.inner.step(problem, state, gap)
        if state.inner is None or state.risk is None:  # A checkpoint keeps neither.
            return self.step(problem, self.start(problem, state), gap)
        risk = state.risk
        inner = self.inner.step(_plain(problem, risk), state.inner, gap)
        point = risk.leave(inner.point)
        found = risk.left(inner.evaluation, point.W)
        return FreeState(point, found, inner, risk, counts=inner.counts)


def _plain(problem: Problem, risk: Residualised) -> Problem:
    return replace(problem, risk=risk, penalty=declared(problem.penalty.free).penalty)
