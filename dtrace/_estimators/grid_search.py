"""The search over given penalties, each along a grid of alphas."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from dtrace._data.targets.folds import Folds
from dtrace._engine import Engine, driver_memory
from dtrace._estimators.outcome import Outcome, Row, within_one_error
from dtrace._estimators.paths import grid
from dtrace._estimators.per_target import ABSOLUTE, output_formula
from dtrace._estimators.scoring import Score, Scoring
from dtrace._jobs.objective import Objective
from dtrace._jobs.ridge.errors import Models
from dtrace._jobs.ridge.kernel import Unresolved
from dtrace._jobs.ridge.least_squares import least_squares
from dtrace._jobs.solving import certify, start_from
from dtrace._jobs.training import Training
from dtrace._models import metrics, reliability
from dtrace._models.fit import Fit
from dtrace._models.profiles import summarise_path
from dtrace._risks import Point
from dtrace._solvers import Result, Solution
from dtrace.penalties import _registry

# The share of the driver's memory that the paths of all folds may take, to share their passes.
PATHS_SHARE = 1 / 8
# The final fit has no neighbour to start from, and takes about this share of a split's time.
REFIT_SHARE = 1 / 4
#: A split's model, as the point that it is for the objective over all rows.
Start = Callable[[Objective], Point | None]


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
        self._n_splits = folds.count if folds else 1
        # By penalty, alpha and split. What the deadline leaves untried stays NaN.
        self._scores = np.full((len(given), len(self._alphas[0]), self._n_splits), np.nan)
        self._is_scored = np.zeros((len(given), self._n_splits), bool)
        self._baselines = np.full(self._n_splits, np.nan)
        # For each penalty, a split's model at each alpha of this stage, and the best one so far.
        # That stands in if there is no time to fit all the rows.
        self._paths: dict[int, list[Start]] = {}
        self._leaders: dict[int, Start] = {}
        self._direct = least_squares(training)
        # For each penalty, split and alpha, the sums of each task.
        self._task_sums: list[list[list[metrics.Sums]]] = [[] for _ in given]
        # For each penalty and alpha, the histograms of the splits so far.
        self._histograms: dict[tuple[int, int], Any] = {}

    def run(self) -> Outcome:
        training, stages = self._training, self._stages()
        share = 1 / (len(stages) * (1 + REFIT_SHARE / self._n_splits))
        for number, (splits, batch) in enumerate(stages):
            if number and training.deadline.is_up():
                break
            training.show.done(number * share, then=(number + 1) * share)
            self._stage(splits, batch)
        training.show.done(len(stages) * share, then=1.0)
        scores = self._scores[:, :, self._finished_splits]
        which, place = self._choose(scores)
        fit = self._refit(which, place)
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
            baselines=self._baselines[self._finished_splits],
            task_sums=reduce(metrics.add, (each[place] for each in self._task_sums[which]), {}),
            results=self._results,
            reliability=self._histograms.get((which, place)),
            warning=self._beyond_the_grid(which, scores[which].mean(axis=1), place),
        )

    @property
    def _finished_splits(self) -> np.ndarray:
        """Those on which every penalty was scored, or failing that, the first was."""
        by_all = np.asarray(self._is_scored.all(axis=0))
        return by_all if by_all.any() else self._is_scored[0]

    def _refit(self, which: int, place: int) -> Fit:
        training, alpha = self._training, self._alphas[which][place]
        objective, start = training.objective(self._penalties[which]), None
        if self._direct and self._is_direct(which):
            start = self._direct.start(objective, alpha)
        self._direct = None
        solve = partial(certify, training, objective, [alpha], self._alpha_max[which])
        fits = solve(stage="refit", start=start)
        if training.deadline.has_struck and not fits[0].result.converged and which in self._leaders:
            fits += solve(stage="end", start=self._leaders[which](objective))
        return min(fits, key=lambda fit: fit.result.objective)

    def _stages(self) -> list[tuple[list[int], list[int]]]:
        """The splits and the penalties that are fitted together, and then scored in one pass."""
        everything, size = list(range(len(self._penalties))), self._splits_at_once()
        batches = [everything] if self._training.plan.gram else [[each] for each in everything]
        splits = list(range(self._n_splits))
        groups = [splits[start : start + size] for start in range(0, len(splits), size)]
        return list(product(groups, batches))

    def _splits_at_once(self) -> int:
        """A checkpoint follows one fit pass by pass, so with one the folds take turns."""
        training = self._training
        entries = training.dataset.n_features * training.plan.schema.n_columns
        room = int(PATHS_SHARE * driver_memory() / (8 * entries * len(self._alphas[0])))
        if all(map(self._is_direct, range(len(self._penalties)))):
            return self._n_splits
        if training.plan.gram:
            return max(room // len(self._penalties), 1)
        shares = room >= self._n_splits and training.parameters["checkpoint"] is None
        return self._n_splits if shares else 1

    def _is_direct(self, which: int) -> bool:
        """Whether the penalty's path comes from decompositions, whose errors give the score."""
        direct, penalty = self._direct, self._penalties[which]
        if direct is None or output_formula(self._scoring, self._training) is None:
            return False
        return direct.narrows(penalty) or (direct.serves(penalty) and direct.is_ridge(penalty))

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
        if self._training.deadline.has_struck:
            return None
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

    def _stage(self, splits: list[int], batch: list[int]) -> None:
        compute = partial(self._score, splits, batch)
        stage = self._training.remember(f"scores {splits} {batch}", compute)
        # The stages of a checkpoint of version 1 lack the last three, and later ones the last.
        found, results, summaries, *rest = stage
        blanks: list[Any] = [[np.nan], [], {}]
        baselines, tasks, self._histograms = rest + blanks[len(rest) :]
        self._results += results
        self._summaries += summaries
        for which, paths in zip(batch, tasks, strict=False):
            self._task_sums[which] += paths
        # Paths that were cut short count only if there are no whole ones.
        if not (self._training.deadline.has_struck and self._is_scored.all(axis=0).any()):
            self._baselines[splits] = baselines
            for which, table in zip(batch, found, strict=True):
                self._scores[which][:, splits], self._is_scored[which, splits] = table, True
                means = self._scores[which][:, self._is_scored[which]].mean(axis=1)
                if which in self._paths and not np.isnan(means).all():
                    self._leaders[which] = self._paths[which][np.nanargmax(means)]
        self._paths.clear()

    def _score(self, splits: list[int], batch: list[int]) -> tuple[Any, ...]:
        """The scores, results, summaries, baselines, tasks' sums and histograms, to checkpoint."""
        if all(map(self._is_direct, batch)):
            with suppress(Unresolved):
                return self._score_directly(splits, batch)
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
        for which, span, table in zip(batch, spans, by_penalty, strict=True):
            self._paths[which] = [partial(start_from, fit) for fit in paths[0][span]]
            for by_alpha, path in zip(table.T, paths, strict=True):
                by_alpha[1:][[*map(_never_began, path[span][1:])]] = np.nan
        return by_penalty, results, summaries, baselines, tasks, self._pool(batch, scores)

    def _score_directly(self, splits: list[int], batch: list[int]) -> tuple[Any, ...]:
        direct, formula = self._direct, output_formula(self._scoring, self._training)
        assert direct is not None and formula is not None
        tables, summaries, absolute = [], [], self._scoring.name == ABSOLUTE
        for which in batch:
            path = self._penalties[which], self._alphas[which]
            errors = direct.errors(self._engine, self._folds, *path, splits, absolute)
            tables.append(np.transpose([formula(sums) for sums in errors]))
            if 0 in splits:
                models = direct.models(0 if self._folds else None, *path)
                summaries.append(models.outline())
                if not direct.is_ridge(path[0]):  # Ridge on all rows takes no longer.
                    self._paths[which] = [partial(_start, models, i) for i in range(len(path[1]))]
        results, direct.short = [*map(_as_result, direct.short)], []
        scores, baselines = np.array(tables)[:, :-1], tables[0][-1].tolist()
        return scores, results, summaries, baselines, [], self._histograms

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


def _never_began(fit: Fit) -> bool:
    """Then it is the model of a larger alpha."""
    return fit.result.reason == "max_time" and len(fit.result.history) == 1


def _start(models: Models, place: int, objective: Objective) -> Point | None:
    return objective.point_of(*models.raw(place))


def _as_result(short: Solution) -> Result:
    """A fit in the span takes no passes, so only the deadline can stop it."""
    reason = "stalled" if short.reason == "stalled" else "max_time"
    return Result(short.objective, short.gap, reason, "exact", "auto", 0, 0, 0, 0.0, ())  # type: ignore[arg-type]
