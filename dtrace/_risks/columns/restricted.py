"""The risk as a function of a few entries or rows of W, and its quadratic model in the scores.

The variable z lists those coefficients block by block, and then the intercept.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dtrace._linalg import dense, inner
from dtrace._losses import MultiLabel
from dtrace._risks.base import Evaluation, Point
from dtrace._risks.columns.held import HeldColumns, Targets, compiled_loops, engine_sweep
from dtrace._risks.empirical import EmpiricalRisk

# From this share of non-zeros, vector instructions make up for going through the zeros.
DENSE = 0.1
# BLAS takes longer to pack a matrix than to multiply it by this many vectors in turn.
THIN = 3
# Products of smaller means would be denormal, and many times slower.
LEAST_MEAN = 1e-12
# No curvature counts as less than this many roundings of its terms, so that none is negative.
ROUNDINGS = 4
# Coupled columns have up to twice their diagonal's curvature, at which steps would only oscillate.
LEAST_COUPLING = 1.2


class Model(NamedTuple):
    """The loops' arguments. `masses` are the intercept's curvatures, infinite if it is fixed."""

    q: np.ndarray
    h: np.ndarray
    p: np.ndarray
    w: np.ndarray
    masses: np.ndarray
    centres: np.ndarray
    curvatures: np.ndarray


class Restricted(ABC):
    """Scores and the like have a row for each example and are stored in `order`.

    A softmax of `width` 1 is that of two classes, in the difference of their scores.
    """

    order: Any = "F"

    def __init__(self, risk: EmpiricalRisk, targets: Targets, width: int) -> None:
        self.dtype, self.free_intercept = risk.dtype, risk.free_intercept
        self.loss = MultiLabel() if risk.loss.couples_columns and width == 1 else risk.loss
        self.targets, self.width, self.loops = targets, width, compiled_loops()
        self.is_quadratic = self.loss.quadratic
        self._weight: np.ndarray = targets.weight.astype(self.dtype)

    @abstractmethod
    def products(self, coefficients: np.ndarray) -> np.ndarray:
        """X W."""

    @abstractmethod
    def centre_scores(self, coefficients: np.ndarray) -> np.ndarray:
        """What z's intercept lacks of the solver's, since X may not be centred."""

    @abstractmethod
    def sweep(self, model: Model, penalty: Any, z: np.ndarray, zeros_too: bool) -> float:
        """Move each block of z in turn, and the model's gradient with it, as `loops` describes."""

    @abstractmethod
    def _curvatures(self, h: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre that each coefficient's feature is taken about, and its curvature then."""

    def variable(self, coefficients: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.append(coefficients, b - self.centre_scores(coefficients))

    def change(self, step: np.ndarray) -> np.ndarray:
        """What a step in z adds to the scores."""
        change = self.products(step[: -self.width])
        change += step[-self.width :].astype(self.dtype)
        return change

    def scores(self, z: np.ndarray) -> np.ndarray:
        scores = self.change(z).astype(float, copy=False)
        if self.targets.offset is not None:
            scores += self.targets.offset
        return scores

    def evaluate(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """phi, and the means."""
        means = scores.copy(order="K")
        return self.loss.evaluate(means, self.targets.y, self.targets.weight).value, means

    def model(self, means: np.ndarray, damping: float) -> Model:
        """On its own, no row's score would take a step longer than 1 / `damping`."""
        residuals = means.copy(order="K")
        self.loss.subtract_targets(residuals, self.targets.y)
        q, h = self._weighted(residuals), self._weighted(self.loss.variance(means))
        if not self.is_quadratic:
            np.maximum(h, self.dtype(damping) * np.abs(q), out=h)
            h += ROUNDINGS * np.finfo(self.dtype).eps * self._weight[:, None]
        coupled = means if self.loss.couples_columns else means[:0]
        masses = h.sum(axis=0, dtype=float) if self.free_intercept else np.full(self.width, np.inf)
        p = np.maximum(coupled, LEAST_MEAN, dtype=self.dtype, order=self.order)
        return Model(q, h, p, self._weight, masses, *self._curvatures(h, masses))

    def image(self, model: Model, change: np.ndarray) -> np.ndarray:
        """What a change of the scores adds to the model's gradient."""
        image = model.h * change
        if model.p.size:
            others = model.p * change
            np.subtract(others.sum(axis=1, keepdims=True), others, out=others)
            others *= model.p
            image -= self._weighted(others)
        return image

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return np.multiply(values, self._weight[:, None], dtype=self.dtype, order=self.order)

    def _centred(self, first: Any, second: Any, masses: Any) -> tuple[np.ndarray, np.ndarray]:
        centres, floor = first / masses, ROUNDINGS * np.finfo(self.dtype).eps * second
        return centres, np.maximum(second - centres * first, floor + np.finfo(self.dtype).tiny)


class OnEntries(Restricted):
    """The entries in these rows and columns of W, sorted by column. `targets` has those columns."""

    def __init__(
        self,
        risk: EmpiricalRisk,
        held: HeldColumns,
        targets: Targets,
        entries: tuple[np.ndarray, np.ndarray],
        width: int,
    ) -> None:
        super().__init__(risk, targets, width)
        places, self._columns = np.searchsorted(held.features, entries[0]), entries[1]
        starts = np.searchsorted(self._columns, np.arange(width + 1))
        self._entries, self._means = (held.arrays, starts, places), held.means[places]

    def products(self, coefficients: np.ndarray) -> np.ndarray:
        scores: np.ndarray = np.zeros((self.width, len(self._weight)), self.dtype)
        self.loops.add_scores(*self._entries, coefficients, scores)
        return scores.T

    def centre_scores(self, coefficients: np.ndarray) -> np.ndarray:
        return np.bincount(self._columns, self._means * coefficients, self.width)

    def sweep(self, model: Model, penalty: Any, z: np.ndarray, zeros_too: bool) -> float:
        variables = z[: -self.width], z[-self.width :]
        arguments = _by_column(model), penalty, *variables, zeros_too
        return self.loops.sweep_entries(*self._entries, *arguments)

    def _curvatures(self, h: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.loops.entry_moments(*self._entries, h.T)
        return self._centred(first, second, masses[self._columns])


class OnRows(Restricted):
    """The whole rows of W of these features."""

    def __init__(self, risk: EmpiricalRisk, held: HeldColumns, features: np.ndarray) -> None:
        super().__init__(risk, held.targets, risk.shape[1])
        places = np.searchsorted(held.features, features)
        X, means = held.X[places], held.means[places]
        if held.is_sparse and X.nnz >= DENSE * np.prod(X.shape):
            X, centres = X.toarray(), means.astype(X.dtype)
            X -= centres[:, None]
            means = means - centres
        self._design, self._squares = HeldColumns(features, X, means, held.targets), X**2
        self.order = "C" if self._design.is_sparse else "F"

    def products(self, coefficients: np.ndarray) -> np.ndarray:
        X = self._design.X
        W = coefficients.reshape(-1, self.width).astype(X.dtype)
        return X.T @ W if self._design.is_sparse else (W.T @ X).T

    def centre_scores(self, coefficients: np.ndarray) -> np.ndarray:
        return self._design.means @ coefficients.reshape(-1, self.width)

    def sweep(self, model: Model, penalty: Any, z: np.ndarray, zeros_too: bool) -> float:
        Z, b = z[: -self.width].reshape(-1, self.width), z[-self.width :]
        if self._design.is_sparse:
            worst = self.loops.sweep_sparse_rows(
                self._design.arrays, tuple(model), penalty, Z, zeros_too
            )
        else:
            arguments = _by_column(model), penalty, Z, b, zeros_too
            worst = self.loops.sweep_dense_rows(self._design.X, *arguments)
        if self.free_intercept:
            step = -(np.ones_like(model.w) @ model.q) / (self._coupling * model.masses)
            model.q[:] += self.image(model, np.broadcast_to(step.astype(self.dtype), model.q.shape))
            b += step
        return worst

    @property
    def _coupling(self) -> float:
        K = self.width
        return max(K / (K - 1), LEAST_COUPLING) if self.loss.couples_columns else 1.0

    def _curvatures(self, h: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        second = (self._squares @ h).astype(float)
        first = 0 * second if self._design.is_sparse else self._design.X @ h
        centres, curvatures = self._centred(first, second, masses)
        return centres, self._coupling * curvatures


def evaluate(risk: EmpiricalRisk, held: HeldColumns, point: Point) -> Evaluation:
    """`risk.evaluate`, but from the driver's copy if that is all of X. It counts as a pass.

    Only the columns in use make the scores, which halves the work.
    """
    if len(held.features) < risk.shape[0] or held.X.dtype != risk.dtype:
        return risk.evaluate(point)
    engine_sweep(risk).meter.count_pass()
    W, (y, weight, _), loss = dense(point.W), held.targets, risk.loss
    columns, rows = np.nonzero(W.T)
    used = OnEntries(risk, held, held.targets, (rows, columns), W.shape[1])
    R = used.scores(used.variable(W[rows, columns], point.b))
    sums = loss.evaluate(R, y, weight)
    curvature = weight @ loss.variance(R)
    loss.subtract_targets(R, y)
    g = weight @ R
    R *= weight[:, None]
    if y.ndim == 1 and loss.couples_columns:  # A row's residuals sum to zero.
        G = _products(held, R[:, 1:])
        G = np.column_stack([-G.sum(axis=1), G])
    else:
        G = _products(held, R)
    G = G - np.outer(held.means, g)
    return Evaluation(sums.value, G, g * risk.free_intercept, inner(G, W), curvature, sums)


def _products(held: HeldColumns, R: np.ndarray) -> np.ndarray:
    if held.is_sparse:  # SciPy adds a feature's terms one by one, which float32 would not bear.
        return held.X @ R
    R = R.astype(held.X.dtype)
    return held.X @ R if R.shape[1] > THIN else np.column_stack([held.X @ r for r in R.T])


def _by_column(model: Model) -> tuple[np.ndarray, ...]:
    return model.q.T, model.h.T, model.p.T, *model[3:]
