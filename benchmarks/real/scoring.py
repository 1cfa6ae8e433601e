"""The ridge objective and the held-out quality of either side's model, by the same code."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from benchmarks.problems import Problem, Rows

SLAB = 2_048


class Linear(NamedTuple):
    """One row of `coef` for each class, label or task."""

    coef: np.ndarray
    intercept: np.ndarray


def kind(rows: Rows) -> Literal["classes", "labels", "tasks"]:
    if rows.task is not None:
        return "tasks"
    return "classes" if rows.y.ndim == 1 else "labels"


def ridge_alpha(problem: Problem) -> float:
    """The alpha of "l2" that gives scikit-learn's objective."""
    strength = problem.ridge if kind(problem.train) == "tasks" else 1 / problem.ridge
    return strength / problem.train.X.shape[0]


def ridge_objective(model: Linear, problem: Problem) -> float:
    total = 0.0
    for scores, y in _scored(model, problem.train):
        match kind(problem.train):
            case "classes":
                total += (logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]).sum()
            case "labels":
                total += (np.logaddexp(0, scores) - y * scores).sum()
            case "tasks":
                total += np.square(scores - y).sum() / 2
    penalty = np.square(model.coef, dtype=float).sum() / 2
    return total / problem.train.X.shape[0] + ridge_alpha(problem) * penalty


def quality(model: Linear, rows: Rows) -> str:
    """Accuracy, precision at 1 or mean squared error."""
    total, n = 0.0, rows.X.shape[0]
    for scores, y in _scored(model, rows):
        match kind(rows):
            case "classes":
                total += np.sum(scores.argmax(axis=1) == y)
            case "labels":
                total += y[np.arange(len(y)), scores.argmax(axis=1)].sum()
            case "tasks":
                total += np.square(scores - y).sum()
    return f"{total / n:.3f}" if kind(rows) == "tasks" else f"{total / n:.1%}"


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _scored(model: Linear, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Scores in float64, and their targets."""
    W = np.ascontiguousarray(model.coef.T, float)
    for start in range(0, rows.X.shape[0], SLAB):
        slab = slice(start, start + SLAB)
        scores = rows.X[slab].astype(float) @ W + model.intercept
        if rows.task is not None:
            scores = scores[np.arange(len(scores)), rows.task[slab]]
        yield scores, dense(rows.y[slab])
