"""The search along a grid, for labels that are too many to fit at once."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.folds import Folds, ListedFolds
from dtrace._engine import driver_memory
from dtrace._estimators.grid_search import PATHS_SHARE, GridSearch
from dtrace._jobs import route
from dtrace._jobs.label_blocks import LabelBlocks
from dtrace._jobs.training import Training
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor
from dtrace._models.profiles import feature_strengths, outline
from dtrace._models.targets import has_labels
from dtrace.penalties import Penalty


def needs_blocks(training: Training, penalties: Sequence[Penalty]) -> bool:
    """Where W can be whole, the folds share their passes, which is quicker."""
    plan, solver = training.plan, training.parameters["solver"]
    separates = has_labels(plan.schema) and plan.schema.tasks is None
    return plan.wide and separates and all(route.blocks_pay(solver, p, 0, True) for p in penalties)


class BlockGridSearch(GridSearch):
    """`training` has its census and checkpoint, but has not begun: each block is a job."""

    # The latest stage's best model, under its penalty's number, for the final fit to start from.
    _starts: dict[int, Predictor]

    def _find_alpha_max(self) -> list[float]:
        with self._apart() as apart:
            return [self._blocks(apart, each).alpha_max() for each in range(len(self._penalties))]

    def _splits_at_once(self) -> int:
        return 1

    def _score(self, splits: list[int], batch: list[int]) -> tuple[Any, ...]:
        (split,), (which,), training = splits, batch, self._training
        self._starts = {}
        scores: list[Any] = []
        results, strengths, baselines, best = [], [], [np.nan], -np.inf
        for fits in self._path(split, which):
            found, baselines = self._scoring(self._engine, self._folds, {split: fits})
            training.meter.passes += self._scoring.passes * (self._engine is training.engine)
            training.meter.rounds += self._scoring.passes
            for fit, score in zip(fits, found[split], strict=True):
                results.append(replace(fit.result, history=()))
                strengths.append(feature_strengths(fit.predictor))
                if score.value > best:
                    best, self._starts = score.value, {which: fit.predictor}
            scores += found[split]

        untried = len(self._alphas[which]) - len(scores)
        strengths += strengths[-1:] * untried
        values = np.array([score.value for score in scores] + [np.nan] * untried)
        # Singular values would take longer than the fits.
        summaries = [outline([np.zeros(0)] * len(values), strengths)] * (split == 0)
        histograms = self._pool(batch, {split: scores + scores[-1:] * untried})
        return values[None, :, None], results, summaries, baselines, [], histograms

    def _path(self, split: int, which: int) -> Iterator[list[Fit]]:
        """A split's fits, as many at a time as there is room for in float32."""
        training, alphas, start = self._training, self._alphas[which], None
        size = 4 * training.dataset.n_features * training.plan.schema.n_columns
        room = max(int(PATHS_SHARE * driver_memory() / size), 1)
        with self._apart() as apart:
            blocks = self._blocks(apart, which, self._listed(split))
            for first in range(0, len(alphas), room):
                if first and training.deadline.is_up():
                    break
                yield (fits := blocks.solve(alphas[first : first + room], start))
                start = fits[-1].predictor
                training.meter.passes += fits[-1].result.passes

    def _refit(self, which: int, place: int) -> Fit:
        start = vars(self).pop("_starts", {}).get(which)
        before = self._training.meter.passes
        (fit,) = self._blocks(self._training, which).solve([self._alphas[which][place]], start)
        return replace(fit, result=replace(fit.result, passes=before + fit.result.passes))

    def _blocks(self, job: Training, which: int, folds: ListedFolds | None = None) -> LabelBlocks:
        return LabelBlocks(job, self._penalties[which], self._training.measured_columns, folds)

    def _apart(self) -> Training:
        """The same job without its checkpoint, whose files of blocks are the final fit's."""
        training = self._training
        parameters = training.parameters | {"checkpoint": None, "random_state": training.seed}
        settings = parameters, training.family, training.dataset, self._penalties
        return Training(*settings, deadline=training.deadline, show=training.show)

    def _listed(self, split: int) -> ListedFolds | None:
        """The split row by row, so that it holds however the blocks cut the rows into chunks."""
        if self._folds is None:
            return None
        mapper = partial(_roles, self._folds, split)
        chunks = self._training.engine.map_reduce_targets(mapper, operator.or_, name="folds")
        return ListedFolds(np.concatenate([chunks[start] for start in sorted(chunks)]))


def _roles(folds: Folds, split: int, chunks: Iterable[Rows]) -> dict[int, np.ndarray]:
    return {rows.start: folds.roles(rows)[:, [split]] for rows in chunks}
