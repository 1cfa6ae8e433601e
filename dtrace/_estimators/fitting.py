"""`fit` for one alpha, and the steps that paths and cross-validation share with it."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from dtrace._data import Dataset, as_dataset
from dtrace._data.cells.preprocessing import remembered
from dtrace._estimators import parameters
from dtrace._estimators.base import CHOSEN, LinearModel
from dtrace._estimators.carrying import Carrying, read_as_trained
from dtrace._estimators.names import name_labels, with_label_sets
from dtrace._estimators.outcome import CUT_SHORT
from dtrace._estimators.raw import recipe_for_successor
from dtrace._formats.archive import PathOrUrl
from dtrace._jobs.label_blocks import label_blocks
from dtrace._jobs.monitor import Observer
from dtrace._jobs.ridge.by_output import checked_alphas, fit_by_output
from dtrace._jobs.ridge.least_squares import direct_start
from dtrace._jobs.solving import certify, start_from
from dtrace._jobs.training import Training
from dtrace._linalg import dense
from dtrace._losses import Family
from dtrace._models import calibration
from dtrace._models.common import mean_of_tasks
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor
from dtrace._solvers import Result
from dtrace.penalties import Penalty, _registry


class Trainable(LinearModel):
    _observer: Observer | None = None
    # The defaults also serve a model that was pickled before these were parameters.
    missing_targets = "raise"
    unseen_tasks = "raise"
    allow_singletons = False
    max_time: float | None = None

    def refit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
        checkpoint: PathOrUrl | None = None,
    ) -> "OneAlpha":
        """A new model of these rows, with this one's penalty, alpha and calibration, and no search.

        It starts from this model, which is left as it is, but ends at the optimum for the rows that
        it is given: pass the old ones too. They are read as in training, and may have new classes,
        labels, outputs or tasks. What held-out rows showed of this model does not hold for the new
        one, so `threshold` and `predict_set` need `conformalize` again.

        Parameters
        ----------
        X, y, sample_weight, task, offset
            As for `fit`.
        checkpoint : path or URL, optional
            For the new fit. All other parameters are this model's.

        Returns
        -------
        LogisticRegression, LinearRegression or PoissonRegression
            After a search, it also has that search's `penalty_` and `scale_`.
        """
        dataset = read_as_trained(self, X, y, sample_weight, task, offset)
        new, scale = self._successor().set_params(checkpoint=checkpoint), getattr(self, "scale_", 1)
        penalty = _registry.resolve(new.penalty)
        with new._training(dataset, None, None, None, [penalty]) as training:
            carrying = Carrying(self, training.plan.schema, dataset)
            if carrying.caution:
                warnings.warn(carrying.caution, stacklevel=2)
            if np.ndim(new.alpha):
                new.alpha = training.parameters["alpha"] = carrying.alphas(np.asarray(new.alpha))
            old = (
                self._edited_fit if scale == 1 else calibration.scaled(self._edited_fit, 1 / scale)
            )
            fit = new._solve(training, penalty, carrying.start(old), is_partial=carrying.has_new)
        new._adopt_trained(fit if scale == 1 else calibration.scaled(fit, scale), training.dataset)
        vars(new).update({name: vars(self)[name] for name in CHOSEN if name in vars(self)})
        new.metadata_ = recipe_for_successor(self, dataset)
        name_labels(new, new.metadata_)
        if CUT_SHORT in getattr(self, "concerns_", ()):
            vars(new)["concerns_"] = [CUT_SHORT]
            warnings.warn(CUT_SHORT, stacklevel=2)
        warn_if_short([fit.result], training)
        return new

    @abstractmethod
    def _successor(self) -> "OneAlpha":
        """An estimator that is set to the penalty and alpha of this fitted one."""

    @property
    def common_coef_(self) -> np.ndarray:
        """With tasks, the mean of their coefficients."""
        coef = dense(self._common_model.W).T
        return coef[0] if self._fit.predictor.schema.vector else coef

    @property
    def common_intercept_(self) -> Any:
        """With tasks, the intercept that goes with `common_coef_`."""
        b = self._common_model.b
        return b[0] if self._fit.predictor.schema.vector else b

    @property
    def _common_model(self) -> Predictor:
        fit = self._edited_fit
        if fit.predictor.schema.tasks is None:
            raise AttributeError(f"{type(self).__name__} was fitted without tasks")
        return mean_of_tasks(fit)

    @property
    def _predictor(self) -> Predictor:
        predictor = super()._predictor
        if self.unseen_tasks == "raise" or predictor.schema.tasks is None:
            return predictor
        parameters.check({"unseen_tasks": self.unseen_tasks})
        return replace(predictor, fallback=self._common_model)

    def _predictor_for(self, n_rows: int) -> Predictor:
        return super()._predictor_for(n_rows) if self.unseen_tasks == "raise" else self._predictor

    def _adopt_trained(self, fit: Fit, dataset: Dataset) -> Self:
        fit = replace(fit, has_offsets=dataset._has_offsets)
        self._adopt(with_label_sets(fit, dataset), dataset.feature_names)
        self.preprocessing_ = remembered(dataset)
        if (
            fit.has_offsets
            and fit.training
            and (doubt := fit.predictor.family.doubt_offsets(fit.training.baseline))
        ):
            warnings.warn(doubt, stacklevel=3)
        # As in scikit-learn, a matrix that the user passed as y keeps the numbers of its columns.
        if dataset._columns["y"].kind == "stored":
            name_labels(self, dataset._attributes, dataset._target_names)
        return self

    def _with_gaps(self, dataset: Dataset) -> Dataset:
        return dataset._read_as(missing_targets=self.missing_targets == "ignore")

    @abstractmethod
    def _family(self, target_shape: tuple[int, ...]) -> Family:
        """The family that explains targets of this shape."""

    @contextmanager
    def _training(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        task: Any,
        penalties: Sequence[Penalty],
        offset: Any = None,
    ) -> Iterator[Training]:
        settings = self.get_params(deep=False)
        parameters.check(settings)
        settings.pop("allow_singletons", None)  # It changes no fit, so no checkpoint either.
        dataset = self._with_gaps(as_dataset(X, y, sample_weight, task, offset=offset))
        if dataset._target_shape is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
                + (" and the Dataset has no targets" if isinstance(X, Dataset) else "")
            )
        family = self._family(dataset._target_shape)
        with Training(settings, family, dataset, penalties, self._observer) as training:
            if not self.allow_singletons:
                training.plan.survey.refuse_identifiers()
            yield training


class OneAlpha(Trainable):
    alpha: Any
    alpha_ratio: float
    radius: float | None
    penalty: str | Penalty
    standardize: bool
    fit_intercept: bool
    warm_start: bool
    tol: float

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, data frame, zarr or Dask collection, or Dataset
            A Dataset brings its own y, weights, tasks and offsets. A list of stores is one.
        y : array of shape (n_rows,) or (n_rows, n_outputs)
        sample_weight : array of shape (n_rows,), optional
        task : array of shape (n_rows,), optional
            Each row's task, as numbers or text. Every task gets its own coefficients.
        offset : number, or array of shape (n_rows,) or (n_rows, n_outputs), optional
            Added to the scores, such as the logarithm of an exposure or another model's logits.
            With two classes, one number a row is added to the log odds of the second.
        """
        penalty = _registry.resolve(self.penalty)
        with self._training(X, y, sample_weight, task, [penalty], offset) as training:
            fit = self._solve(training, penalty, self._last_fit(training))
        self._adopt_trained(fit, training.dataset)
        warn_if_short([fit.result], training)
        return self

    def _successor(self) -> "OneAlpha":
        return clone(self).set_params(alpha=self.alpha_ if self.radius is None else None)

    def _solve(
        self, training: Training, penalty: Penalty, start: Fit | None, *, is_partial: bool = False
    ) -> Fit:
        """A start that `is_partial` knows nothing of some columns."""
        if np.ndim(self.alpha):
            by_output = checked_alphas(self.alpha, training, penalty)
            training.begin({"job": "fit"})
            return fit_by_output(training, penalty, by_output, stage="fit")
        if blocks := label_blocks(training, penalty, {"job": "fit"}):
            alpha = self.alpha or self.alpha_ratio * (blocks.alpha_max() or 1.0)
            return blocks.solve([alpha], start.predictor if start else None)[0]
        training.begin({"job": "fit"})
        objective = training.objective(penalty)
        alpha_max = training.remember("alpha_max", objective.alpha_max)
        alpha = self.alpha or self.alpha_ratio * (alpha_max or 1.0)
        # Dual sweeps begin at the start's own predictions, and for a new class those are so wrong
        # that they took half as many sweeps again as from nothing.
        if is_partial and training.route(objective).name == "dual":
            start = None
        point = direct_start(training, objective, alpha)
        if point is None and start and self.radius is None:
            point = start_from(start, objective)
        alphas = [alpha if self.radius is None else 0.0]
        return certify(training, objective, alphas, alpha_max, stage="fit", start=point)[0]

    def _last_fit(self, training: Training) -> Fit | None:
        """The last solution, if it was asked for and means the same in this problem."""
        if not self.warm_start or not hasattr(self, "_fit"):
            return None
        old = self._fit.predictor
        is_alike = old.schema.matches(training.plan.schema)
        return self._fit if is_alike and old.W.shape[0] == training.dataset.n_features else None


def warn_if_short(results: Sequence[Result], training: Training) -> None:
    """The last of the results is that of the model that the user gets."""
    tol, advice = training.parameters["tol"], training.rounding_advice
    if results[-1].reason == "max_time":
        warnings.warn(_out_of_time(results[-1], training), ConvergenceWarning, stacklevel=3)
        return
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


def _out_of_time(result: Result, training: Training) -> str:
    settings = training.parameters
    if training.deadline.is_interrupted:
        cause, remedy = "was interrupted", "With a checkpoint, it could have been resumed"
    else:
        cause = f"reached max_time ({settings['max_time']:g} s)"
        remedy = "Raise max_time, or give a checkpoint to resume from"
    if settings["checkpoint"] is not None:
        remedy = "Run it again to resume from its checkpoint"
    return (
        f"training {cause}, so the model is the best so far and is not certified. Its relative "
        f"duality gap is {result.gap:.3g}. {remedy}."
    )
