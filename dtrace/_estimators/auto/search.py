"""From the first candidate to the certified fit of the best."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from math import inf, nan
from typing import Any

import numpy as np

from dtrace._estimators.auto import earlier, strategy
from dtrace._estimators.auto.candidates import Candidate, Spreads, short
from dtrace._estimators.auto.climbing import MOST_TRIED, Seen, climb
from dtrace._estimators.auto.direct import DirectTrials, decompositions
from dtrace._estimators.auto.fitter import Fitter
from dtrace._estimators.auto.judge import Judge, Verdict
from dtrace._estimators.auto.strategy import SEARCH_SHARE
from dtrace._estimators.auto.trials import NEGLIGIBLE, OutOfTime, Trials
from dtrace._estimators.held_out import HeldOut
from dtrace._estimators.outcome import CUT_SHORT, Outcome, Row, within_one_error
from dtrace._estimators.scoring import Scoring
from dtrace._jobs.rough import Model
from dtrace._jobs.solving import certify
from dtrace._jobs.training import Training
from dtrace._models import calibration
from dtrace._models.fit import Fit
from dtrace._models.profiles import outline
from dtrace.penalties import L2, _registry
from dtrace.penalties._weighted import with_auto_as

logger = logging.getLogger("dtrace")
# Where only the trace norm will fit in memory, it starts at this share of alpha_max.
FIRST_RATIO = 0.03
# From this many bytes of features times columns, a thousand passes take over a minute.
COSTLY = 5e9
HELD_BACK = (
    "The held-out loss was still falling slowly at the weakest penalty that the search allows on "
    "data of this size. A plain fit with penalty_ and a smaller alpha may predict better, at the "
    "cost of many more passes."
)


@dataclass
class _ByScore:
    """The trials, with the user's score in place of the loss."""

    trials: Trials
    floor: float
    width, baseline = 1, nan

    def negligible(self, loss: float) -> float:
        return NEGLIGIBLE * abs(loss)

    def __call__(self, candidates: Sequence[Candidate], near: Candidate) -> list[Seen]:
        self.trials(candidates, near)
        return [Seen(-self.trials.tried[each].merit[0]) for each in candidates]


class AutoSearch:
    def __init__(self, training: Training, scoring: Scoring, held_out: HeldOut) -> None:
        self._training, self._scoring = training, scoring
        folds = held_out.all_folds
        self._earlier = earlier.read(training.checkpoint, folds.count if folds else 1)
        asked = training.parameters["penalty"]
        given = training.factors(with_auto_as(L2(), asked))
        written = getattr(asked, "factors", None)
        is_plain = given.all() and not self._earlier
        direct = decompositions(training, scoring, held_out) if is_plain else None
        self._fitter = Fitter(training, None if direct else folds)
        self._judge = Judge(training, scoring, held_out)
        self.spreads = Spreads.of(self._fitter.risk(0), training.dataset.is_sparse, given, written)
        parts = self._fitter, self._judge, self.spreads
        self._trials = (
            DirectTrials(direct, training, scoring, held_out, parts)
            if direct
            else Trials(training, *parts)
        )
        if self._earlier and not self._trials.tried:
            self._trials.adopt(self._earlier.tried, self._earlier.models)

    def run(self) -> Outcome:
        key, fields, model, is_held = self._training.remember("choice", self._conclude)
        is_cut_short = self._training.deadline.has_struck
        chosen, verdict, tried = Candidate(*key), Verdict(**fields), self._trials.tried
        penalty = self.spreads.penalty
        rows = {c: Row(penalty(c), c.alpha, each.scores, each.scale) for c, each in tried.items()}
        rows[chosen] = replace(rows[chosen], scores=verdict.scores, scale=verdict.scale)
        path = sorted(filter(chosen.has_penalty_of, tried), key=lambda each: -each.alpha)
        logger.info("of %d candidates, chose %r at %g", len(rows), penalty(chosen), chosen.alpha)
        return Outcome(
            fit=calibration.scaled(self._refit(chosen, model, verdict), verdict.scale),
            rows=list(rows.values()),
            path=[rows[each] for each in path],
            chosen=rows[chosen],
            summary=outline([tried[c].spectrum for c in path], [tried[c].strengths for c in path]),
            baselines=verdict.baselines,
            task_sums=verdict.task_sums,
            reliability=verdict.reliability,
            results=[result for each in tried.values() for result in each.results],
            warning=CUT_SHORT if is_cut_short else HELD_BACK if is_held else None,
        )

    def choose(self, *, separable: bool = False) -> Candidate:
        """The loss is smooth, so it leads the way. Any other score has the last word.

        A `separable` penalty treats each column on its own.
        """
        trials = self._trials
        if self._earlier and self._earlier.chosen:
            return self._earlier.chosen
        with suppress(OutOfTime):
            is_wide = self._training.plan.wide
            best = (
                self._trace_alone() if is_wide else strategy.search(trials, self._scope(separable))
            )
            if not self._judge.scores_by_loss:
                trials.begin("following the score", SEARCH_SHARE, SEARCH_SHARE)
                climb(_ByScore(trials, trials.floor), trials.best.stronger, trials.best)
                best = trials.best
            if np.isnan(trials.tried[best].scores.mean()):
                raise ValueError(
                    f"scoring={self._scoring.name!r} is undefined on some split for every alpha"
                )
            return self._simplest(best) if self._training.parameters["one_standard_error"] else best
        return trials.best

    def _conclude(self) -> tuple[Any, ...]:
        """As plain values: the choice, its verdict, a model to start from, and if it is held."""
        chosen = self.choose()
        if isinstance(self._trials, DirectTrials):
            verdict, start = self._trials.conclusion(chosen)
        else:
            fits, scale = self._trials.fits(chosen), self._trials.tried[chosen].scale
            if self._earlier:
                _, scale = self._judge.losses(fits, scale)
            verdict, first = self._judge.verdict(fits, scale), fits[0].predictor
            start = first.W, first.b
        self._trials.save()
        self._trials.close()
        return astuple(chosen), vars(verdict), start, self._trials.floor == 0

    def _scope(self, separable: bool) -> strategy.Scope:
        training, spreads, schema = self._training, self.spreads, self._training.plan.schema
        n_rows, n_tasks = int(training.plan.survey.rows.sum()), len(schema.offsets) - 1
        starts = [
            spreads.first_ridge(n_rows, power) for power in (0.0, -1.0)[: 1 + spreads.are_mixed]
        ]
        if self._earlier:
            starts[0] = self._earlier.first
        if isinstance(self._trials, DirectTrials):
            starts = [*map(self._trials.best_ridge, starts)]
        # With one direction to learn, every penalty of the family has the same path.
        directions = schema.n_columns - n_tasks * training.family.couples_columns
        has_tasks = n_tasks > 1 or training.has_gaps
        return strategy.Scope(
            starts,
            n_tasks=training.plan.task_columns.count if has_tasks and not separable else 1,
            low_rank=not separable and min(training.dataset.n_features, directions) > 1,
            powers=spreads.differ,
            is_costly=training.family.bounded
            and training.source.data_bytes * schema.width > COSTLY,
        )

    def _trace_alone(self) -> Candidate:
        penalty = _registry.resolve(self.spreads.penalty(Candidate(1.0, ridge_weight=inf)))
        objective = self._training.objective(penalty, self._fitter.risk(0))
        first = Candidate(short(FIRST_RATIO * (objective.alpha_max() or 1.0)), ridge_weight=inf)
        self._trials.begin("step 1 of 1 (low rank)", 0, SEARCH_SHARE)
        return strategy.refined(self._trials, climb(self._trials, first.stronger, first))

    def _simplest(self, best: Candidate) -> Candidate:
        """The largest alpha whose mean score is within one standard error of the best."""
        trials = self._trials
        least, chosen = within_one_error(trials.tried[best].scores), best
        trials.begin("one standard error", SEARCH_SHARE, SEARCH_SHARE)
        for steps in range(1, MOST_TRIED):
            trials([candidate := best.stronger(steps / 2)], chosen)
            if not trials.tried[candidate].scores.mean() >= least:
                break
            chosen = candidate
        return chosen

    def _refit(self, chosen: Candidate, model: Model, verdict: Verdict) -> Fit:
        training = self._training
        self._trials.close()
        objective = training.objective(_registry.resolve(self.spreads.penalty(chosen)))
        start = objective.point_of(*model)
        is_resumed = self._earlier is not None and self._earlier.chosen is not None
        name = "alpha_max" if is_resumed else "alpha_max of the choice"
        alpha_max = training.remember(name, objective.alpha_max)
        score = self._trials.tried[chosen].merit[0] if is_resumed else verdict.scores.mean()
        stage = earlier.final_stage(chosen, score)
        training.show.done(SEARCH_SHARE, then=1)
        return certify(training, objective, [chosen.alpha], alpha_max, stage=stage, start=start)[0]
