"""One job on one data set: its engine, risks, progress and checkpoint."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from sklearn.utils import check_random_state

from dtrace._data import Dataset
from dtrace._data.targets.folds import Folds
from dtrace._engine import Engine, driver_memory
from dtrace._formats.checkpoint import OVER_ROWS, Checkpoint, exit_on_sigterm
from dtrace._jobs import memory, planning, progress, route
from dtrace._jobs.gaps import count_measured
from dtrace._jobs.monitor import Observer, Stopwatch
from dtrace._jobs.objective import DataRisk, Objective, placed
from dtrace._losses import Family
from dtrace._models.fit import TrainingSummary
from dtrace._risks import EmpiricalRisk, Meter, RiskSource
from dtrace._risks.passes.deadline import Deadline
from dtrace._risks.passes.measured import Census, MeasuredEncoding
from dtrace._risks.passes.sharing import together
from dtrace._risks.passes.sweeps import EngineSweep
from dtrace._solvers import (
    Setting,
)
from dtrace.penalties import Penalty
from dtrace.penalties._inspection import capabilities_of, check
from dtrace.penalties._weighted import factors_of

T = TypeVar("T")
# Products with a W of this many entries take long enough to share among the driver's threads.
THREADED_ENTRIES = 2**20


class Training:
    """Use it as a context manager. Nothing reads the features until a risk is asked for."""

    def __init__(
        self,
        parameters: dict[str, Any],
        family: Family,
        dataset: Dataset,
        penalties: Sequence[Penalty],
        observer: Observer | None = None,
        deadline: Deadline | None = None,
        show: progress.Show | None = None,
    ) -> None:
        """A part of a larger job is given its `deadline`, and may use its display."""
        self._show = show
        self.parameters, self.family, self.dataset = parameters, family, dataset
        self.deadline = deadline or Deadline(parameters.get("max_time"))
        self.meter = Meter(deadline=self.deadline)
        #: The likely cause, if a fit has fallen short and a column is to blame.
        self.rounding_advice: str | None = None
        self._penalties, self.observer = penalties, observer
        self.checkpoint: Checkpoint | None = None
        state = parameters["random_state"]
        fixed = isinstance(state, int | np.integer)
        self.seed = int(state if fixed else check_random_state(state).randint(2**31))

    def __enter__(self) -> "Training":
        self.watch = Stopwatch()
        with ExitStack() as stack:
            # The cache keeps rows as small as they came, and each sweep widens a block at a time.
            compact = self.dataset._read_as(narrow_features=True, sparse_targets=True)
            self.engine = stack.enter_context(Engine(compact, self.parameters["client"]))
            verbose = self.parameters["verbose"]
            self.show = self._show or stack.enter_context(progress.display(verbose))
            if self.parameters["checkpoint"] is not None:
                stack.enter_context(exit_on_sigterm())
            self.plan = planning.plan(
                self.parameters, self.family, self.dataset, self.engine, self._penalties
            )
            if (offset := self.dataset._columns.get("offset")) is not None:
                self.plan.schema.check_offset(offset.shape, offset.names)
            if self.dataset.n_features * self.plan.schema.n_columns >= THREADED_ENTRIES:
                self.engine.lend_threads()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def begin(self, job: dict[str, Any], folds: Folds | None = None) -> None:
        """Check the solver and the checkpoint. `job` is what defines it besides the parameters."""
        census = self.take_census(folds)
        parameters, plan, survey = self.parameters, self.plan, self.plan.survey
        encoding = plan.encoding(folds, projections="r1d" in parameters["solver"])
        self.source = RiskSource(
            self.dataset,
            self.engine,
            encoding if census is None else MeasuredEncoding(encoding),
            self.family,
            plan.column_weights if census is None else census.column_weights / plan.unit,
            np.bincount(survey.task, survey.rows).astype(int) if census is None else census.entries,
            fit_intercept=parameters["fit_intercept"],
            standardize=parameters["standardize"],
            gram=plan.gram,
            wide=plan.wide,
            seed=self.seed,
            meter=self.meter,
        )
        route.equip(self.source)
        for penalty in self._penalties:
            self.factors(penalty)
            check(placed(penalty, plan), self.source.shape)
            route.choose(parameters["solver"], self._setting(penalty, self.source.by_task))
        self.source.journal = self.open_checkpoint(job)

    def take_census(self, folds: Folds | None = None) -> Census | None:
        """None if every target was measured."""
        self._census = count_measured(self.plan, self.dataset, self.engine, self._penalties, folds)
        if self._census is not None:
            self.plan = replace(self.plan, gram=False)
        return self._census

    def open_checkpoint(self, job: dict[str, Any]) -> Checkpoint | None:
        parameters = self.parameters
        if self.checkpoint is None:
            self.meter.rounds = self.engine.rounds
        if self.checkpoint is None and parameters["checkpoint"] is not None:
            settings = {name: each for name, each in parameters.items() if name != "unseen_tasks"}
            if self.has_gaps and parameters["standardize"]:
                settings["standardize"] = OVER_ROWS
            described = planning.describe(settings | job, self.dataset, self._penalties, self.plan)
            self.checkpoint = Checkpoint(parameters["checkpoint"], described, self.meter)
            self._stack.callback(self.checkpoint.close)
        return self.checkpoint

    @property
    def has_gaps(self) -> bool:
        """Whether some targets were not measured."""
        return self._census is not None

    @property
    def measured_columns(self) -> np.ndarray:
        """Those of y that have any value."""
        census = self._census
        return (
            np.arange(self.plan.schema.n_columns) if census is None else census.entries.nonzero()[0]
        )

    def remember(self, stage: str, compute: Callable[[], T]) -> T:
        return compute() if self.checkpoint is None else self.checkpoint.remember(stage, compute)

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """The results of jobs that share their passes, as many at once as the driver can hold."""
        fit_bytes = 8 * memory.DRIVER_COPIES * self.dataset.n_features * self.plan.schema.n_columns
        on_driver = self.plan.gram or self.source.by_task
        room = 1 if on_driver else max(int(driver_memory() // (2 * fit_bytes)), 1)
        sweep = EngineSweep(self.engine, self.meter)
        batches = (jobs[start : start + room] for start in range(0, len(jobs), room))
        return [result for batch in batches for result in together(batch, sweep)]

    def objective(self, penalty: Penalty, risk: DataRisk | None = None) -> Objective:
        """The penalty on a risk from `source`, which by default is over all rows."""
        risk = self.source.reweighted(risk or self.source.risk(), self.factors(penalty))
        return Objective(risk, penalty, self.plan, self._unit(risk), self.source.column_name)

    def factors(self, penalty: Penalty) -> np.ndarray:
        return factors_of(penalty, self.dataset.n_features, self.dataset.feature_names)

    def route(self, objective: Objective, solver: str | None = None) -> route.Route:
        by_task = getattr(objective.risk, "task_hessians", None) is not None
        setting = self._setting(objective.penalty, by_task)
        return route.choose(solver or self.parameters["solver"], setting)

    def summary(self, risk: DataRisk) -> TrainingSummary:
        dataset, columns = self.dataset, risk.row_columns
        return TrainingSummary(
            dataset.n_rows,
            dataset._has_weights or self.plan.class_weight is not None,
            columns.mean,
            np.sqrt(columns.variance) * columns.varies,
            risk.baseline,
            dataset._target_names,
        )

    def _setting(self, penalty: Penalty, by_task: bool) -> Setting:
        return Setting(
            repr(penalty),
            capabilities_of(placed(penalty, self.plan)),
            self.source.shape,
            gram=self.plan.gram,
            sketched=self.source.sketched,
            wide=self.plan.wide,
            by_task=by_task,
            rows=self.source.rows,
            free=not (self.plan.gram or self.factors(penalty).all()),
            constrained=self.parameters.get("radius") is not None,
        )

    def _unit(self, risk: DataRisk) -> float:
        if self._census is None:
            return 1.0
        assert isinstance(risk, EmpiricalRisk) and isinstance(risk.sweep, EngineSweep)
        return self._census.entries_a_row(risk.sweep.split)
