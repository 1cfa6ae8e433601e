"""One job on one data set: the engine, risks, solver, progress and checkpoint, put together."""

import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.utils import check_random_state

from dtrace._data import Dataset
from dtrace._data.targets.folds import Folds
from dtrace._engine import Engine, driver_memory
from dtrace._formats.checkpoint import OVER_ROWS, Checkpoint, exit_on_sigterm
from dtrace._jobs import planning, progress
from dtrace._jobs.diagnosis import blame
from dtrace._jobs.monitor import Monitor, Observer, Stopwatch
from dtrace._linalg import Matrix, dense, rank
from dtrace._losses import Family
from dtrace._models.fit import Fit, TrainingSummary
from dtrace._models.predictor import Predictor, principal
from dtrace._risks import EmpiricalRisk, GramRisk, Meter, Point, RiskSource
from dtrace._risks.passes.measured import Census, MeasuredEncoding, take_census
from dtrace._risks.passes.sharing import together
from dtrace._risks.passes.sweeps import EngineSweep
from dtrace._solvers import (
    Problem,
    Progress,
    Result,
    Setting,
    Solution,
    State,
    choose,
    solve,
)
from dtrace._solvers.base import AnySolver
from dtrace._solvers.dual.ascent import DualState
from dtrace._solvers.newton.sketched import passes_pay
from dtrace._solvers.result import Certificate
from dtrace.penalties import Penalty, _registry
from dtrace.penalties._capabilities import Capabilities
from dtrace.penalties._common import CommonPlus, TaskColumns
from dtrace.penalties._inspection import capabilities_of, check

T = TypeVar("T")
DataRisk = EmpiricalRisk | GramRisk
# At the default alpha_ratio, a gauge leaves this share of the gradient at W = 0.
USUAL_GRADIENT = 0.01
# With a gradient this noisy, a fit starts in float64. Otherwise the loop sees when it needs that.
NOISY = 1e-3
# A gradient this small beside the products that it sums is a few dozen roundings of zero.
NEGLIGIBLE = 1e-14
# The intercept of a class without rows is about -60, and no other comes near it.
ABSENT_INTERCEPT = -50.0
# A fit that is only compared ends at this gap, or once a step gains this share of the objective.
# A step on a sketch leaves about a quarter of its gain undone, and any other a few hundredths.
ROUGH_GAP, ROUGH_GAIN, ROUGH_EXACT_GAIN = 1e-2, 5e-3, 0.1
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
    ) -> None:
        self.parameters, self.family, self.dataset = parameters, family, dataset
        self.meter = Meter()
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
            self.show = stack.enter_context(progress.display(self.parameters["verbose"]))
            if self.parameters["checkpoint"] is not None:
                stack.enter_context(exit_on_sigterm())
            self.plan = planning.plan(
                self.parameters, self.family, self.dataset, self.engine, self._penalties
            )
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
        for penalty in self._penalties:
            setting = self._setting(penalty)
            check(self._placed(penalty), setting.shape)
            choose(parameters["solver"], setting)
        self.source.journal = self.open_checkpoint(job)

    def take_census(self, folds: Folds | None = None) -> Census | None:
        """None if every target was measured."""
        self._census = self._count_measured(folds)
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
    def task_columns(self) -> TaskColumns:
        """Without tasks, each column of y counts as one."""
        schema = self.plan.schema
        columns = np.arange(schema.n_columns) if schema.pairs is None else schema.pairs
        return TaskColumns(columns % (1 if schema.tasks is None else schema.width))

    def remember(self, stage: str, compute: Callable[[], T]) -> T:
        return compute() if self.checkpoint is None else self.checkpoint.remember(stage, compute)

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """The results of jobs that share their passes, as many at once as the driver can hold."""
        fit_bytes = (
            8 * planning.DRIVER_COPIES * self.dataset.n_features * self.plan.schema.n_columns
        )
        on_driver = self.plan.gram or self.source.by_task
        room = 1 if on_driver else max(int(driver_memory() // (2 * fit_bytes)), 1)
        sweep = EngineSweep(self.engine, self.meter)
        batches = (jobs[start : start + room] for start in range(0, len(jobs), room))
        return [result for batch in batches for result in together(batch, sweep)]

    def alpha_max(self, risk: DataRisk, penalty: Penalty) -> float:
        """The top of the penalty's path; 0 if the features say nothing of y.

        For a gauge it is the smallest alpha at which W = 0 is optimal.
        """
        G, floors = risk.null_gradient(), NEGLIGIBLE * risk.magnitudes
        if not risk.wide and (np.abs(G) <= floors[:, None]).all():
            return 0.0
        with self._explaining_overflow(risk):
            found = self._bind(penalty, risk).alpha_max(
                G, lambda: risk.null_curvature(_direction(G))
            )
        if not np.isfinite(found):
            raise self._too_large(risk)
        return 0.0 if risk.wide and found <= np.linalg.norm(floors) else found * self.unit(risk)

    def solve(
        self,
        risk: DataRisk,
        penalty: Penalty,
        alphas: Sequence[float],
        alpha_max: float,
        *,
        stage: str,
        start: Point | None = None,
    ) -> list[Fit]:
        """Solve for each alpha, from the largest down."""
        name, solver = choose(self.parameters["solver"], setting := self._setting(penalty, risk))
        problems = self._problems(risk, penalty, alphas, self.parameters["tol"])
        if alpha_max == 0:
            floor = np.finfo(float).eps * float(risk.baseline @ risk.baseline)
            problems = [replace(problem, floor=floor) for problem in problems]
        resumed = self.checkpoint.resume(stage, risk) if self.checkpoint else None
        if name != "dual" and isinstance(getattr(resumed, "latest", None), DualState):
            name, solver = choose("dual", setting)  # The workers or their memory have changed.
        if resumed is None and start is None:
            start = self._guess(solver, problems[0]) if alphas[0] < alpha_max else risk.null_point()
        monitor = self._monitor(risk, penalty, stage, len(alphas), self.checkpoint)
        solutions = self._run(solver, problems, resumed or start, monitor)
        if any(solution.reason != "converged" for solution in solutions):
            self.rounding_advice = blame(risk, self.source.column_name)
        summary = self.summary(risk)
        return [
            Fit(
                self._predictor(risk, penalty, solution.point),
                float(alpha),
                alpha_max,
                self._result(risk, solution, name, penalty, whole=len(alphas) == 1),
                solution.point if solution.point.parts is not None else None,
                _registry.fingerprint(penalty),
                _summands(risk, penalty, solution.point),
                training=summary,
            )
            for alpha, solution in zip(alphas, solutions, strict=True)
        ]

    def approach(
        self,
        risk: DataRisk,
        penalty: Penalty,
        alpha: float,
        *,
        stage: str,
        start: Point | State | None,
    ) -> tuple[State, Result]:
        """Solve only as far as a comparison on held-out rows needs. No checkpoint is kept."""
        name, solver = choose(self.parameters["solver"], self._setting(penalty, risk))
        (problem,) = self._problems(risk, penalty, [alpha], max(self.parameters["tol"], ROUGH_GAP))
        is_exact = name == "task-admm"
        if getattr(risk, "sketcher", None):
            near = start.point if isinstance(start, State) else start
            is_exact |= passes_pay(problem, near or risk.null_point())
        if not self.plan.gram:
            problem = replace(problem, gain_tol=ROUGH_EXACT_GAIN if is_exact else ROUGH_GAIN)
        if isinstance(start, DualState) and name != "dual":  # It may have no gradient.
            start = start.point
        begin = Progress((), start) if isinstance(start, State) else start
        monitor = self._monitor(risk, penalty, stage, 1, None)
        (solution,) = self._run(solver, [problem], begin or self._guess(solver, problem), monitor)
        return monitor.latest, self._result(risk, solution, name, penalty, whole=False)

    def point_of(self, risk: DataRisk, penalty: Penalty, W: Matrix, b: np.ndarray) -> Point | None:
        """A model of the features as stored, as a point to start from, if the penalty allows."""
        can = capabilities_of(self._placed(penalty))
        if not can.value:
            return None
        point = self.with_intercept(risk, risk.frame.from_raw(W, b))
        W = point.W if can.factors else dense(point.W)
        return replace(point, W=W, norm=can.value(W))  # type: ignore[arg-type]

    def with_intercept(self, risk: DataRisk, point: Point) -> Point:
        """The point, with the intercept of W = 0 wherever its own will not do for this risk."""
        null = risk.null_point().b
        # A class that was absent may be present now.
        is_usable = risk.free_intercept & (self.family.quadratic | (point.b > ABSENT_INTERCEPT))
        return replace(point, b=np.where(is_usable, point.b, null))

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

    def _count_measured(self, folds: Folds | None) -> Census | None:
        if self.family.couples_columns or not self.dataset._form.missing_targets:
            return None
        schema = self.plan.schema
        mapper = partial(take_census, schema, folds)
        census = self.engine.map_reduce_targets(mapper, operator.add, name="measured")
        if not census.gaps:
            return None
        if not census.entries.any():
            raise ValueError("y is NaN wherever a row has weight: there is nothing to fit")
        for penalty in self._penalties:
            if capabilities_of(penalty).given_covariance:
                raise ValueError(f"{penalty!r} needs every target, and y has missing values")
        totals = census.column_weights.reshape(-1, schema.width).sum(axis=0)
        if len(empty := np.flatnonzero(totals == 0)):
            names = self.dataset._target_names
            first = empty[0] if names is None else repr(str(names[empty[0]]))
            others = f" and {len(empty) - 1:,} more" if len(empty) > 1 else ""
            message = (
                f"y has no measured value in column {first}{others}, so nothing is learnt of it"
            )
            warnings.warn(message, stacklevel=5)
        return census

    def unit(self, risk: DataRisk) -> float:
        """The user's objective is a mean over rows. It is this many times that of the risk."""
        if self._census is None:
            return 1.0
        assert isinstance(risk, EmpiricalRisk) and isinstance(risk.sweep, EngineSweep)
        return self._census.entries_a_row(risk.sweep.split)

    def _problems(
        self, risk: DataRisk, penalty: Penalty, alphas: Sequence[float], tol: float
    ) -> list[Problem]:
        bound, radius = self._bind(penalty, risk), self.parameters.get("radius")
        alphas = [float(alpha) / self.unit(risk) for alpha in alphas]
        is_noisy = risk.gradient_error > NOISY * _gradient_scale(risk, bound, alphas)
        if is_noisy or tol < 50 * risk.epsilon:
            risk.use_double()
        return [Problem(risk, bound, alpha, tol, radius) for alpha in alphas]

    def _guess(self, solver: AnySolver, problem: Problem) -> Point:
        risk: Any = problem.risk
        with self._explaining_overflow(risk):
            return solver.guess(problem, risk.null_point())

    def _monitor(
        self,
        risk: DataRisk,
        penalty: Penalty,
        stage: str,
        n_alphas: int,
        checkpoint: Checkpoint | None,
    ) -> Monitor:
        return Monitor(
            stage=stage,
            n_alphas=n_alphas,
            max_passes=self.parameters["max_passes"],
            unit=self.unit(risk),
            meter=self.meter,
            watch=self.watch,
            show=self.show,
            checkpoint=checkpoint,
            observer=self.observer,
            predictor=partial(self._predictor, risk, penalty),
        )

    def _run(
        self, solver: AnySolver, problems: list[Problem], begin: Any, monitor: Monitor
    ) -> list[Solution]:
        risk: Any = problems[0].risk
        try:
            with self._explaining_overflow(risk):
                return solve(solver, problems, begin, monitor)
        finally:
            self.meter.limit = np.inf

    @contextmanager
    def _explaining_overflow(self, risk: DataRisk) -> Iterator[None]:
        """LAPACK fails on a matrix that has overflowed, and cannot say why."""
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise self._too_large(risk) from error

    def _too_large(self, risk: DataRisk) -> ValueError:
        sizes = risk.columns.sizes
        return ValueError(
            "X or y holds values too large for floating point, or the penalty returned NaN. The "
            f"largest of X are about {sizes.max():.3g}, in "
            f"{self.source.column_name(int(sizes.argmax()))}; rescale them"
        )

    def _predictor(self, risk: DataRisk, penalty: Penalty, point: Point) -> Predictor:
        W = principal(point.W) if capabilities_of(penalty).factors else dense(point.W)
        return Predictor(self.plan.schema, *risk.frame.to_raw(W, point.b))

    def _result(
        self, risk: DataRisk, solution: Solution, solver: str, penalty: Penalty, whole: bool
    ) -> Result:
        """A lone fit answers for all that was spent, and a point of a path for its own share."""
        last = solution.history[-1]
        whole = whole or solution.reason == "max_passes"
        iterative: Certificate = "iterative" if self.plan.wide else "exact"
        return Result(
            objective=float(solution.objective) * self.unit(risk),
            gap=solution.gap,
            reason=solution.reason,
            certificate=iterative if penalty.exact else "heuristic",
            solver=solver,
            rank=last.rank
            if solution.objective * self.unit(risk) == last.objective
            else rank(solution.point.W),
            passes=self.meter.passes if whole else last.passes,
            rounds=self.meter.rounds if whole else last.rounds,
            seconds=self.watch.seconds if whole else last.seconds,
            history=solution.history,
            counts=solution.counts,
        )

    def _placed(self, penalty: Penalty) -> Penalty:
        """A penalty about tasks must know which of W's columns stand for the same thing."""
        if not isinstance(penalty, CommonPlus):
            return penalty
        if self.family.couples_columns and self.plan.schema.tasks is None:
            raise ValueError(f"{penalty!r} needs tasks: pass task=, or a y with a column for each")
        return penalty._for_columns(self.task_columns.classes)

    def _bind(self, penalty: Penalty, risk: DataRisk) -> Capabilities:
        capabilities = capabilities_of(self._placed(penalty))
        if capabilities.given_covariance is None:
            return capabilities
        assert isinstance(risk, GramRisk)
        return capabilities.given_covariance(risk.matrix)

    def _setting(self, penalty: Penalty, risk: DataRisk | None = None) -> Setting:
        by_task = self.source.by_task if risk is None else getattr(risk, "task_hessians", None)
        return Setting(
            repr(penalty),
            capabilities_of(penalty),
            (self.dataset.n_features, self.plan.schema.n_columns),
            gram=self.plan.gram,
            sketched=self.source.sketched,
            wide=self.plan.wide,
            by_task=bool(by_task),
            rows=self.source.rows,
            constrained=self.parameters.get("radius") is not None,
        )


def _summands(risk: DataRisk, penalty: Penalty, point: Point) -> dict[str, np.ndarray]:
    split = capabilities_of(penalty).summands
    summands = split.named(point.W, point.parts) if split else {}
    return {name: risk.frame.unscale(summand) for name, summand in summands.items()}


def _direction(G: np.ndarray) -> np.ndarray:
    G = G / np.abs(G).max()
    return G / np.linalg.norm(G)


def _gradient_scale(risk: DataRisk, penalty: Capabilities, alphas: Sequence[float]) -> float:
    """About how large G is at the last optimum. Under a gauge its dual norm is alpha."""
    if penalty.gauge:
        return min(alphas)
    return USUAL_GRADIENT * float(np.linalg.norm(risk.null_gradient()))
