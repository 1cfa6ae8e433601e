"""Calibrating and scoring models on their held-out rows."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.folds import Folds
from dtrace._estimators.held_out import HeldOut
from dtrace._estimators.scoring import Scoring, held_out_rows
from dtrace._jobs.training import Training
from dtrace._models import calibration, metrics, reliability
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor

# Once a step of Newton's method changes the scale by less than this share, its parabola gives the
# loss there to four digits.
SCALE_ACCURACY, SCALE_STEPS = 0.08, 20


@dataclass(frozen=True)
class Verdict:
    """A model's scores by split at its calibrating `scale`, and what else those rows say of it."""

    scores: np.ndarray
    scale: float
    baselines: np.ndarray
    task_sums: metrics.Sums
    reliability: dict[str, Any] | None


class Judge:
    """Each method takes one model for each split."""

    def __init__(self, training: Training, scoring: Scoring, held_out: HeldOut) -> None:
        self._family, self._scoring = training.family, scoring
        self._loss = Scoring(None, training.plan.schema, as_model=lambda fit: None)
        self._rows: Any = held_out
        self._baseline_loss: float | None = None

    @property
    def scores_by_loss(self) -> bool:
        return self._scoring.name == self._loss.name

    @property
    def baseline_loss(self) -> float:
        assert self._baseline_loss is not None
        return self._baseline_loss

    def losses(self, fits: list[Fit], scale: float) -> tuple[np.ndarray, float]:
        """The losses at the best scale for all splits, and that scale. `scale` is a guess."""
        if not self._family.bounded:
            verdict = self._verdict(self._loss, fits, 1.0)
            self._baseline_loss = -float(verdict.baselines.mean())
            return -verdict.scores, 1.0
        if self._baseline_loss is None:
            null = self._measure(fits, 0.0)
            self._baseline_loss = float(np.mean([calibration.loss_after(0, s) for s in null]))
        for _ in range(SCALE_STEPS):
            sums = self._measure(fits, before := scale)
            scale = round(calibration.newton_step(scale, sums.sum(axis=0)), 3)
            if abs(scale / before - 1) <= SCALE_ACCURACY:
                break
        return np.array([calibration.loss_after(scale - before, each) for each in sums]), scale

    def verdict(self, fits: list[Fit], scale: float) -> Verdict:
        """By the user's own scoring."""
        return self._verdict(self._scoring, fits, scale)

    def _verdict(self, scoring: Scoring, fits: list[Fit], scale: float) -> Verdict:
        scaled = {split: [calibration.scaled(fit, scale)] for split, fit in enumerate(fits)}
        by_split, baselines = scoring(self._rows, self._rows.folds, scaled)
        scores = [score for (score,) in by_split.values()]
        return Verdict(
            np.array([each.value for each in scores]),
            scale,
            np.array(baselines),
            reduce(metrics.add, (each.tasks for each in scores), {}),
            reliability.pooled(each.reliability for each in scores),
        )

    def _measure(self, fits: list[Fit], scale: float) -> np.ndarray:
        models: list[Any] = [(fit.predictor, fit.baseline) for fit in fits]
        mapper = partial(_measure, self._rows.folds, models, scale)
        sums = reduce(np.add, self._rows.map_rows(mapper, name="scale"))
        if not (sums[:, 1] > 0).all():
            raise ValueError("a split has no test rows with a positive weight")
        return sums


def _measure(
    folds: Folds | None, models: list[tuple[Predictor, Predictor]], scale: float, rows: Rows
) -> np.ndarray:
    tests = held_out_rows(folds, range(len(models)), rows)
    return np.array([calibration.measure(*models[s], scale, tests[s]) for s in tests])
