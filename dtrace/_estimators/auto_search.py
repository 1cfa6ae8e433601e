"""`penalty="auto"`: from the first guess to the certified fit of the best candidate."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from dtrace._estimators.held_out import HeldOut
from dtrace._estimators.outcome import Outcome, Row, within_one_error
from dtrace._estimators.scoring import Scoring
from dtrace._estimators.trials import Trial, Trials
from dtrace._jobs import tuning
from dtrace._jobs.solving import certify
from dtrace._jobs.training import Training
from dtrace._jobs.tuning import Candidate, Sizes
from dtrace._models import calibration
from dtrace._models.fit import Fit
from dtrace._models.profiles import outline
from dtrace.penalties import _registry

logger = logging.getLogger("dtrace")
# The first ridge penalty, as a prior, gives the scores about this variance. On real data the best
# is from a tenth to ten times that.
SCORE_VARIANCE = 10.0
# A few features on a far larger scale must not set it: the mean variance counts up to this many
# times the median.
UNEVEN = 10.0
# Where only the trace norm will fit in memory, it starts at this share of alpha_max.
FIRST_RATIO = 0.03
# Beyond this many rows, the passes cost more than the solver's own work.
MANY_ROWS = 100_000
# Losses this small beside that of a model without features are all as good. Amounts can be
# predicted to many digits that matter, and probabilities cannot.
RESOLUTION = {"classes": 1e-4, "labels": 1e-4, "numbers": 1e-7}


@dataclass(frozen=True)
class _Evaluator:
    """The trials as `tuning` sees them, with any measure of a trial as the loss."""

    trials: Trials
    loss: Callable[[Trial], float]
    kind: str
    saves_passes: bool

    @property
    def resolution(self) -> float:
        return RESOLUTION[self.kind] * next(iter(self.trials.tried.values())).baseline_loss

    def losses(self, candidates: Sequence[Candidate], near: Candidate, stage: str) -> list[float]:
        return [*map(self.loss, self.trials.run(candidates, near, stage))]

    def sizes(self, candidate: Candidate) -> Sizes:
        return Sizes(*self.trials.tried[candidate].sizes)


class AutoSearch:
    def __init__(self, training: Training, scoring: Scoring, held_out: HeldOut) -> None:
        self._training, self._scoring = training, scoring
        self._trials = Trials(training, scoring, held_out)

    def run(self) -> Outcome:
        chosen, tried = self._choose(), self._trials.tried
        rows = {c: Row(c.penalty, c.alpha, each.scores, each.scale) for c, each in tried.items()}
        path = sorted(filter(chosen.has_penalty_of, tried), key=lambda each: -each.alpha)
        trial = tried[chosen]
        logger.info(
            "of %d candidates, chose %r at alpha %g", len(rows), chosen.penalty, chosen.alpha
        )
        return Outcome(
            fit=self._refit(chosen),
            rows=list(rows.values()),
            path=[rows[each] for each in path],
            chosen=rows[chosen],
            summary=outline([tried[c].spectrum for c in path], [tried[c].strengths for c in path]),
            baseline=trial.baseline_score,
            task_sums=trial.task_sums,
            reliability=trial.reliability,
            results=[
                r for each in tried.values() for r in each.results if r.reason == "max_passes"
            ],
        )

    def _choose(self) -> Candidate:
        """The loss is smooth, so it leads the way. Any other score has the last word."""
        training, trials, schema = self._training, self._trials, self._training.plan.schema
        alpha = training.remember("first alpha", self._first_alpha)
        is_large = training.dataset.n_rows > MANY_ROWS
        by_loss = _Evaluator(trials, lambda trial: trial.loss, schema.kind, is_large)
        if training.plan.wide:
            first = Candidate(alpha, ridge_weight=inf).stronger(0)
            peak = tuning.climb(by_loss, first.stronger, first, "step 1 of 1 (low rank)")
            by_loss.losses([peak.vertex], peak.best, "refining")
        else:
            n_tasks = len(schema.offsets) - 1
            # With one direction to learn, every penalty of the family has the same path.
            directions = schema.n_columns - n_tasks * training.family.couples_columns
            low_rank = min(training.dataset.n_features, directions) > 1
            common = n_tasks > 1 or (training.has_gaps and schema.n_columns > 1)
            tuning.search(by_loss, Candidate(alpha).stronger(0), common=common, low_rank=low_rank)

        if self._scoring.name != training.family.scoring:
            by_score = replace(by_loss, loss=lambda trial: -trial.merit[0])
            tuning.climb(by_score, trials.best.stronger, trials.best, "following the score")
        best = trials.best
        if np.isnan(trials.tried[best].scores.mean()):
            raise ValueError(
                f"scoring={self._scoring.name!r} is undefined on some split for every alpha"
            )
        return self._simplest(best) if training.parameters["one_standard_error"] else best

    def _first_alpha(self) -> float:
        training = self._training
        self._trials.prepare()
        risk = self._trials.risk(0)
        if training.plan.wide:
            return FIRST_RATIO * (
                training.objective(_registry.resolve("trace"), risk).alpha_max() or 1.0
            )
        columns, scale = risk.columns, risk.frame.scale
        squares = columns.variance * columns.varies + (columns.mean - risk.frame.mean) ** 2
        squares = (squares if scale is None else squares / scale**2)[squares > 0]
        if not len(squares):
            return 1.0
        total = len(squares) * min(squares.mean(), UNEVEN * np.median(squares))
        return float(total / (SCORE_VARIANCE * training.plan.survey.rows.sum()))

    def _simplest(self, best: Candidate) -> Candidate:
        """The largest alpha whose mean score is within one standard error of the best."""
        least, chosen = within_one_error(self._trials.tried[best].scores), best
        for steps in range(1, tuning.MOST_STEPS + 1):
            candidate = best.stronger(steps / 2)
            (trial,) = self._trials.run([candidate], chosen, "one standard error")
            if not trial.scores.mean() >= least:
                break
            chosen = candidate
        return chosen

    def _refit(self, chosen: Candidate) -> Fit:
        training, penalty = self._training, _registry.resolve(chosen.penalty)
        objective, trial = training.objective(penalty), self._trials.tried[chosen]
        start = self._trials.finish(chosen, objective)
        alpha_max = training.remember("alpha_max", objective.alpha_max)
        stage = f"refit of {chosen.penalty} at alpha {chosen.alpha:g}, score {trial.merit[0]:.4g}"
        (fit,) = certify(training, objective, [chosen.alpha], alpha_max, stage=stage, start=start)
        return calibration.scaled(fit, trial.scale)
