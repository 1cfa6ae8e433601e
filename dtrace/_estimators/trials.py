"""Fitting, calibrating and scoring the candidates of `penalty="auto"`, a few at a time."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.folds import Folds
from dtrace._estimators.held_out import HeldOut
from dtrace._estimators.scoring import Scoring, held_out_rows
from dtrace._jobs.objective import DataRisk, Objective
from dtrace._jobs.solving import approach
from dtrace._jobs.training import Training
from dtrace._jobs.tuning import Candidate, Sizes
from dtrace._linalg import LowRank, Matrix, dense, svd
from dtrace._models import calibration, metrics, reliability
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor, principal
from dtrace._models.profiles import feature_strengths
from dtrace._risks import Point
from dtrace._solvers import Result, State
from dtrace.penalties import _registry

# Newton's method has found the scale once a step changes it by less than this share.
SCALE_ACCURACY, SCALE_STEPS = 0.05, 20
#: W and b, for the features as they are stored.
Model = tuple[Matrix, np.ndarray]


@dataclass(frozen=True)
class Trial:
    """How a candidate did. `loss` is the mean held-out loss, whatever the `scores` measure.

    `spectrum`, `strengths` and `sizes` describe its model on the first split.
    """

    scores: np.ndarray
    loss: float
    scale: float
    baseline_score: float
    baseline_loss: float
    task_sums: metrics.Sums
    results: list[Result]
    spectrum: np.ndarray
    strengths: np.ndarray
    sizes: tuple[float, float]
    reliability: dict[str, Any] | None = None  # Older checkpoints lack it.

    @property
    def merit(self) -> tuple[float, float]:
        """Of equal scores, as accuracy often has, the lower loss is better."""
        score = self.scores.mean()
        return -np.inf if np.isnan(score) else float(score), -self.loss


class Trials:
    """A checkpoint keeps each round's trials, and the models that later rounds may start from."""

    def __init__(self, training: Training, scoring: Scoring, held_out: HeldOut) -> None:
        self.tried: dict[Candidate, Trial] = {}
        self._training, self._scoring, self._held_out = training, scoring, held_out
        self._loss = Scoring(None, training.plan.schema, as_model=lambda fit: None)
        self._risks: dict[int, DataRisk] = {}
        self._states: dict[Candidate, list[State]] = {}
        # The checkpoint holds this very dictionary, so it saves the latest with each round.
        self._models: dict[tuple[Any, ...], list[Model]] = training.remember("models", dict)

    @property
    def best(self) -> Candidate:
        return max(self.tried, key=lambda candidate: self.tried[candidate].merit)

    def run(self, candidates: Sequence[Candidate], near: Candidate, stage: str) -> list[Trial]:
        if new := [each for each in dict.fromkeys(candidates) if each not in self.tried]:
            compute = partial(self._round, new, near, stage)
            found = self._training.remember(f"trials {[*map(astuple, new)]}", compute)
            self.tried |= {each: Trial(**fields) for each, fields in zip(new, found, strict=True)}
        return [self.tried[each] for each in candidates]

    def risk(self, split: int) -> DataRisk:
        if split not in self._risks:
            self._risks[split] = self._training.source.risk(
                split if self._held_out.are_folds else None
            )
        return self._risks[split]

    def prepare(self) -> None:
        """Make every split's risk, in one pass."""
        self._training.together([partial(self.risk, s) for s in range(self._held_out.n_splits)])

    def finish(self, candidate: Candidate, objective: Objective) -> Point | None:
        """Where the final fit should start. All else that the search holds is let go."""
        key = astuple(candidate if astuple(candidate) in self._models else self.best)
        model = self._models[key][0]
        self._models.clear()
        self._models[key], self._risks, self._states = [model], {}, {}
        return objective.point_of(*model)

    def _round(self, new: list[Candidate], near: Candidate, stage: str) -> list[dict[str, Any]]:
        self.prepare()
        splits = range(self._held_out.n_splits)
        label = f"search, {stage}: {len(self.tried)} tried"
        if self.tried:
            label += f", best score {self.tried[self.best].scores.mean():.4g}"
            near = near if astuple(near) in self._models else self.best
        jobs = [partial(self._fit, each, split, near, label) for each in new for split in splits]
        solved = iter(self._training.together(jobs))
        fits: dict[int, list[Fit]] = {split: [] for split in splits}
        for each in new:
            self._states[each], self._models[astuple(each)] = [], []
            for split in splits:
                state, fit = next(solved)
                self._states[each].append(state)
                self._models[astuple(each)].append(self._risks[split].frame.to_raw(*_parts(state)))
                fits[split].append(fit)

        trials = self._judge(new, fits, self.tried[near].scale if self.tried else 1.0)
        known = self.tried | dict(zip(new, trials, strict=True))
        kept = {near, min(new, key=lambda each: known[each].loss)}
        kept.add(max(known, key=lambda each: known[each].merit))
        for each in known.keys() - kept:
            self._models.pop(astuple(each), None)
            self._states.pop(each, None)
        return [vars(trial) for trial in trials]

    def _fit(
        self, candidate: Candidate, split: int, near: Candidate, label: str
    ) -> tuple[State, Fit]:
        """Each split starts from a model of its own: another's has seen its test rows."""
        training, risk = self._training, self._risks[split]
        objective = training.objective(_registry.resolve(candidate.penalty), risk)
        start: Point | State | None = None
        if self.tried:
            start = point = objective.point_of(*self._models[astuple(near)][split])
            if point and near in self._states:
                start = replace(self._states[near][split], point=point)
        state, result = approach(training, objective, candidate.alpha, stage=label, start=start)
        W, b = risk.frame.to_raw(*_parts(state), getattr(risk, "dtype", float))
        predictor = Predictor(training.plan.schema, W, b)
        return state, Fit(
            predictor, candidate.alpha, np.nan, result, training=training.summary(risk)
        )

    def _judge(self, new: list[Candidate], fits: dict[int, list[Fit]], guess: float) -> list[Trial]:
        rows: Any = self._held_out
        scales = self._calibrate(fits, np.full(len(new), guess))
        fits = {split: [*map(calibration.scaled, each, scales)] for split, each in fits.items()}
        scores, baselines = losses, null_losses = self._loss(rows, rows.folds, fits)
        if self._scoring.name != self._loss.name:
            scores, baselines = self._scoring(rows, rows.folds, fits)
        return [
            Trial(
                np.array([each[i].value for each in scores.values()]),
                -float(np.mean([each[i].value for each in losses.values()])),
                scales[i],
                float(np.mean(baselines)),
                -float(np.mean(null_losses)),
                reduce(metrics.add, (each[i].tasks for each in scores.values()), {}),
                [replace(each[i].result, history=()) for each in fits.values()],
                *self._describe(candidate),
                reliability.pooled(each[i].reliability for each in losses.values()),
            )
            for i, candidate in enumerate(new)
        ]

    def _calibrate(self, fits: dict[int, list[Fit]], scales: np.ndarray) -> list[float]:
        """One scale for each candidate, on the test rows of all splits."""
        if not self._training.family.bounded:
            return [1.0] * len(scales)
        rows, unsettled = self._held_out, list(range(len(scales)))
        for _ in range(SCALE_STEPS):
            models = {
                s: [(fits[s][i].predictor, float(scales[i])) for i in unsettled] for s in fits
            }
            sums = reduce(
                np.add, rows.map_rows(partial(_measure, rows.folds, models), name="scale")
            )
            before = scales.copy()
            scales[unsettled] = [*map(calibration.newton_step, scales[unsettled], sums)]
            unsettled = np.flatnonzero(np.abs(scales / before - 1) > SCALE_ACCURACY).tolist()
            if not unsettled:
                break
        return scales.round(3).tolist()

    def _describe(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        (W, b), schema = self._models[astuple(candidate)][0], self._training.plan.schema
        penalised = self._risks[0].frame.from_raw(W, b).W
        spectrum = _singular_values(penalised)
        sizes = Sizes(_typical(spectrum), 0.0)
        if candidate.common_weight is not None:
            parts = self._training.plan.task_columns.split(dense(penalised))
            sizes = Sizes(*(_typical(_singular_values(part)) for part in parts))
        predictor = Predictor(schema, principal(W) if isinstance(W, LowRank) else W, b)
        return spectrum, feature_strengths(predictor), (sizes.own, sizes.common)


def _parts(state: State) -> Model:
    return state.point.W, state.point.b


def _measure(
    folds: Folds | None, models: dict[int, list[tuple[Predictor, float]]], rows: Rows
) -> np.ndarray:
    tests = held_out_rows(folds, models, rows)
    sums = [
        [calibration.measure(*each, tests[split]) for each in models[split]] for split in models
    ]
    return np.sum(sums, axis=0)


def _singular_values(W: Matrix) -> np.ndarray:
    """Largest first. From the smaller Gram matrix, they are quick, and the large ones exact."""
    if isinstance(W, LowRank):
        return svd(W)[1]
    squares = np.linalg.eigvalsh(W.T @ W if W.shape[0] > W.shape[1] else W @ W.T)[::-1]
    return np.sqrt(squares[squares > len(squares) * np.finfo(float).eps * squares[0]])


def _typical(values: np.ndarray) -> float:
    """The mean singular value, if each counts by its own size."""
    return float(values @ values / values.sum()) if values.any() else 0.0
