"""The candidates that have been tried, and the fits from which the next ones start.

Within a stage, each fit goes on from the solver's state at its neighbour. A stage starts from
models alone, which a checkpoint keeps, so a resumed search takes the very same steps. Only under
`max_time` does it go on from within a stage, and its steps may then differ a little.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from dtrace._estimators.auto.candidates import Candidate, Spreads
from dtrace._estimators.auto.climbing import Seen
from dtrace._estimators.auto.fitter import Fitter, Job
from dtrace._estimators.auto.judge import Judge
from dtrace._estimators.auto.strategy import Sizes
from dtrace._jobs.rough import Model, Rough
from dtrace._jobs.training import Training
from dtrace._linalg import LowRank, Matrix, dense, gram, svd, with_rows
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor, principal
from dtrace._models.profiles import feature_strengths
from dtrace._solvers import Result
from dtrace.penalties import _registry

# A gain below this share of the loss is well within the noise of any held-out set. Where the
# signal is weak, it must also be below the second share of what the features gain in all.
NEGLIGIBLE, NEGLIGIBLE_GAIN = 1.5e-3, 0.02
# Differences this small beside the loss of a model without features never matter. Amounts can be
# predicted to many digits that do, and probabilities cannot.
RESOLUTION = {"classes": 1e-4, "labels": 1e-4, "numbers": 1e-7}
# Most of the loss on soft labels is their own entropy, which is no noise.
SOFT_SHARE = 0.1
# The models of this many of the best candidates are kept, to start from and to choose among.
KEPT = 4


class OutOfTime(Exception):
    """The deadline has come, and at least one candidate has been tried."""


@dataclass(frozen=True)
class Trial:
    """How a candidate did. `loss` is the mean held-out loss, whatever the `scores` measure.

    `results` are of its fits that ran out of passes. `spectrum`, `strengths` and `sizes` describe
    its model on the first split.
    """

    scores: np.ndarray
    loss: float
    scale: float
    baseline_loss: float
    results: list[Result]
    spectrum: np.ndarray
    strengths: np.ndarray
    sizes: tuple[float, float]

    @property
    def merit(self) -> tuple[float, float]:
        """Of equal scores, as accuracy often has, the lower loss is better."""
        score = self.scores.mean()
        return -np.inf if np.isnan(score) else float(score), -self.loss


class Trials:
    def __init__(self, training: Training, fitter: Fitter, judge: Judge, spreads: Spreads) -> None:
        self._training, self._fitter, self._judge, self._spreads = training, fitter, judge, spreads
        # The checkpoint holds this very dictionary, and so saves it as `save` has left it.
        self._saved: dict[str, Any] = training.remember("search", lambda: {"saves": 0})
        known = self._saved
        if training.parameters["max_time"] is not None:  # A stage may outlast every run.
            known = self._saved.get("within a stage", known)
        trials, models = (known.get(name, {}).items() for name in ("trials", "models"))
        self.tried = {Candidate(*key): Trial(**fields) for key, fields in trials}
        self._fits = {Candidate(*key): [*map(Rough, each)] for key, each in models}
        self._stage, self._shares, self.floor = "", (0.0, 1.0), -np.inf

    @property
    def best(self) -> Candidate:
        return max(self.tried, key=lambda candidate: self.tried[candidate].merit)

    @property
    def width(self) -> int:
        return self._fitter.width

    @property
    def baseline(self) -> float:
        return next(iter(self.tried.values())).baseline_loss

    def negligible(self, loss: float) -> float:
        gain = max(self.baseline - loss, NEGLIGIBLE * self.baseline)
        least = RESOLUTION[self._training.plan.schema.kind] * self.baseline
        small = min(NEGLIGIBLE * abs(loss), NEGLIGIBLE_GAIN * gain) + least
        return small * (SOFT_SHARE if self._training.plan.schema.soft else 1)

    def sizes(self, candidate: Candidate) -> Sizes:
        return Sizes(*self.tried[candidate].sizes)

    def begin(self, stage: str, done: float, then: float) -> None:
        self.save()
        self._fits = {key: [Rough(fit.model) for fit in fits] for key, fits in self._fits.items()}
        self._fitter.renew()
        self._stage, self._shares = stage, (done, then)

    def adopt(self, tried: dict[Candidate, Trial], models: dict[Candidate, list[Model]]) -> None:
        self.tried |= tried
        self._fits |= {key: [*map(Rough, each)] for key, each in models.items()}

    def save(self, *, within_stage: bool = False) -> None:
        saved, training = self._saved, self._training
        is_wanted = training.checkpoint and (training.parameters["max_time"] or not within_stage)
        if not is_wanted or len(self.tried) <= len(saved.get("trials", ())):
            return
        known = {
            "trials": {astuple(key): vars(trial) for key, trial in self.tried.items()},
            "models": {astuple(c): [f.model for f in fits] for c, fits in self._fits.items()},
        }
        saved.pop("within a stage", None)
        saved |= {"within a stage": known} if within_stage else known
        saved["saves"] += 1
        training.remember(f"search {saved['saves']}", bool)

    def __call__(self, candidates: Sequence[Candidate], near: Candidate) -> list[Seen]:
        if new := [each for each in dict.fromkeys(candidates) if each not in self.tried]:
            deadline = self._training.deadline
            if self.tried and deadline.is_up():
                raise OutOfTime
            fits = self._fit(new, near)
            if self.tried and deadline.has_struck:  # They were cut short.
                raise OutOfTime
            for candidate, each in zip(new, fits, strict=True):
                guess = self.tried.get(near, self.tried[self.best]).scale if self.tried else 1.0
                self.tried[candidate] = self._trial(candidate, each, guess)
            self._keep(dict(zip(new, fits, strict=True)))
            self.save(within_stage=True)
        return [Seen(self.tried[each].loss, self.tried[each].scale) for each in candidates]

    def fits(self, candidate: Candidate) -> list[Fit]:
        """One for each split. They are fitted again if they were not kept."""
        if candidate not in self._fits:
            (self._fits[candidate],) = self._fit([candidate], candidate)
        return self._as_fits(candidate, self._fits[candidate])

    def close(self) -> None:
        """Let go of all that the final fit has no use for."""
        self._fits.clear()
        self._saved.pop("models", None)
        self._saved.pop("within a stage", None)
        self._fitter.close()

    def _fit(self, new: list[Candidate], near: Candidate) -> list[list[Rough]]:
        """Each split starts from a model of its own: another's has seen its test rows."""
        label, splits = f"search, {self._stage}: {len(self.tried)} tried", self._fitter.splits
        if self.tried:
            label += f", best score {self.tried[self.best].scores.mean():.4g}"
        if near not in self._fits and self._fits:
            near = min(self._fits, key=lambda each: self.tried[each].loss)
        starts: list[Any] = self._fits.get(near) or [None] * len(splits)
        penalties = [_registry.resolve(self._spreads.penalty(each)) for each in new]
        jobs = [
            Job(split, penalty, each.alpha, starts[split])
            for each, penalty in zip(new, penalties, strict=True)
            for split in splits
        ]
        # A stage usually takes about four rounds.
        done, then = self._shares
        self._training.show.done(done)
        self._shares = done + (then - done) / 3, then
        found = iter(self._fitter.fit(jobs, label))
        return [[next(found) for _ in splits] for _ in new]

    def _keep(self, new: dict[Candidate, list[Rough]]) -> None:
        """A solver's state is large, and outdated once another has gone on from it."""
        old = {key: [Rough(fit.model) for fit in fits] for key, fits in self._fits.items()}
        kept = {*sorted(old | new, key=lambda each: self.tried[each].loss)[:KEPT], self.best}
        self._fits = {key: fits for key, fits in old.items() if key in kept} | new

    def _as_fits(self, candidate: Candidate, found: list[Rough]) -> list[Fit]:
        schema, unsolved = self._training.plan.schema, None
        return [
            Fit(Predictor(schema, *each.model), candidate.alpha, np.nan, unsolved, training=summary)  # type: ignore[arg-type]
            for each, summary in zip(found, self._fitter.summaries, strict=True)
        ]

    def _trial(self, candidate: Candidate, found: list[Rough], guess: float) -> Trial:
        judge, fits = self._judge, self._as_fits(candidate, found)
        losses, scale = judge.losses(fits, guess)
        scores = -losses if judge.scores_by_loss else judge.verdict(fits, scale).scores
        short = [result for each in found for result in each.short]
        described = self._describe(candidate, *found[0].model)
        return Trial(scores, float(losses.mean()), scale, judge.baseline_loss, short, *described)

    def _describe(
        self, candidate: Candidate, W: Matrix, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        plan = self._training.plan
        risk = self._fitter.risk(0)
        frame, free = risk.frame.reweighted(self._spreads.factors(candidate.power), risk.columns)
        penalised = with_rows(frame.from_raw(W if plan.wide else dense(W), b).W, free)
        spectrum = singular_values(penalised)
        sizes = typical(spectrum), 0.0
        if candidate.common_weight is not None:
            own, common = map(singular_values, plan.task_columns.split(dense(penalised)))
            sizes = typical(own), typical(common)
        predictor = Predictor(plan.schema, principal(W) if plan.wide else dense(W), b)
        return spectrum, feature_strengths(predictor), sizes


def singular_values(W: Matrix) -> np.ndarray:
    """Largest first. From the smaller Gram matrix, they are quick, and the large ones exact."""
    if isinstance(W, LowRank):
        return svd(W)[1]
    squares = np.linalg.eigvalsh(gram(W if W.shape[0] > W.shape[1] else W.T))[::-1]
    return np.sqrt(squares[squares > len(squares) * np.finfo(W.dtype).eps * squares[0]])


def typical(values: np.ndarray) -> float:
    """The mean singular value, if each counts by its own size."""
    return float(values @ values / values.sum()) if values.any() else 0.0
