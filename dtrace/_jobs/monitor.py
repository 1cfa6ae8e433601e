"""What watches the solver's loop: the history, the display, the limits and the checkpoint."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dtrace._formats.checkpoint import Checkpoint
from dtrace._jobs.forecast import share_solved
from dtrace._jobs.progress import Show
from dtrace._models.predictor import Predictor
from dtrace._risks import Meter, OutOfPasses, Point
from dtrace._solvers import Problem, Progress, Record, Solution, State

#: Called off the clock at each certificate, with its record and the model there. For benchmarks.
Observer = Callable[[Record, Predictor], None]


class Stopwatch:
    def __init__(self) -> None:
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = time.perf_counter()
        yield
        self._started += time.perf_counter() - before


@dataclass(kw_only=True)
class Monitor:
    """Watches one stage of a job: "fit", or a fold or the refit of a cross-validation.

    `unit` turns the solver's objective and alpha into the user's.
    """

    stage: str
    n_alphas: int
    tol: float
    max_passes: int
    unit: float
    meter: Meter
    watch: Stopwatch
    show: Show
    checkpoint: Checkpoint | None
    observer: Observer | None
    predictor: Callable[[Point], Predictor]

    def __post_init__(self) -> None:
        # The stages of a cross-validation each have the whole allowance.
        before = 0 if self.stage == "fit" else self.meter.passes
        self._limit = before + self.max_passes * self.n_alphas

    def record(self, problem: Problem, state: State, gap: float, rank: int) -> Record:
        meter, objective = self.meter, float(problem.objective(state)) * self.unit
        record = Record(meter.passes, meter.rounds, self.watch.seconds, objective, gap, rank)
        label = "" if self.stage == "fit" else f"{self.stage}  "
        if self.n_alphas > 1:
            label += f"alpha {problem.alpha * self.unit:.3g}  "
        if gap <= problem.tol and self.n_alphas == 1:
            self.show.forecast.solved(self.stage, 1.0)
        self.show.forecast.update(record.seconds, meter.deadline.seconds_left)
        self.show(label, record)
        if self.observer is not None:
            with self.watch.paused():
                self.observer(record, self.predictor(state.point))
        return record

    def reached(self, progress: Progress) -> None:
        # The limit applies from here on, so that even the smallest leaves a certified point.
        self.meter.limit, self.latest = self._limit, progress.latest
        self.show.forecast.solved(self.stage, share_solved(progress, self.n_alphas, self.tol))
        is_late = not self.meter.deadline.seconds_left
        if self.checkpoint is not None:
            self.checkpoint.reached(self.stage, progress)
        # Steps that need no pass never ask the meter.
        if is_late and self._has_work(progress) and self.meter.deadline.is_up():
            raise OutOfPasses

    def _has_work(self, progress: Progress) -> bool:
        return sum(isinstance(run, Solution) for run in progress.runs) < self.n_alphas
