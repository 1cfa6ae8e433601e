"""The gap at points where no solver would stop, chosen so that each of its terms is needed."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.optimize import minimize_scalar
from scipy.special import entr

from dtrace._linalg import dense
from dtrace._losses import MultiLabel, Multinomial, Prior
from dtrace._risks import DualPoint, Evaluation, Point
from dtrace._solvers import State
from dtrace._solvers.certificate import relative_gap
from dtrace.penalties import L1, L2
from tests.reference import LOSSES, make_case

PENALTIES = {
    "l1": (L1(), lambda W: cp.sum(cp.abs(W))),
    "l2": (L2(), lambda W: cp.sum_squares(W) / 2),
}
ALPHA = 0.03
# Minus each loss's conjugate, at the residuals of the means q.
ENTROPIES = {
    "multinomial": lambda q, y: entr(q),
    "multilabel": lambda q, y: entr(q) + entr(1 - q),
    "squared": lambda q, y: (y**2 - q**2) / 2,
    "poisson": lambda q, y: entr(q) + q - entr(y) - y,
}


class Judge:
    """One problem as the solvers see it, beside its optimum by CVXPY."""

    def __init__(self, case, training, penalty, expression, radius=None):
        training.begin({})
        self.case, self.risk, self.penalty = case, training.source.risk(), penalty
        (self.problem,) = training.objective(penalty, self.risk).problems(
            [0 if radius else ALPHA], 0, radius
        )
        self.Z = case.X - self.risk.frame.mean
        self.Y = np.eye(case.width)[case.y] if case.y.ndim == 1 else case.y
        self.offset = case.offsets(slice(None))
        self.optimum = case.optimum(ALPHA, expression, radius=radius)

    def point(self, W, b):
        return Point(W, b, self.penalty.value(W))

    def best_for(self, b=None):
        """With the best W for an intercept, only the intercept's terms are left in the gap."""
        is_free, step = b is None, 1.0
        point = self.point(np.zeros(self.risk.shape), self.risk.null_point().b if is_free else b)
        found = self.risk.evaluate(point)
        for _ in range(100):
            W = dense(self.penalty.prox(point.W - step * found.G, step * ALPHA))
            new = self.point(W, point.b - is_free * step * found.g)
            there = self.risk.evaluate(new)
            if there.value + ALPHA * new.norm < found.value + ALPHA * point.norm:
                point, found, step = new, there, 1.2 * step
            else:
                step /= 2
        return point

    def predictions(self, point):
        return self.risk.loss.predict(self.Z @ point.W + point.b + self.offset)

    def witness(self, means, b):
        """The best dual value on the line from the targets through the repaired means."""
        loss, shares, Y = self.risk.loss, self.case.shares, self.Y
        sums = loss.evaluate(loss.to_scores(means), self.case.y, shares)
        repair = loss.repair(shares @ (means - Y), b, self.risk.prior, sums)
        R = (means - Y) * (1 if repair.scale is None else repair.scale)
        R += -repair.take * Y + np.outer(Y @ repair.take, repair.give) + repair.shift
        np.testing.assert_allclose(repair.shrink * shares @ R, 0, atol=1e-9)
        G, radius = self.Z.T @ (shares[:, None] * R), self.problem.radius
        most, conjugate = repair.shrink, Polynomial([0])
        if radius:
            conjugate = Polynomial([0, radius * np.abs(G).max()])
        elif isinstance(self.penalty, L2):
            conjugate = Polynomial([0, 0, (G**2).sum() / 2 / ALPHA])
        else:
            most = min(most, ALPHA / np.abs(G).max())

        def value(s):
            entropies = ENTROPIES[self.case.loss](Y + s * R, Y)
            return shares @ (entropies + s * R * self.offset).sum(axis=1) - conjugate(s)

        inside = minimize_scalar(lambda s: -value(s), bounds=(0, most), options={"xatol": 1e-8})
        return max(-inside.fun, value(most * (1 - 1e-12)))

    def check(self, point, other=None):
        """The gap by the point's own residuals or, as a dual solver has it, by the other's."""
        state, means = State(point, self.risk.evaluate(point)), self.predictions(other or point)
        if other is not None:
            found = self.risk.evaluate(other)
            sums, value = self.risk.loss.dual_sums(means, self.case.y, self.case.shares)
            value += self.case.shares @ ((means - self.Y) * self.offset).sum(axis=1)
            dual = DualPoint(found.G, found.g, sums, value)
            state = State(point, Evaluation.of_value(state.evaluation.value), dual=dual)
        gap = relative_gap(self.problem, state)
        promised = (1 - gap) * self.problem.objective(state)
        assert promised <= max(self.witness(means, point.b), 0) + 1e-7 <= self.optimum + 1e-6
        return gap


@pytest.fixture
def judge(request):
    loss, name, radius = request.param
    case, (penalty, expression) = make_case(loss, n=40, d=3, weighted=True), PENALTIES[name]
    # Naming the dual solver keeps least squares off the Gram matrix, which has no intercept.
    model = case.model(
        penalty=penalty, solver="dual" if loss == "squared" else "auto", radius=radius
    )
    with model._training(case.X, case.y, case.weight, None, [penalty]) as training:
        yield Judge(case, training, penalty, expression, radius)


def problems(losses, names, radius=None):
    cases = [(loss, name, radius) for loss in losses for name in names]
    return pytest.mark.parametrize("judge", cases, indirect=True, ids=str)


@problems([*LOSSES, "poisson"], PENALTIES)
def test_the_gap_covers_wrong_intercepts_and_wrong_coefficients(judge):
    rng, best = np.random.default_rng(0), judge.best_for()
    points = [best, *(judge.best_for(best.b + size * rng.normal(size=3)) for size in (0.2, 1, 5))]
    points += [judge.point(factor * each.W, each.b) for each in points for factor in (0, 0.7, 1.5)]
    gaps = [judge.check(point) for point in points]
    assert gaps[0] < 0.02 < np.median(gaps)
    if judge.risk.loss.link:
        gaps = [judge.check(point, other) for other in points[::2] for point in points[:6]]
        assert gaps[0] < 0.02 < np.median(gaps)


@pytest.mark.parametrize("loss", [*LOSSES[:2], "poisson"])
def test_the_gap_covers_wrong_intercepts_beside_offsets(loss):
    """Where the offsets already tell the classes, moving a probability across them costs most."""
    case = make_case(loss, n=40, d=3, weighted=True)
    Y, rng = np.eye(3)[case.y] if case.y.ndim == 1 else case.y, np.random.default_rng(0)
    for offset in rng.normal(size=(40, 3)), np.tile([6.0, 0, -6], (40, 1)), 3.0 * (Y > 0):
        case = replace(case, offset=offset)
        data = case.X, case.y, case.weight, None
        with case.model()._training(*data, [L1()], offset) as training:
            judge = Judge(case, training, *PENALTIES["l1"])
            best = judge.best_for()
            wrong = [judge.best_for(best.b + size * rng.normal(size=3)) for size in (0.05, 0.3)]
            assert judge.check(best) < 0.02 < max(map(judge.check, wrong))
            for other in wrong if judge.risk.loss.link else ():
                judge.check(best, other)


@pytest.mark.parametrize("family", [Multinomial(), MultiLabel()], ids=str)
@pytest.mark.parametrize(("intercept", "offset"), [(0, 0), (50, 0), (0, 50)])
def test_the_logistic_repair_pays_for_each_part_of_the_scores(family, intercept, offset):
    """However the scores split into X W, b and offsets, the dual value falls only by the cost."""
    rng, shares = np.random.default_rng(0), np.full(60, 1 / 60)
    Y = np.eye(3)[y := np.arange(60) % 3]
    y, name = (y, "multinomial") if family.couples_columns else (Y, "multilabel")
    scores = rng.normal(size=(60, 3)) - 3 * Y
    for _ in range(200):
        scores -= 2 * shares @ (family.predict(scores) - Y)
    for error in 1e-5 * rng.normal(size=(8, 3)):
        means = scores + error
        sums = family.evaluate(means, y, shares)
        g = shares @ (R := means - Y)
        b, offsets = intercept * np.sign(g), offset * Y
        prior = Prior(np.ones(3), shares @ Y, np.array([0, 3]), offset**2)
        repair = family.repair(g, b, prior, sums)
        s, moved = repair.shrink, R - repair.take * Y + np.outer(Y @ repair.take, repair.give)
        moved = s * (moved + repair.shift)
        dual = shares @ (ENTROPIES[name](Y + moved, Y) + moved * offsets).sum(axis=1)
        alignment = shares @ (R * (scores + error - b - offsets)).sum(axis=1)
        assert sums.value - dual <= s * alignment + (1 - s) ** 2 * sums.quadratic + repair.cost


@problems(["poisson"], PENALTIES)
def test_counts_are_certified_by_the_residuals_of_the_best_intercept(judge):
    def promised(W, shift):
        b = np.log(judge.risk.prior.total / (judge.case.shares @ np.exp(judge.Z @ W)))
        point = judge.point(W, b + shift)
        objective = judge.problem.objective(State(point, judge.risk.evaluate(point)))
        return (1 - judge.check(point)) * objective

    W = judge.best_for().W
    for shift in (-0.5, 0.1, 0.5):
        assert promised(W, shift) == pytest.approx(judge.optimum, rel=0.01)
        assert promised(0.95 * W, shift) <= promised(0.95 * W, 0) + 1e-9


@problems(LOSSES[:2], ["l1"], radius=1.0)
def test_the_gap_covers_points_inside_a_constraint(judge):
    best = judge.best_for()
    gaps = [judge.check(judge.point(best.W * size / best.norm, best.b)) for size in (0, 0.5, 1)]
    assert gaps[-1] < gaps[0] < 1


@problems(LOSSES[:1], ["l1"])
def test_the_gap_covers_a_row_that_is_very_wrong(judge):
    """Beyond a loss of 10, shrinking a row's residual is charged by the loss itself."""
    case, penalty, best = judge.case, judge.penalty, judge.best_for()
    W, b = judge.risk.frame.to_raw(best.W, best.b)
    case = replace(case, X=case.X.copy(), y=case.y.copy())
    case.X[0] *= 1000
    case.y[0] = (case.X[0] @ W).argmin()
    with case.model(penalty=penalty)._training(
        case.X, case.y, case.weight, None, [penalty]
    ) as training:
        judge = Judge(case, training, *PENALTIES["l1"])
        point = judge.point(W, judge.risk.frame.from_raw(W, b).b)
        assert judge.risk.evaluate(point).loss_sums.linear > 0
        judge.check(point)


@problems(LOSSES[:1], ["l1"])
def test_rounding_cannot_certify_zero_coefficients(judge, monkeypatch):
    """At an alpha that the gradient misses by less than its error, W = 0 may not be optimal."""
    null = judge.risk.null_point()
    state = State(null, judge.risk.evaluate(null))
    problem = replace(judge.problem, alpha=1.01 * np.abs(state.evaluation.G).max())
    assert relative_gap(problem, state) < 1e-12
    monkeypatch.setattr(type(judge.risk), "gradient_error", problem.alpha / 2)
    assert relative_gap(problem, state) > 0.01


@problems(LOSSES[:1], ["l2"])
def test_the_dual_point_shrinks_as_far_as_its_repair_demands(judge, monkeypatch):
    """The repair's cost is generous enough to hide this elsewhere. At 0, nothing is certified."""
    best, repair = judge.best_for(), judge.risk.loss.repair
    monkeypatch.setattr(
        type(judge.risk.loss), "repair", lambda _, *given: replace(repair(*given), shrink=0.0)
    )
    assert min(judge.check(best), judge.check(best, best)) > 0.99
