"""`fit` for the estimators that choose their own alpha."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from dtrace._data import Dataset, as_dataset
from dtrace._data.folds import Folds, ListedFolds
from dtrace._engine import Engine
from dtrace._estimators.fitting import Trainable, warn_if_short
from dtrace._estimators.names import check_features, check_targets
from dtrace._estimators.paths import grid
from dtrace._estimators.scoring import Scoring
from dtrace._estimators.splits import make_folds
from dtrace._jobs.training import Training
from dtrace._models import metrics
from dtrace._models.fit import Fit
from dtrace._models.profiles import summarise_path
from dtrace._solvers import Result
from dtrace.penalties import Penalty, _registry


class AlphaSearch(Trainable):
    penalty: Any
    cv: Any
    scoring: Any
    one_standard_error: bool
    tol: float

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        groups: Any = None,
        validation: Any = None,
    ) -> Self:
        """Score a path on held-out rows, choose alpha, and fit all of X with it.

        Parameters
        ----------
        X, y, sample_weight, task
            As for `LogisticRegression.fit`.
        groups : array of shape (n_rows,), optional
            For a splitter that needs them.
        validation : Dataset, or tuple (X, y[, sample_weight[, task]]), optional
            Rows to score on, instead of folds of X.
        """
        if groups is not None and validation is not None:
            raise ValueError("groups is for a splitter, and validation takes the place of folds")
        given = list(self.penalty) if isinstance(self.penalty, list | tuple) else [self.penalty]
        penalties = [_registry.resolve(each) for each in given or [None]]
        with self._training(X, y, sample_weight, task, penalties) as training:
            schema = training.plan.schema
            scoring = Scoring(self.scoring, schema, lambda f: clone(self)._adopt(f, None))
            held_out = None if validation is None else self._validation(validation, training)
            folds = None if held_out else make_folds(self.cv, groups, training)
            if held_out is None:
                scoring.rehearse(training.engine, folds)
            else:
                with Engine(held_out, training.parameters["client"]) as engine:
                    scoring.rehearse(engine, None)
            splits = _describe(folds, held_out, training)
            training.begin({"job": "cv", "cv": splits, "scoring": scoring.describe()}, folds)
            search = _Search(training, penalties, scoring)
            scores = search.over_folds(folds) if folds else search.over(held_out)
            which, place = self._choose(scores)
            fit = search.refit(which, place)

        self._adopt(fit, training.dataset.feature_names)
        self.penalty_ = given[which]
        self.alphas_ = np.array(search.alphas[which])
        self.scores_ = scores[which]
        self.path_summary_ = search.summaries[which]
        self.n_splits_ = scores.shape[2]
        self.best_score_ = float(scores[which, place].mean())
        self.scoring_ = scoring.name if scoring.is_named else "a scorer"
        self.cv_results_ = {
            "penalty": [each for each in given for _ in self.alphas_],
            "alpha": np.ravel(search.alphas),
            "mean_test_score": scores.mean(axis=2).ravel(),
            "std_test_score": scores.std(axis=2).ravel(),
        } | {f"split{i}_test_score": scores[..., i].ravel() for i in range(self.n_splits_)}
        self.baseline_score_ = float(np.mean(search.baselines))
        self.__dict__.pop("task_results_", None)
        if task_sums := search.task_sums(which, place):
            self.task_results_ = metrics.task_results(schema, task_sums)
        warn_if_short([*search.results, fit.result], self.tol)
        return self

    def _choose(self, scores: np.ndarray) -> tuple[int, int]:
        """The best penalty and alpha, from scores by penalty, alpha and split."""
        means = scores.mean(axis=2)
        if np.isnan(means).all():
            raise ValueError(f"scoring={self.scoring!r} is undefined on some split for every alpha")
        which, place = np.unravel_index(np.nanargmax(means), means.shape)
        if self.one_standard_error:
            best = scores[which, place]
            if len(best) < 2:
                raise ValueError("one_standard_error needs at least 2 splits")
            place = np.argmax(means[which] >= best.mean() - best.std(ddof=1) / np.sqrt(len(best)))
        return int(which), int(place)

    def _validation(self, validation: Any, training: Training) -> Dataset:
        held_out = (
            as_dataset(*validation) if isinstance(validation, tuple) else as_dataset(validation)
        )
        train = training.dataset
        check_features(self, held_out, train.n_features, train.feature_names)
        check_targets(held_out, train._target_names)
        if held_out._target_shape is None or held_out._has_tasks != train._has_tasks:
            raise ValueError("validation must have targets, and have tasks if and only if X has")
        if self.one_standard_error:
            raise ValueError("one_standard_error needs folds: a validation set gives one score")
        return held_out


class _Search:
    """The stages of a search. A checkpoint keeps the outcome of each."""

    def __init__(self, training: Training, penalties: Sequence[Penalty], scoring: Scoring) -> None:
        self._training, self._penalties, self._scoring = training, penalties, scoring
        self._alpha_max = training.remember("alpha_max", self._find_alpha_max)
        self.alphas = [grid(training.parameters, each) for each in self._alpha_max]
        self.results: list[Result] = []
        #: For each penalty, the outline of its path on the first split.
        self.summaries: list[dict[str, Any]] = []
        #: The score on each split of the model that ignores the features, or NaN.
        self.baselines: list[float] = []
        # For each penalty, split and alpha, the sums of each task.
        self._task_sums: list[list[list[metrics.Sums]]] = [[] for _ in penalties]

    def over_folds(self, folds: Folds) -> np.ndarray:
        # From a Gram matrix, all folds can be scored in one pass. Otherwise passes are many
        # anyway, and scoring each fold at once keeps only one path in memory.
        splits = list(range(folds.count))
        batches = [splits] if self._training.plan.gram else [[split] for split in splits]
        scores = [self._stage(self._training.engine, folds, batch) for batch in batches]
        return np.concatenate(scores, axis=2)

    def over(self, held_out: Dataset | None) -> np.ndarray:
        with Engine(held_out, self._training.parameters["client"]) as engine:
            return self._stage(engine, None, [0])

    def refit(self, which: int, place: int) -> Fit:
        training, alpha = self._training, self.alphas[which][place]
        risk, penalty = training.source.risk(), self._penalties[which]
        return training.solve(risk, penalty, [alpha], self._alpha_max[which], stage="refit")[0]

    def task_sums(self, which: int, place: int) -> metrics.Sums:
        """A candidate's sums for each task, over the test rows of all splits."""
        return reduce(metrics.add, (path[place] for path in self._task_sums[which]), {})

    def _find_alpha_max(self) -> list[float]:
        risk = self._training.source.risk()
        return [self._training.alpha_max(risk, penalty) for penalty in self._penalties]

    def _stage(self, engine: Engine, folds: Folds | None, splits: list[int]) -> np.ndarray:
        """Scores by penalty, alpha and split."""
        everything = list(range(len(self._penalties)))
        batches = [everything] if self._training.plan.gram else [[each] for each in everything]
        scores = []
        for batch in batches:
            compute = partial(self._score, engine, folds, splits, batch)
            stage = self._training.remember(f"scores {splits} {batch}", compute)
            # The stages of a checkpoint of version 1 lack the last two.
            found, results, summaries, *rest = stage
            baselines, tasks = rest or ([np.nan], [])
            scores.append(found)
            self.results += results
            self.summaries += summaries
            self.baselines += baselines
            for which, paths in zip(batch, tasks, strict=False):
                self._task_sums[which] += paths
        return np.concatenate(scores)

    def _score(
        self, engine: Engine, folds: Folds | None, splits: list[int], batch: list[int]
    ) -> tuple[Any, ...]:
        """The scores, results, summaries, baselines and tasks' sums, as a checkpoint keeps them."""
        training = self._training
        fits: dict[int, list[Fit]] = {split: [] for split in splits}
        summaries = []
        for split in splits:
            risk = training.source.risk(split if folds else None)
            for which in batch:
                stage = f"fold {split + 1}" + (f" penalty {which + 1}" if which else "")
                path = self._penalties[which], self.alphas[which], self._alpha_max[which]
                solved = training.solve(risk, *path, stage=stage)
                fits[split] += solved
                if split == 0:
                    summaries.append(summarise_path([fit.predictor for fit in solved]))
        scores, baselines = self._scoring(engine, folds, fits)
        training.meter.passes += self._scoring.passes * (engine is training.engine)
        training.meter.rounds += self._scoring.passes
        values = np.array([[score.value for score in scores[split]] for split in splits])
        table = values.T.reshape(len(batch), -1, len(splits))
        results = [replace(fit.result, history=()) for each in fits.values() for fit in each]
        n = table.shape[1]
        tasks = [
            [[score.tasks for score in scores[split][i * n : (i + 1) * n]] for split in splits]
            for i in range(len(batch))
        ]
        return table, results, summaries, baselines, tasks


def _describe(folds: Folds | None, held_out: Dataset | None, training: Training) -> str:
    if training.parameters["checkpoint"] is None:
        return ""
    if isinstance(folds, ListedFolds):
        return f"splits {hashlib.sha256(folds.table.tobytes()).hexdigest()[:12]}"
    if folds is not None:
        return f"{folds.count} folds of random_state {training.seed}"
    assert held_out is not None
    return f"validation set {held_out._identity()[:12]}"
