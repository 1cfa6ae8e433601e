"""`fit` for the estimators that choose their own alpha, or their penalty too."""

import hashlib
import warnings
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from dtrace._data import Dataset, as_dataset
from dtrace._data.annotations import column_values, without_column
from dtrace._data.as_trained import as_trained
from dtrace._data.cells.preprocessing import remembered
from dtrace._data.inputs import is_sources
from dtrace._data.targets.folds import Folds, ListedFolds, StratifiedFolds
from dtrace._engine import Engine
from dtrace._estimators import concerns
from dtrace._estimators.auto.many_labels import ManyLabels, are_many_labels
from dtrace._estimators.auto.search import AutoSearch
from dtrace._estimators.base import unpacked
from dtrace._estimators.block_grid import BlockGridSearch, needs_blocks
from dtrace._estimators.fitting import OneAlpha, Trainable, warn_if_short
from dtrace._estimators.grid_search import GridSearch
from dtrace._estimators.held_out import HeldOut, enough_of
from dtrace._estimators.names import check_features, check_targets
from dtrace._estimators.outcome import Outcome
from dtrace._estimators.per_target import PerTargetSearch, per_target_penalty
from dtrace._estimators.raw import GROUPS_COLUMN
from dtrace._estimators.scoring import Scoring
from dtrace._estimators.splits import Latest, enough_listed, keeping_copies_together, make_folds
from dtrace._jobs.training import Training
from dtrace._models import metrics, reliability
from dtrace._models.fit import Fit
from dtrace.penalties import Trace, _registry, _weighted


class AlphaSearch(Trainable):
    alphas: Any
    penalty: Any
    solver: str
    cv: Any
    scoring: Any
    one_standard_error: bool
    #: The estimator that fits what this one searches.
    _one_alpha: type[OneAlpha]

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        groups: Any = None,
        validation: Any = None,
        offset: Any = None,
    ) -> Self:
        """Score candidates on held-out rows, and fit all of X with the best.

        Parameters
        ----------
        X, y, sample_weight, task, offset
            As for `LogisticRegression.fit`.
        groups : array of shape (n_rows,), or the name of a column of X, optional
            Each row's donor, user or the like. With a number for `cv`, whole groups are held out;
            a splitter is given them. A data frame's column of that name is no feature.
        validation : Dataset, or tuple (X, y[, sample_weight[, task[, offset]]]), optional
            Rows to score on, instead of folds of X.
        """
        if groups is not None and validation is not None:
            raise ValueError("groups is for folds, and validation takes the place of folds")
        dropped = None
        if isinstance(groups, str):
            X = as_dataset(X) if is_sources(X) else X
            features = without_column(X, groups)
            dropped = None if features is X else groups
            X, groups = features, column_values(X, groups)
        is_auto = _weighted.is_auto(self.penalty)
        given = list(self.penalty) if isinstance(self.penalty, list | tuple) else [self.penalty]
        if is_auto:
            self._require_free_hand()
            # Of all that "auto" tries, the trace norm is what any size of model allows.
            penalties = [_weighted.with_auto_as(Trace(), self.penalty)]
        else:
            penalties = [_registry.resolve(each) for each in given or [None]]
        if is_per_target := getattr(self, "alpha_per_target", False):
            # It is ridge on every fold, whether or not it finds its own alphas.
            penalties, is_auto = [per_target_penalty(self.penalty)], False

        with (
            self._training(X, y, sample_weight, task, penalties, offset) as training,
            ExitStack() as stack,
        ):
            training.show.done(0.0)  # Only the search knows what share each of its solves is.
            scoring = Scoring(self.scoring, training.plan.schema, self._for_scorer)
            engine, folds, held_out = training.engine, None, None
            if validation is None:
                folds = self._folds(groups, training, is_auto)
            else:
                held_out = self._validation(validation, training)
                engine = stack.enter_context(Engine(held_out, self.client))
            scoring.rehearse(engine, folds)
            job = {"cv": _describe(folds, held_out, training), "scoring": scoring.describe()}
            if by_blocks := not is_auto and needs_blocks(training, penalties):
                training.take_census(folds)
                training.open_checkpoint({"job": "cv", **job})
            else:
                training.begin({"job": "auto" if is_auto else "cv", **job}, folds)
            if is_auto:
                rows = HeldOut(training, engine, held_out or training.dataset, folds)
                search = ManyLabels if are_many_labels(training) else AutoSearch
                outcome = search(training, scoring, rows).run()
            elif is_per_target:
                outcome = PerTargetSearch(training, scoring, engine, folds).run()
            else:
                grid = BlockGridSearch if by_blocks else GridSearch
                outcome = grid(training, given, scoring, engine, folds).run()
            doubts = concerns.about(outcome, training, scoring, engine, folds)

        fit = outcome.fit
        fit = replace(
            fit, reliability=reliability.restore(fit.predictor.schema, outcome.reliability)
        )
        if training.deadline.has_struck:  # However small its gap, a better one may be untried.
            fit = replace(fit, result=replace(fit.result, reason="max_time"))
        self._adopt_trained(fit, training.dataset)
        self._report(outcome, scoring)
        self.concerns_ = doubts
        if dropped is not None:
            self.metadata_[GROUPS_COLUMN] = dropped
        warn_if_short([*outcome.results, fit.result], training)
        for concern in self.concerns_:
            warnings.warn(concern, stacklevel=2)
        return self

    def _successor(self) -> OneAlpha:
        shared = self._one_alpha._get_param_names() & self.get_params(deep=False).keys()
        chosen = {"penalty": self.penalty_, "alpha": self.alpha_}
        return self._one_alpha(**{name: getattr(self, name) for name in shared} | chosen)

    def _report(self, outcome: Outcome, scoring: Scoring) -> None:
        self.penalty_, self.scale_ = outcome.chosen.penalty, outcome.chosen.scale
        self.best_score_ = float(outcome.chosen.scores.mean())
        self.baseline_score_ = float(outcome.baselines.mean())
        self.scoring_ = scoring.name if scoring.is_named else "a scorer"
        self.alphas_ = np.array([row.alpha for row in outcome.path])
        self.scores_ = np.array([row.scores for row in outcome.path])
        self.n_splits_ = self.scores_.shape[1]
        self.path_summary_ = outcome.summary
        self.cv_results_ = outcome.table
        self.__dict__.pop("task_results_", None)
        if outcome.task_sums:
            schema = outcome.fit.predictor.schema
            self.task_results_ = metrics.task_results(schema, outcome.task_sums)

    def _require_free_hand(self) -> None:
        if self.alphas is not None:
            raise ValueError(
                'penalty="auto" finds its own alphas; to try given ones, name the penalties, such '
                'as penalty=["l2", "trace"]'
            )
        if not (isinstance(self.solver, str) and self.solver == "auto"):
            raise ValueError(f'penalty="auto" needs solver="auto", not {self.solver!r}')

    def _folds(self, groups: Any, training: Training, is_auto: bool) -> Folds:
        folds = make_folds(self.cv, groups, training)
        if self.one_standard_error and folds.count < 2:
            raise ValueError("one_standard_error needs at least 2 splits")
        is_ours = groups is not None and isinstance(self.cv, Integral | Latest | None)
        if is_auto and is_ours and isinstance(folds, ListedFolds) and not self.one_standard_error:
            return enough_listed(folds, training)
        if not (is_auto and isinstance(folds, StratifiedFolds)):
            return folds
        some = enough_of(folds, training.plan.survey)
        if listed := keeping_copies_together(folds, training):
            return listed if self.one_standard_error else ListedFolds(listed.table[:, : some.count])
        return folds if self.one_standard_error else some

    def _for_scorer(self, fit: Fit) -> Self:
        return clone(self)._adopt(fit, None)

    def _validation(self, validation: Any, training: Training) -> Dataset:
        train, (*arrays, offset) = training.dataset, unpacked(validation, "validation")
        held_out = as_trained(remembered(train), *arrays, offset=offset, with_target=True)
        held_out = self._with_gaps(held_out)
        check_features(self, held_out, train.n_features, train.feature_names)
        check_targets(held_out, train._target_names)
        if held_out._target_shape is None or held_out._has_tasks != train._has_tasks:
            raise ValueError("validation must have targets, and have tasks if and only if X has")
        if held_out._has_offsets != train._has_offsets:
            raise ValueError(
                "validation must have offsets if and only if X has. A tuple takes them last: "
                "(X, y, sample_weight, task, offset), with None for what the rows lack"
            )
        if self.one_standard_error:
            raise ValueError("one_standard_error needs folds: a validation set gives one score")
        return held_out


def _describe(folds: Folds | None, held_out: Dataset | None, training: Training) -> str:
    if training.parameters["checkpoint"] is None:
        return ""
    if isinstance(folds, ListedFolds):
        return f"splits {hashlib.sha256(folds.table.tobytes()).hexdigest()[:12]}"
    if folds is not None:
        return f"{folds.count} folds of random_state {training.seed}"
    assert held_out is not None
    return f"validation set {held_out._identity()[:12]}"
