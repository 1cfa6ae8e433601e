"""Problems with free covariates: three batches, which sum to the intercept, and an age."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np

from dtrace.penalties import ElasticNet, LatentGroup, Weighted
from tests.penalties import norms
from tests.reference import assert_honest, make_case

ALPHA = 0.03
FACTORS = np.array([1, 1, 2, 0.5, 1, 0, 0, 0, 0])
NAMES = [*"abcde", "north", "south", "west", "age"]
PENALTIES = norms.PENALTIES | {
    "l2": ("l2", lambda W: (cp.sum_squares(W) / 2, [])),
    "elastic": (ElasticNet(0.5), lambda W: (cp.norm1(W) / 2 + cp.sum_squares(W) / 4, [])),
    "latent": (LatentGroup([*norms.GROUPS, [5, 6, 7, 8]], [*norms.WEIGHTS, 1]), norms.latent),
}


@cache
def with_covariates(loss, n=60, tasks=0):
    case, rng = make_case(loss, n=n, tasks=tasks, weighted=True, seed=1), np.random.default_rng(0)
    batch = rng.integers(3, size=n)
    age = 5 * case.X[:, 0] + rng.normal(50, 10, n)
    X = np.column_stack([case.X + rng.normal(size=(3, 5))[batch], np.eye(3)[batch], age])
    return replace(case, X=X)


def definition(name):
    return lambda W: PENALTIES[name][1](np.diag(FACTORS)[:5] @ W)


def fit(case, name, **settings):
    return case.fit(penalty=Weighted(PENALTIES[name][0], FACTORS), **{"alpha": ALPHA} | settings)


def assert_optimal(case, name, model):
    def norm(model):
        omega, constraints = definition(name)(cp.Constant(np.atleast_2d(model.coef_).T))
        if not omega.variables():
            return omega.value
        return cp.Problem(cp.Minimize(omega), constraints).solve(solver=cp.CLARABEL)

    assert model.result_.certified
    optimum = case.optimum(model.alpha_, definition(name), model.fit_intercept)
    assert_honest(case, model, optimum, norm)
