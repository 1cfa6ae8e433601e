"""A user's mathematics is obeyed, or refused with the reason."""

import cvxpy as cp
import numpy as np
import pytest

from dtrace.penalties import L1, L2, ElasticNet, Group, Penalty, Trace, TracePlusRidge
from tests.reference import LOSSES, assert_honest, make_case

COST = np.array([10.0, 1, 1, 1, 1])[:, None]


class WeightedAtoms(L1):
    def oracle(self, direction):
        return super().oracle(direction / COST) / COST


class Weighted(WeightedAtoms):
    def dual_norm(self, direction):
        return super().dual_norm(direction / COST)

    def value(self, W):
        return super().value(COST * W)

    def prox(self, W, step):
        return super().prox(W, step * COST)


class Borrowed(Penalty):
    """Has only the public methods of another penalty."""

    def __init__(self, other):
        self.other = other

    def value(self, W):
        return self.other.value(W)

    def prox(self, W, step):
        return self.other.prox(W, step)

    def conjugate(self, direction):
        return self.other.conjugate(direction)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", [WeightedAtoms(), Weighted()], ids=repr)
def test_overridden_mathematics_is_obeyed(loss, penalty):
    case = make_case(loss)
    optimum = case.optimum(0.02, lambda W: cp.sum(cp.abs(cp.multiply(COST, W))))
    model = case.fit(alpha=0.02, penalty=penalty)
    assert model.result_.certified
    assert_honest(case, model, optimum, lambda model: np.abs(COST * model.coef_.T).sum())


def test_a_subclass_that_overrides_no_mathematics_keeps_its_solver():
    assert make_case().fit(penalty=type("Named", (Trace,), {})()).result_.solver == "block-r1d"


@pytest.mark.parametrize(
    "penalty", [L2(), ElasticNet(0.5), ElasticNet(1), TracePlusRidge(2)], ids=repr
)
def test_a_conjugate_certifies_any_convex_penalty(penalty):
    case = make_case()
    optimum = case.fit(alpha=0.05, penalty=penalty, tol=1e-9).result_.objective
    model = case.fit(alpha=0.05, penalty=Borrowed(penalty))
    assert model.result_.certified
    for record in model.result_.history:
        assert -1e-9 <= 1 - optimum / record.objective <= record.gap


@pytest.mark.parametrize(
    ("base", "methods", "reason"),
    [
        (L1, {"value": ElasticNet().value, "prox": ElasticNet().prox}, "needs conjugate"),
        (Trace, {"value": lambda W: 2 * Trace().value(W)}, "value gives 2 .* It inherits"),
        (L1, {"dual_norm": lambda V: np.abs(V).max() / 2}, "dual_norm gives"),
        (L1, {"prox": lambda W, step: L1().prox(W, 2 * step)}, r"value\(Z\) is"),
        (L1, {"value": Weighted().value}, "value"),
        (L2, {"conjugate": lambda V: np.vdot(V, V) / 4}, r"conjugate\(V\) is"),
        (Penalty, {"oracle": lambda V: -L1().oracle(V)}, "oracle missed"),
    ],
)
def test_contradictions_are_refused(base, methods, reason):
    penalty = type("Mine", (base,), {name: staticmethod(f) for name, f in methods.items()})()
    with pytest.raises(ValueError, match=f"Mine contradict each other: .*{reason}"):
        make_case().fit(penalty=penalty)


def test_a_penalty_with_too_few_methods_is_refused():
    with pytest.raises(TypeError, match="must define oracle"):
        make_case().fit(penalty=Penalty())
    lopsided = type("Mine", (WeightedAtoms,), {"conjugate": L2.conjugate})()
    with pytest.raises(TypeError, match="conjugate, which needs value and prox"):
        make_case().fit(penalty=lopsided)


@pytest.mark.parametrize("base", [L1, Group])
@pytest.mark.parametrize("cheap", [0.0, 0.9])
def test_one_cheap_feature_among_many_contradicts_the_inherited_dual_norm(base, cheap):
    cost = np.where(np.arange(200) == 7, cheap, 1.0)[:, None]

    class Adaptive(base):
        def value(self, W):
            return super().value(cost * W)

        def prox(self, W, step):
            return np.vstack([base().prox(w[None], step * c) for w, c in zip(W, cost, strict=True)])

    with pytest.raises(ValueError, match=r"row 7 is not\. It inherits dual_norm, oracle"):
        make_case(d=200).fit(penalty=Adaptive(), alpha_ratio=1.0)
