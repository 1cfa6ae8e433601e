"""Fitting candidates on the training rows of each split, here or wherever there is room."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from dtrace._data import Dataset
from dtrace._data.targets.folds import Folds
from dtrace._engine import driver_memory, map_items
from dtrace._jobs.objective import DataRisk
from dtrace._jobs.progress import Show
from dtrace._jobs.rough import Rough, approach
from dtrace._jobs.training import Training
from dtrace._losses import Family
from dtrace._models.fit import TrainingSummary
from dtrace._risks import EmpiricalRisk
from dtrace._risks.passes.deadline import Deadline
from dtrace._solvers import Record
from dtrace._solvers.dual.ascent import DualAscent
from dtrace.penalties import Penalty, _registry

# Beyond this many rows, the passes cost more than the solver's own work.
MANY_ROWS = 100_000
# A round has use for this many candidates: one, and its neighbour on either side.
MOST_WIDTH = 3
# A fit on a thread of its own holds the rows, a copy and dual variables. This share of a thread's
# memory is for the first.
ROWS_SHARE = 1 / 8


@dataclass(frozen=True)
class Job:
    split: int
    penalty: Penalty
    alpha: float
    near: Rough | None


class Fitter:
    def __init__(self, training: Training, folds: Folds | None) -> None:
        self._training, self._folds = training, folds
        self.splits = range(1 if folds is None else folds.count)
        # A Gram matrix for each of many splits could fill the memory, and is quick to make again.
        self._risks: dict[int, DataRisk] = {}
        kept = self.splits[: 1 if training.plan.gram and len(self.splits) > 10 else None]
        self._risks.update(enumerate(training.together([partial(self.risk, s) for s in kept])))
        self.summaries: list[TrainingSummary] = [
            training.summary(self.risk(split)) for split in self.splits
        ]

    @property
    def width(self) -> int:
        """How many candidates cost little more together than one alone."""
        if self._spare:
            return min(max(self._spare // len(self.splits), 1), MOST_WIDTH)
        shares_passes = not (self._training.plan.gram or self._sweeper)
        return MOST_WIDTH if shares_passes and self._training.dataset.n_rows > MANY_ROWS else 1

    def risk(self, split: int) -> DataRisk:
        return self._risks.get(split) or _risk(self._training, self._folds, split)

    def renew(self) -> None:
        """Forget all that fits have left in the risks, as a resumed search will have."""
        for split, risk in self._risks.items():
            if isinstance(risk, EmpiricalRisk):
                self._risks[split] = fresh = risk.with_factors(None)
                fresh.with_factors = risk.with_factors

    def close(self) -> None:
        self._risks.clear()

    def fit(self, jobs: Sequence[Job], label: str) -> list[Rough]:
        training = self._training
        if not self._spare or len(jobs) == 1:
            return training.together([partial(self._fit, job, label) for job in jobs])
        parameters = training.parameters | {"checkpoint": None, "verbose": False}
        parameters |= {"client": "threads", "random_state": training.seed}
        apart = _Apart(
            parameters, training.family, training.dataset, self._folds, training.deadline
        )
        items = [replace(job, near=job.near and Rough(job.near.model)) for job in jobs]
        fits, records = zip(
            *map_items(apart, items, training.parameters["client"], "search"), strict=True
        )
        meter, last = training.meter, max(records, key=lambda record: record.passes)
        meter.passes, meter.rounds = meter.passes + last.passes, meter.rounds + 1
        spent = {"passes": meter.passes, "rounds": meter.rounds, "seconds": training.watch.seconds}
        training.show(f"{label}  ", replace(last, **spent))
        return list(fits)

    def _fit(self, job: Job, label: str) -> Rough:
        objective = self._training.objective(job.penalty, self.risk(job.split))
        return approach(self._training, objective, job.alpha, label, job.near)

    @cached_property
    def _sweeper(self) -> DualAscent | None:
        if self._training.plan.wide:
            return None
        objective = self._training.objective(_registry.resolve("l2"), self.risk(0))
        solver = self._training.route(objective).solver
        return solver if isinstance(solver, DualAscent) else None

    @cached_property
    def _spare(self) -> int:
        """How many fits can run side by side, each with all the rows; 0 if that does not pay.

        Sweeps keep to one worker, which leaves the others idle. Threads share a sweep, though less
        well than they share folds.
        """
        engine, source = self._training.engine, self._training.source
        room = ROWS_SHARE * min(engine.memory, driver_memory() / engine.threads)
        is_portable = engine.parts[0].kind in ("memory", "stored") and source.data_bytes <= room
        if not (self._sweeper and self._sweeper.gathers and is_portable and engine.threads > 1):
            return 0
        if engine.processes > 1:
            return engine.threads
        return min(engine.threads, len(self.splits)) if len(self.splits) > 1 else 0


@dataclass(frozen=True)
class _Apart:
    """A job as a training of its own, on one thread. It returns its last record too."""

    parameters: dict[str, Any]
    family: Family
    dataset: Dataset
    folds: Folds | None
    deadline: Deadline

    def __call__(self, job: Job) -> tuple[Rough, Record]:
        settings = self.parameters, self.family, self.dataset, [job.penalty]
        records: list[Record] = []
        show = Show(lambda label, record, line: records.append(record))
        with Training(*settings, deadline=self.deadline, show=show) as training:
            training.begin({}, self.folds)
            objective = training.objective(job.penalty, _risk(training, self.folds, job.split))
            found = approach(training, objective, job.alpha, "", job.near)
            return Rough(found.model, short=found.short), replace(
                records[-1], passes=training.meter.passes
            )


def _risk(training: Training, folds: Folds | None, split: int) -> DataRisk:
    return training.source.risk(None if folds is None else split)
