"""`fit` for one alpha, and the steps that paths and cross-validation share with it."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dtrace._data import Dataset, as_dataset
from dtrace._data.schema import Kind, Schema
from dtrace._estimators import parameters
from dtrace._estimators.base import LinearModel
from dtrace._jobs.monitor import Observer
from dtrace._jobs.training import DataRisk, Training
from dtrace._linalg import dense
from dtrace._losses import Loss
from dtrace._models.predictor import LOSS_OF
from dtrace._risks import Point
from dtrace._solvers import Result
from dtrace.penalties import Penalty, _registry
from dtrace.penalties._inspection import capabilities_of


class Trainable(LinearModel):
    _observer: Observer | None = None

    @abstractmethod
    def _kind(self, target_shape: tuple[int, ...]) -> Kind:
        """What targets of this shape mean."""

    def _loss(self, kind: Kind) -> Loss:
        """The loss to minimise on targets of this kind."""
        return LOSS_OF[kind]

    def _training(
        self, X: Any, y: Any, sample_weight: Any, task: Any, penalties: Sequence[Penalty]
    ) -> Training:
        settings = self.get_params(deep=False)
        parameters.check(settings)
        dataset = as_dataset(X, y, sample_weight, task)
        if dataset._target_shape is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
                + (" and the Dataset has no targets" if isinstance(X, Dataset) else "")
            )
        kind = self._kind(dataset._target_shape)
        return Training(settings, kind, self._loss(kind), dataset, penalties, self._observer)


class OneAlpha(Trainable):
    alpha: float | None
    alpha_ratio: float
    radius: float | None
    penalty: str | Penalty
    standardize: bool
    fit_intercept: bool
    warm_start: bool
    tol: float

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, task: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, data frame, zarr or Dask collection, or Dataset
            A Dataset brings its own y, weights and tasks.
        y : array of shape (n_rows,) or (n_rows, n_outputs)
        sample_weight : array of shape (n_rows,), optional
        task : array of shape (n_rows,), optional
            Each row's task, as numbers or text. Every task gets its own coefficients.
        """
        penalty = _registry.resolve(self.penalty)
        with self._training(X, y, sample_weight, task, [penalty]) as training:
            training.begin({"job": "fit"})
            risk = training.source.risk()
            alpha_max = training.remember("alpha_max", lambda: training.alpha_max(risk, penalty))
            alpha = self.alpha or self.alpha_ratio * (alpha_max or 1.0)
            start = self._warm_point(risk, penalty, training.plan.schema)
            alphas = [alpha if self.radius is None else 0.0]
            (fit,) = training.solve(risk, penalty, alphas, alpha_max, stage="fit", start=start)
        self._adopt(fit, training.dataset.feature_names)
        warn_if_short([fit.result], self.tol, training.rounding_advice)
        return self

    def _warm_point(self, risk: DataRisk, penalty: Penalty, schema: Schema) -> Point | None:
        """The last solution, if it was asked for and means the same in this problem."""
        if not self.warm_start or not hasattr(self, "_fit") or self.radius is not None:
            return None
        old = self._fit.predictor
        if not old.schema.matches(schema) or old.W.shape != risk.shape:
            return None
        point = risk.frame.from_raw(old.W, old.b)
        if not risk.free_intercept:
            point = replace(point, b=risk.null_point().b)
        elif (old.b < -50).any():  # A class that was absent may be present now.
            point = replace(point, b=np.where(old.b < -50, risk.null_point().b, point.b))
        can = capabilities_of(penalty)
        if can.value:
            W = point.W if can.factors else dense(point.W)
            return replace(point, W=W, norm=can.value(W))  # type: ignore[arg-type]
        reusable = self._fit.penalty == _registry.fingerprint(penalty)
        if reusable and self._fit.point is not None and not can.given_covariance:
            return replace(self._fit.point, b=point.b)
        return None


def warn_if_short(results: Sequence[Result], tol: float, advice: str | None = None) -> None:
    short = [result for result in results if not result.converged]
    if not short:
        return
    worst = max(short, key=lambda result: result.gap)
    which = "the solver" if len(results) == 1 else f"{len(short)} of {len(results)} fits"
    if worst.reason == "max_passes":
        cause = f"reached max_passes ({worst.passes} passes)"
        remedy = "Raise max_passes, tol or alpha" + (f". {advice}" if advice else "")
    else:
        cause = "could make no more progress"
        remedy = "The tolerance may be below what the arithmetic allows: "
        remedy = advice or remedy + "raise tol or alpha, or set standardize=True"
    warnings.warn(
        f"{which} {cause} at a relative duality gap of {worst.gap:.3g}, above tol={tol:g}. "
        f"{remedy}.",
        ConvergenceWarning,
        stacklevel=3,
    )
