"""Labels that are too many to fit at once.

A sample of them chooses a ridge penalty. All are then fitted by blocks: roughly on one split, to be
calibrated and scored, and from there on all rows.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from dtrace._data import Dataset
from dtrace._engine import Engine
from dtrace._estimators.auto.judge import Judge, Verdict
from dtrace._estimators.auto.search import AutoSearch
from dtrace._estimators.held_out import HeldOut
from dtrace._estimators.outcome import CUT_SHORT, Outcome, Row
from dtrace._estimators.scoring import Scoring
from dtrace._jobs import memory
from dtrace._jobs.label_blocks import LabelBlocks, with_labels
from dtrace._jobs.rough import ROUGH_GAP
from dtrace._jobs.training import Training
from dtrace._models import calibration
from dtrace._models.predictor import Predictor
from dtrace._models.profiles import feature_strengths, outline
from dtrace._models.targets import has_labels
from dtrace.penalties import L2, Weighted, _registry

# Rare and common labels wanted the same alpha on real data, so this many stand for all.
SAMPLED, FEWEST = 256, 8


def are_many_labels(training: Training) -> bool:
    plan, checkpoint = training.plan, training.checkpoint
    is_begun_whole = checkpoint is not None and checkpoint.has("first alpha")  # By an old release.
    separates = has_labels(plan.schema) and plan.schema.tasks is None
    return plan.wide and separates and _sample_size(training) >= FEWEST and not is_begun_whole


class ManyLabels:
    def __init__(self, training: Training, scoring: Scoring, held_out: HeldOut) -> None:
        self._training, self._scoring, self._held_out = training, scoring, held_out
        self._start: Predictor | None = None

    def run(self) -> Outcome:
        training = self._training
        alpha, factors = training.remember("choice for the sampled labels", self._choose)
        given: Any = "l2" if (factors == 1).all() else Weighted("l2", factors)
        is_cut_short = training.deadline.has_struck
        verdict = Verdict(**training.remember("verdict", lambda: self._judge(given, alpha)))
        with self._apart(training.dataset) as whole:
            whole.checkpoint, whole.watch = training.checkpoint, training.watch
            blocks = LabelBlocks(whole, _registry.resolve(given), training.measured_columns)
            (fit,) = blocks.solve([alpha], self._start)
        training.rounding_advice = whole.rounding_advice
        passes = training.meter.passes + fit.result.passes
        fit, self._start = replace(fit, result=replace(fit.result, passes=passes)), None
        row = Row(given, alpha, verdict.scores, verdict.scale)
        return Outcome(
            fit=calibration.scaled(fit, verdict.scale),
            rows=[row],
            path=[row],
            chosen=row,
            summary=outline([np.zeros(0)], [feature_strengths(fit.predictor)]),
            baselines=verdict.baselines,
            task_sums={},
            reliability=verdict.reliability,
            results=[],
            warning=CUT_SHORT if is_cut_short else None,
        )

    def _choose(self) -> tuple[float, np.ndarray]:
        training, held_out = self._training, self._held_out
        measured = np.random.default_rng(training.seed).permutation(training.measured_columns)
        columns = np.sort(measured[: _sample_size(training)])
        with self._apart(with_labels(training.dataset, columns)) as some, ExitStack() as stack:
            some.begin({}, folds := held_out.all_folds)
            engine, dataset = some.engine, some.dataset
            if folds is None:
                dataset = with_labels(held_out.dataset, columns)
                engine = stack.enter_context(Engine(dataset, training.parameters["client"]))
            scoring = self._scoring.for_schema(some.plan.schema)
            search = AutoSearch(some, scoring, HeldOut(some, engine, dataset, folds))
            chosen = search.choose(separable=True)
            return chosen.alpha, search.spreads.factors(chosen.power)

    def _judge(self, given: Any, alpha: float) -> dict[str, Any]:
        training, first = self._training, self._held_out.first_split()
        folds: Any = first.all_folds
        with self._apart(training.dataset, tol=max(training.parameters["tol"], ROUGH_GAP)) as rough:
            penalty, columns = _registry.resolve(given), training.measured_columns
            fits = LabelBlocks(rough, penalty, columns, folds).solve([alpha])
        training.meter.passes += fits[0].result.passes
        self._start, judge = fits[0].predictor, Judge(training, self._scoring, first)
        return vars(judge.verdict(fits, judge.losses(fits, 1.0)[1]))

    def _apart(self, dataset: Dataset, **changes: Any) -> Training:
        training = self._training
        parameters = training.parameters | {"checkpoint": None, "random_state": training.seed}
        settings = parameters | changes, training.family, dataset, [L2()]
        return Training(*settings, deadline=training.deadline, show=training.show)


def _sample_size(training: Training) -> int:
    room = memory.dense_bytes(training.engine, factored=False, columns=SAMPLED)
    return int(min(room // (8 * training.dataset.n_features), SAMPLED))
