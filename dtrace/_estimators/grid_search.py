"""The search over given penalties, each along a grid of alphas."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from dtrace._data.targets.folds import Folds
from dtrace._engine import Engine, driver_memory
from dtrace._estimators.outcome import Outcome, Row, within_one_error
from dtrace._estimators.paths import grid
from dtrace._estimators.scoring import Score, Scoring
from dtrace._jobs.solving import certify
from dtrace._jobs.training import Training
from dtrace._models import metrics, reliability
from dtrace._models.fit import Fit
from dtrace._models.profiles import summarise_path
from dtrace._solvers import Result
from dtrace.penalties import _registry

# The share of the driver's memory that the paths of all folds may take, to share their passes.
PATHS_SHARE = 1 / 8


class GridSearch:
    """A checkpoint keeps the outcome of each stage. `engine` has the rows to score on."""

    def __init__(
        self,
        training: Training,
        given: Sequence[Any],
        scoring: Scoring,
        engine: Engine,
        folds: Folds | None,
    ) -> None:
        self._training, self._given, self._scoring = training, given, scoring
        self._engine, self._folds = engine, folds
        self._penalties = [_registry.resolve(each) for each in given]
        self._alpha_max = training.remember("alpha_max", self._find_alpha_max)
        self._alphas = [grid(training.parameters, each) for each in self._alpha_max]
        self._results: list[Result] = []
        # For each penalty, the outline of its path on the first split.
        self._summaries: list[dict[str, Any]] = []
        self._baselines: list[float] = []
        # For each penalty, split and alpha, the sums of each task.
        self._task_sums: list[list[list[metrics.Sums]]] = [[] for _ in given]
        # For each penalty and alpha, the histograms of the splits so far.
        self._histograms: dict[tuple[int, int], Any] = {}

    def run(self) -> Outcome:
        training, splits = self._training, list(range(self._folds.count if self._folds else 1))
        batches = [splits] if self._shares_passes(len(splits)) else [[each] for each in splits]
        scores = np.concatenate([self._stage(batch) for batch in batches], axis=2)
        which, place = self._choose(scores)
        alpha, alpha_max = self._alphas[which][place], self._alpha_max[which]
        objective = training.objective(self._penalties[which])
        (fit,) = certify(training, objective, [alpha], alpha_max, stage="refit")
        rows = [
            Row(given, alpha, by_split)
            for given, alphas, table in zip(self._given, self._alphas, scores, strict=True)
            for alpha, by_split in zip(alphas, table, strict=True)
        ]
        path = rows[which * scores.shape[1] :][: scores.shape[1]]
        return Outcome(
            fit=fit,
            rows=rows,
            path=path,
            chosen=path[place],
            summary=self._summaries[which],
            baseline=float(np.mean(self._baselines)),
            task_sums=reduce(metrics.add, (each[place] for each in self._task_sums[which]), {}),
            results=self._results,
            reliability=self._histograms.get((which, place)),
            warning=self._beyond_the_grid(which, scores[which].mean(axis=1), place),
        )

    def _shares_passes(self, n_splits: int) -> bool:
        """A checkpoint follows one fit pass by pass, so with one the folds take turns."""
        training = self._training
        entries = training.dataset.n_features * training.plan.schema.n_columns
        has_room = 8 * entries * len(self._alphas[0]) * n_splits < PATHS_SHARE * driver_memory()
        return training.plan.gram or (has_room and training.parameters["checkpoint"] is None)

    def _choose(self, scores: np.ndarray) -> tuple[int, int]:
        """The best penalty and alpha, from scores by penalty, alpha and split."""
        means = scores.mean(axis=2)
        if np.isnan(means).all():
            raise ValueError(
                f"scoring={self._scoring.name!r} is undefined on some split for every alpha"
            )
        which, place = np.unravel_index(np.nanargmax(means), means.shape)
        if self._training.parameters["one_standard_error"]:
            place = np.argmax(means[which] >= within_one_error(scores[which, place]))
        return int(which), int(place)

    def _beyond_the_grid(self, which: int, means: np.ndarray, place: int) -> str | None:
        """A warning, if the chosen alpha is at an end of its grid and better than its neighbour."""
        alphas, is_spaced = self._alphas[which], self._training.parameters["alphas"] is None
        if len(alphas) > 1 and place == len(alphas) - 1:
            end, remedy = "smallest", "Lower min_ratio" if is_spaced else "Add smaller alphas"
        elif (
            len(alphas) > 1 and means[0] > np.max(means[1:]) and alphas[0] < self._alpha_max[which]
        ):
            end, remedy = "largest", "Add larger alphas"
        else:
            return None
        return (
            f"The best alpha, {alphas[place]:.3g}, is the {end} that was tried, so a better one "
            f'may lie beyond it. {remedy}, or use penalty="auto", whose search has no fixed end.'
        )

    def _find_alpha_max(self) -> list[float]:
        risk = self._training.source.risk()
        return [self._training.objective(penalty, risk).alpha_max() for penalty in self._penalties]

    def _stage(self, splits: list[int]) -> np.ndarray:
        """Scores by penalty, alpha and split."""
        everything = list(range(len(self._penalties)))
        batches = [everything] if self._training.plan.gram else [[each] for each in everything]
        scores = []
        for batch in batches:
            compute = partial(self._score, splits, batch)
            stage = self._training.remember(f"scores {splits} {batch}", compute)
            # The stages of a checkpoint of version 1 lack the last three, and later ones the last.
            found, results, summaries, *rest = stage
            blanks: list[Any] = [[np.nan], [], {}]
            baselines, tasks, self._histograms = rest + blanks[len(rest) :]
            scores.append(found)
            self._results += results
            self._summaries += summaries
            self._baselines += baselines
            for which, paths in zip(batch, tasks, strict=False):
                self._task_sums[which] += paths
        return np.concatenate(scores)

    def _score(self, splits: list[int], batch: list[int]) -> tuple[Any, ...]:
        """The scores, results, summaries, baselines, tasks' sums and histograms, to checkpoint."""
        training, n = self._training, len(self._alphas[0])
        paths = training.together([partial(self._solve, split, batch) for split in splits])
        fits = dict(zip(splits, paths, strict=True))
        scores, baselines = self._scoring(self._engine, self._folds, fits)
        training.meter.passes += self._scoring.passes * (self._engine is training.engine)
        training.meter.rounds += self._scoring.passes

        values = np.array([[score.value for score in scores[split]] for split in splits])
        results = [replace(fit.result, history=()) for each in paths for fit in each]
        spans = [slice(i * n, (i + 1) * n) for i in range(len(batch))]
        summaries = [
            summarise_path([fit.predictor for fit in fits[0][span]]) for span in spans if 0 in fits
        ]
        tasks = [[[s.tasks for s in scores[split][span]] for split in splits] for span in spans]
        by_penalty = values.T.reshape(len(batch), n, len(splits))
        return by_penalty, results, summaries, baselines, tasks, self._pool(batch, scores)

    def _pool(self, batch: list[int], scores: dict[int, list[Score]]) -> dict[Any, Any]:
        """All histograms so far. They move here from the last stage, to keep a checkpoint small."""
        pooled, schema = self._histograms.copy(), self._training.plan.schema
        for at, key in enumerate(product(batch, range(len(self._alphas[0])))):
            new = [each[at].reliability for each in scores.values()]
            pooled[key] = reliability.pooled([reliability.restore(schema, pooled.get(key)), *new])
        self._histograms.clear()
        return pooled

    def _solve(self, split: int, batch: list[int]) -> list[Fit]:
        """The paths of these penalties, one after the other."""
        risk, fits = self._training.source.risk(split if self._folds else None), []
        for which in batch:
            stage = f"fold {split + 1}" + (f" penalty {which + 1}" if which else "")
            objective = self._training.objective(self._penalties[which], risk)
            path = self._alphas[which], self._alpha_max[which]
            fits += certify(self._training, objective, *path, stage=stage)
        return fits
