"""Small problems, and their optima by CVXPY: the independent judge of every solver."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import kl_div, logsumexp, xlogy

import dtrace

LOSSES = ("multinomial", "multilabel", "squared")


@dataclass
class Case:
    """A data set. With tasks, each has `width` columns of its own."""

    loss: str
    X: np.ndarray
    y: np.ndarray
    width: int
    weight: np.ndarray | None = None
    task: np.ndarray | None = None
    offset: np.ndarray | None = None

    def model(self, **parameters):
        kinds = {"squared": dtrace.LinearRegression, "poisson": dtrace.PoissonRegression}
        return kinds.get(self.loss, dtrace.LogisticRegression)(**parameters)

    def fit(self, **parameters):
        model = self.model(**parameters)
        return model.fit(self.X, self.y, self.weight, self.task, offset=self.offset)

    def offsets(self, rows):
        offset = np.zeros(len(self.X)) if self.offset is None else self.offset
        return np.broadcast_to(offset.reshape(len(offset), -1), (len(offset), self.width))[rows]

    @property
    def shares(self):
        weight = np.ones(len(self.X)) if self.weight is None else self.weight
        return weight / weight.sum()

    @property
    def groups(self):
        """Each task's rows and columns."""
        task = np.zeros(len(self.X), int) if self.task is None else self.task
        columns = (slice(t * self.width, (t + 1) * self.width) for t in range(task.max() + 1))
        return [(task == t, each) for t, each in enumerate(columns)]

    def risk(self, model):
        """The weighted mean loss of a fitted model, from its coefficients alone."""
        W, b = np.atleast_2d(model.coef_).T, np.atleast_1d(model.intercept_)
        total = 0.0
        for rows, columns in self.groups:
            scores, y = self.X[rows].astype(float) @ W[:, columns] + b[columns], self.y[rows]
            scores += self.offsets(rows)
            if self.loss == "multinomial":
                losses = logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]
            elif self.loss == "multilabel":
                losses = (np.logaddexp(0, scores) - y * scores).sum(axis=1)
            elif self.loss == "poisson":
                losses = kl_div(y, np.exp(scores)).sum(axis=1)
            else:
                losses = ((scores - y.reshape(scores.shape)) ** 2).sum(axis=1) / 2
            total += self.shares[rows] @ losses
        return total

    def optimum(self, alpha, penalty=cp.normNuc, fit_intercept=True, radius=None):
        """The least objective. `penalty(W)` gives an expression, or one and its constraints."""
        K = self.width * len(self.groups)
        W, b = cp.Variable((self.X.shape[1], K)), cp.Variable((1, K))
        risk = 0
        for rows, columns in self.groups:
            y, scores = self.y[rows], self.X[rows].astype(float) @ W[:, columns]
            scores += self.offsets(rows)
            if fit_intercept:
                scores += np.ones((len(y), 1)) @ b[:, columns]
            if self.loss == "multinomial":
                own = cp.sum(cp.multiply(np.eye(self.width)[y], scores), axis=1)
                losses = cp.log_sum_exp(scores, axis=1) - own
            elif self.loss == "multilabel":
                losses = cp.sum(cp.logistic(scores) - cp.multiply(y, scores), axis=1)
            elif self.loss == "poisson":
                losses = cp.sum(cp.exp(scores) - cp.multiply(y, scores) + xlogy(y, y) - y, axis=1)
            else:
                losses = cp.sum(cp.square(scores - y.reshape(scores.shape)), axis=1) / 2
            risk += self.shares[rows] @ losses
        norm = penalty(W)
        norm, constraints = norm if isinstance(norm, tuple) else (norm, [])
        if radius is None:
            problem = cp.Problem(cp.Minimize(risk + alpha * norm), constraints)
        else:
            problem = cp.Problem(cp.Minimize(risk), [*constraints, norm <= radius])
        return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def make_case(loss="multinomial", n=80, d=5, width=3, tasks=0, weighted=False, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) @ (np.eye(d) + 0.3 * rng.standard_normal((d, d))) + 0.5
    task = rng.permutation(n) % tasks if tasks else None
    W = rng.standard_normal((d, 2)) @ rng.standard_normal((max(tasks, 1), 2, width)) / d**0.5
    scores = np.einsum("ij,ijk->ik", X - 0.5, W[task if tasks else np.zeros(n, int)])
    scores += 0.3 * rng.standard_normal(width)
    if loss == "multinomial":
        y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    elif loss == "multilabel":
        y = (scores + rng.logistic(size=scores.shape) > 0).astype(int)
    elif loss == "poisson":
        y = rng.poisson(np.exp(2 * np.tanh(scores / 4) + 0.5))
    else:
        y = scores + 0.5 * rng.standard_normal(scores.shape) + 2
    return Case(loss, X, y, width, rng.uniform(0.2, 3, n) if weighted else None, task)


def trace_norm(model):
    return np.linalg.norm(np.atleast_2d(model.coef_), "nuc")


def assert_honest(case, model, optimum, norm=trace_norm):
    """The reported objective is the model's own, and the gap covers its error."""
    result = model.result_
    objective = case.risk(model) + model.alpha_ * norm(model)
    assert abs(result.objective - objective) <= 1e-6 * objective
    assert -1e-6 <= (objective - optimum) / objective <= result.gap + 1e-7
