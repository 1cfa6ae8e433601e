"""The trials of least squares without tasks, from decompositions and with no solver on the data."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from math import inf, nan

import numpy as np

from dtrace._estimators.auto.candidates import Candidate, Spreads
from dtrace._estimators.auto.climbing import Seen
from dtrace._estimators.auto.fitter import Fitter
from dtrace._estimators.auto.judge import Judge, Verdict
from dtrace._estimators.auto.trials import OutOfTime, Trial, Trials, singular_values, typical
from dtrace._estimators.held_out import HeldOut, SomeFolds
from dtrace._estimators.per_target import ABSOLUTE, output_formula, spanning_alphas
from dtrace._estimators.scoring import Scoring
from dtrace._jobs.ridge.errors import Models
from dtrace._jobs.ridge.kernel import Unresolved
from dtrace._jobs.ridge.least_squares import FEW_SPLITS, LeastSquares, least_squares
from dtrace._jobs.rough import Model
from dtrace._jobs.training import Training
from dtrace._risks.passes.deadline import Deadline
from dtrace.penalties import L2, Penalty, _registry

# A low-rank candidate takes a tenth of a second a split from this many operations a step. With
# this many outputs to average over, a few splits then choose as all would.
COSTLY, MANY_OUTPUTS = 1e7, 8


def decompositions(training: Training, scoring: Scoring, held_out: HeldOut) -> LeastSquares | None:
    """None unless they give the score."""
    direct = least_squares(training)
    if direct is None or output_formula(scoring, training) is None:
        return None
    try:
        direct.decomposition(None if held_out.all_folds is None else 0, L2())
    except Unresolved:
        return None
    return direct


class DirectTrials(Trials):
    """It keeps no models, since each can be had again from its split's decomposition."""

    def __init__(
        self,
        direct: LeastSquares,
        training: Training,
        scoring: Scoring,
        held_out: HeldOut,
        general: tuple[Fitter, Judge, Spreads],
    ) -> None:
        super().__init__(training, *general)
        self._direct: LeastSquares | None = direct
        self._scoring, self._held_out, folds = scoring, held_out, held_out.all_folds
        self._first = None if folds is None else 0
        self._splits = range(1 if folds is None else folds.count)
        (d, K), n = training.source.shape, training.dataset.n_rows
        is_costly = min(n, d) ** 2 * min(n, d, K) > COSTLY and K >= MANY_OUTPUTS
        if is_costly and isinstance(folds, SomeFolds):
            self._splits = self._splits[:FEW_SPLITS]

    @property
    def width(self) -> int:
        return 1

    def begin(self, stage: str, done: float, then: float) -> None:
        super().begin(stage, done, then)
        self._training.show.done(done, then=then)
        self._open.forget_solutions()

    def best_ridge(self, first: Candidate) -> Candidate:
        """Of all alphas that matter at its power. No plateau can hide the best."""
        try:
            values = self._open.decomposition(self._first, self._penalty(first)).values
        except Unresolved:
            return first
        line = [Candidate(alpha, power=first.power) for alpha in spanning_alphas(values)]
        losses = np.array([seen.loss for seen in self(line, first)])
        return line[np.argmax(losses <= losses.min() + self.negligible(losses.min()))]

    def __call__(self, candidates: Sequence[Candidate], near: Candidate) -> list[Seen]:
        new = [each for each in dict.fromkeys(candidates) if each not in self.tried]
        deadline = self._training.deadline
        for _, group in groupby(new, key=lambda each: (each.ridge_weight, each.power)):
            if self.tried and deadline.is_up():
                raise OutOfTime
            line = list(group)
            trials = self._trials(line)
            if self.tried and deadline.has_struck:  # They were cut short.
                raise OutOfTime
            self.tried |= zip(line, trials, strict=True)
            self.save(within_stage=True)
        return [Seen(self.tried[each].loss) for each in candidates]

    def conclusion(self, chosen: Candidate) -> tuple[Verdict, Model]:
        """What the held-out rows said, and the solution: for all rows, if there is time."""
        direct, path = self._open, (self._penalty(chosen), [chosen.alpha])
        verdict = Verdict(self.tried[chosen].scores, 1.0, self._saved["baselines"], {}, None)
        direct.forget_solutions()
        # One such solve is short, and without it there would be no model at all.
        direct.deadline = Deadline()
        if self._training.deadline.seconds_left:
            with suppress(Unresolved):
                return verdict, direct.models(None, *path).raw(0)
        return verdict, direct.models(self._first, *path).raw(0)

    def close(self) -> None:
        super().close()
        self._direct = None

    @property
    def _open(self) -> LeastSquares:
        assert self._direct is not None
        return self._direct

    def _penalty(self, candidate: Candidate) -> Penalty:
        return _registry.resolve(self._spreads.penalty(candidate))

    def _trials(self, line: list[Candidate]) -> list[Trial]:
        """Of candidates that differ only in alpha."""
        rows, formula = self._held_out, output_formula(self._scoring, self._training)
        assert formula is not None
        path = self._penalty(line[0]), [each.alpha for each in line]
        absolute = self._scoring.name == ABSOLUTE
        scores, losses = [], []
        try:
            for sums in self._open.errors(rows, rows.folds, *path, self._splits, absolute):
                scores.append(formula(sums))
                losses.append(sums["squares"].mean(axis=1) / sums["weight"])
            models = self._open.models(self._first, *path)
        except Unresolved:
            unknown = np.full(len(self._splits), nan)
            zeros = np.zeros(self._training.dataset.n_features)
            return [Trial(unknown, inf, 1.0, nan, [], zeros[:0], zeros, (0.0, 0.0))] * len(line)
        (*by_alpha, baselines), (*loss, baseline) = np.transpose(scores), np.mean(losses, axis=0)
        self._saved["baselines"] = baselines
        return [
            Trial(by_alpha[i], float(loss[i]), 1.0, float(baseline), [], *_describe(models, i))
            for i in range(len(line))
        ]


def _describe(models: Models, place: int) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    C = models.rotated(place)
    spectrum = singular_values(C) if C.size else np.zeros(0)
    W = models.decomposition.basis.expand(C)
    strengths = W[:, 0] if W.shape[1] == 1 else np.linalg.norm(W, axis=1)
    return spectrum, strengths, (typical(spectrum), 0.0)
