"""Each convex penalty beside its definition in CVXPY."""

from functools import cache

import cvxpy as cp
import numpy as np

from dtrace.penalties import LatentGroup, Penalty, SparsePlusLowRank
from tests.reference import make_case

GROUPS, WEIGHTS = [[0, 1], [1, 2, 3], [3, 4], [4], [2, 0]], [1.0, 1.5, 1.2, 0.9, 1.1]
L1_WEIGHT = 0.55


class NonNegative(Penalty):
    """A user's penalty with only an oracle, and a gauge that is not a norm."""

    def oracle(self, direction):
        atom = np.zeros(direction.shape)
        atom.flat[direction.argmax()] = 1
        return atom


class Frobenius(Penalty):
    """A user's penalty with a prox."""

    def oracle(self, direction):
        return direction / np.linalg.norm(direction)

    def value(self, W):
        return np.linalg.norm(W)

    def prox(self, W, step):
        return W * max(1 - step / max(np.linalg.norm(W), 1e-300), 0)


def latent(W):
    pieces = [cp.Variable((len(group), W.shape[1])) for group in GROUPS]
    total = sum(np.eye(W.shape[0])[:, g] @ Z for g, Z in zip(GROUPS, pieces, strict=True))
    return sum(w * cp.norm(Z, "fro") for w, Z in zip(WEIGHTS, pieces, strict=True)), [total == W]


def additive(W):
    S = cp.Variable(W.shape)
    return cp.normNuc(W - S) + L1_WEIGHT * cp.sum(cp.abs(S)), []


PENALTIES = {
    "l1": ("l1", lambda W: (cp.sum(cp.abs(W)), [])),
    "group": ("group", lambda W: (cp.sum(cp.norm(W, axis=1)), [])),
    "trace": ("trace", lambda W: (cp.normNuc(W), [])),
    "latent": (LatentGroup(GROUPS, WEIGHTS), latent),
    "additive": (SparsePlusLowRank(L1_WEIGHT), additive),
    "oracle": (NonNegative(), lambda W: (cp.sum(W), [W >= 0])),
    "prox": (Frobenius(), lambda W: (cp.norm(W, "fro"), [])),
}


@cache
def case_of(loss, tasks=0):
    return make_case(loss, n=50, tasks=tasks, weighted=True, seed=1)


@cache
def optimum(loss, name, alpha, radius=None, tasks=0):
    return case_of(loss, tasks).optimum(alpha, PENALTIES[name][1], radius=radius)


def norm(name, coef):
    """Omega of fitted coefficients, from the definition."""
    expression, constraints = PENALTIES[name][1](cp.Constant(np.atleast_2d(coef).T))
    if not expression.variables():
        assert all(each.value() for each in constraints)
        return float(expression.value)
    return cp.Problem(cp.Minimize(expression), constraints).solve(solver=cp.CLARABEL)
