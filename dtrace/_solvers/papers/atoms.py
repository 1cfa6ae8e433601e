"""Iterates as weighted sets of atoms, and R1D's restricted problem over their weights."""

from dataclasses import replace

import numpy as np
import scipy.optimize

from dtrace._linalg import Matrix, dense, svd
from dtrace._risks import Evaluation, Point
from dtrace._solvers.base import Problem, declared
from dtrace._solvers.numerics.limits import TINY_CURVATURE
from dtrace.penalties._capabilities import Capabilities
from dtrace.penalties._support import Support

# Each evaluation of the restricted problem is a pass, which a long memory spends well.
EVALUATIONS, MEMORY = 200, 30


def support_of(point: Point, penalty: Capabilities) -> Support:
    """The point's own support, or any decomposition whose weights sum to its norm."""
    if isinstance(point.parts, Support):
        return point.parts
    return _decompose(point.W, point.parts, point.norm, penalty)


def condensed(support: Support, penalty: Capabilities) -> Support:
    """The same matrix in few atoms, of no more total weight."""
    return _decompose(support.W, support, support.theta.sum(), penalty)


def point_of(support: Support, b: np.ndarray, penalty: Capabilities) -> Point:
    W = support.W
    norm = penalty.value(dense(W)) if penalty.value else float(support.theta.sum())
    return Point(W if W.width < min(W.shape) else dense(W), b, norm, support)


def _decompose(W: Matrix, parts: object, norm: float, penalty: Capabilities) -> Support:
    if norm == 0:
        return Support.of_terms(*svd(W))
    if decompose := declared(penalty.atoms).decompose:
        return decompose(W, parts)
    # Any point of the unit ball can stand in for an atom.
    return Support.of_atoms([dense(W) / norm], np.array([norm]), W.shape)


def curvatures(problem: Problem, U: np.ndarray, V: np.ndarray, near: Evaluation) -> np.ndarray:
    """The approximate second derivative of phi along each term u v': (u'C u) (v' diag(h) v)."""
    variances = np.einsum("ij,ij->j", U, problem.risk.covariance @ U)
    return np.maximum(variances * (near.safe_curvature @ V**2), TINY_CURVATURE)


def solve_restricted(
    problem: Problem,
    support: Support,
    b: np.ndarray,
    near: Evaluation,
    alpha: float,
    epsilon: float,
) -> tuple[Support, np.ndarray]:
    """Minimise over the support's weights, kept non-negative, and the intercept, to epsilon."""
    restricted, count = problem.risk.restrict(support.U, support.V), len(support.theta)
    by_atom = support.by_atom(curvatures(problem, support.U, support.V, near))
    # In these units, every variable has a curvature of about 1.
    units = 1 / np.sqrt(np.concatenate([by_atom, near.safe_curvature]))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta, b = np.split(x * units, [count])
        value, slopes, g = restricted(theta[support.owner], b)
        gradient = np.concatenate([support.by_atom(slopes) + alpha, g])
        return value + alpha * theta.sum(), gradient * units

    found = scipy.optimize.minimize(
        objective,
        np.concatenate([support.theta, b]) / units,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * count + [(None, None)] * len(b),
        options={
            # Well within epsilon, so that one more atom does not undo it.
            "gtol": epsilon / 4 * units[: count or None].min(),
            "ftol": 0,
            "maxfun": EVALUATIONS,
            "maxcor": MEMORY,
        },
    )
    theta, b = np.split(found.x * units, [count])
    return replace(support, theta=theta).pruned(), b
