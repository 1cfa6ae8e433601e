"""A weighted set of atoms, each held as a few rank-one terms so that workers can project on it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from dtrace._linalg import LowRank, as_low_rank, dense, svd
from dtrace._risks import Evaluation, Point
from dtrace._solvers.base import Problem
from dtrace._solvers.factors import intercept_curvature
from dtrace.penalties import Penalty, Trace


@dataclass(frozen=True)
class Support:
    """W = the sum over terms j of theta[owner[j]] * U[:, j] V[:, j]'."""

    U: np.ndarray
    V: np.ndarray
    owner: np.ndarray
    theta: np.ndarray

    @classmethod
    def of(cls, point: Point, penalty: Penalty) -> "Support":
        """The point's own support, or any decomposition whose weights sum to its norm."""
        if isinstance(point.parts, Support):
            return point.parts
        if isinstance(penalty, Trace) or point.norm == 0:
            U, theta, V = svd(point.W)
            return cls(U, V, np.arange(len(theta)), theta)
        whole = as_low_rank(dense(point.W))
        owner = np.zeros(whole.width, int)
        return cls(whole.left, whole.right / point.norm, owner, np.array([point.norm]))

    def point(self, b: np.ndarray, penalty: Penalty) -> Point:
        W = LowRank(self.U * self.theta[self.owner], self.V)
        norm = penalty.value(dense(W)) if penalty._provides("value") else float(self.theta.sum())
        return Point(W if W.width < min(W.shape) else dense(W), b, norm, self)

    def plus(self, atom: LowRank, weight: float) -> "Support":
        """The support with more weight on an atom, which may be in it already."""
        if atom.width == 1:
            same = (atom.left == self.U).all(axis=0) & (atom.right == self.V).all(axis=0)
            same &= np.bincount(self.owner)[self.owner] == 1
            if same.any():
                index = np.arange(len(self.theta))
                return replace(self, theta=self.theta + weight * (index == self.owner[same][0]))
        return Support(
            np.hstack([self.U, atom.left]),
            np.hstack([self.V, atom.right]),
            np.append(self.owner, np.full(atom.width, len(self.theta))),
            np.append(self.theta, weight),
        )

    def pruned(self) -> "Support":
        kept = self.theta > 0
        terms = kept[self.owner]
        owner = (np.cumsum(kept) - 1)[self.owner[terms]]
        return Support(self.U[:, terms], self.V[:, terms], owner, self.theta[kept])

    def by_atom(self, by_term: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, by_term, len(self.theta))

    def slopes(self, G: np.ndarray) -> np.ndarray:
        """The derivative of phi in each weight."""
        return self.by_atom(np.einsum("ij,ij->j", self.U, G @ self.V))


def curvatures(problem: Problem, U: np.ndarray, V: np.ndarray, near: Evaluation) -> np.ndarray:
    """The approximate second derivative of phi along each term u v'."""
    variances = np.einsum("ij,ij->j", U, problem.risk.covariance @ U)
    return np.maximum(variances * (intercept_curvature(near) @ V**2), 1e-100)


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
    units = 1 / np.sqrt(np.concatenate([by_atom, intercept_curvature(near)]))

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
            "gtol": epsilon / 4 * units[: count or None].min(),
            "ftol": 0,
            "maxfun": 200,
            "maxcor": 30,
        },
    )
    theta, b = np.split(found.x * units, [count])
    return replace(support, theta=theta).pruned(), b
