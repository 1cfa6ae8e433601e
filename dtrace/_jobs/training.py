"""One job on one data set: the engine, risks, solver, progress and checkpoint, put together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.utils import check_random_state

from dtrace._data import Dataset
from dtrace._data.folds import Folds
from dtrace._data.schema import Kind
from dtrace._engine import Engine
from dtrace._formats.checkpoint import Checkpoint, exit_on_sigterm
from dtrace._jobs import planning, progress
from dtrace._jobs.diagnosis import blame
from dtrace._jobs.monitor import Monitor, Observer, Stopwatch
from dtrace._linalg import dense, svd
from dtrace._losses import Loss
from dtrace._models.fit import Fit, TrainingSummary
from dtrace._models.predictor import Predictor, principal
from dtrace._risks import EmpiricalRisk, GramRisk, Meter, Point, RiskSource
from dtrace._solvers import (
    Problem,
    Result,
    Setting,
    Solution,
    choose,
    solve,
)
from dtrace._solvers.result import Certificate
from dtrace.penalties import Penalty, _registry
from dtrace.penalties._capabilities import Capabilities
from dtrace.penalties._inspection import capabilities_of, check

T = TypeVar("T")
DataRisk = EmpiricalRisk | GramRisk
# At the default alpha_ratio, a gauge leaves this share of the gradient at W = 0.
USUAL_GRADIENT = 0.01
# A gradient this small beside the products that it sums is a few dozen roundings of zero.
NEGLIGIBLE = 1e-14


class Training:
    """Use it as a context manager. Nothing reads the features until a risk is asked for."""

    def __init__(
        self,
        parameters: dict[str, Any],
        kind: Kind,
        loss: Loss,
        dataset: Dataset,
        penalties: Sequence[Penalty],
        observer: Observer | None = None,
    ) -> None:
        self.parameters, self.kind, self.loss, self.dataset = parameters, kind, loss, dataset
        self.meter = Meter()
        #: The likely cause, if a fit has fallen short and a column is to blame.
        self.rounding_advice: str | None = None
        self._penalties, self._observer = penalties, observer
        self._checkpoint: Checkpoint | None = None
        state = parameters["random_state"]
        fixed = isinstance(state, int | np.integer)
        self.seed = int(state if fixed else check_random_state(state).randint(2**31))

    def __enter__(self) -> "Training":
        self._watch = Stopwatch()
        with ExitStack() as stack:
            self.engine = stack.enter_context(Engine(self.dataset, self.parameters["client"]))
            self._show = stack.enter_context(progress.display(self.parameters["verbose"]))
            if self.parameters["checkpoint"] is not None:
                stack.enter_context(exit_on_sigterm())
            self.plan = planning.plan(
                self.parameters, self.kind, self.loss, self.dataset, self.engine, self._penalties
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def begin(self, job: dict[str, Any], folds: Folds | None = None) -> None:
        """Check the solver and the checkpoint. `job` is what defines it besides the parameters."""
        parameters, plan = self.parameters, self.plan
        self.source = RiskSource(
            self.dataset,
            self.engine,
            plan.encoding(folds, projections="r1d" in parameters["solver"]),
            self.loss,
            plan.column_weights,
            fit_intercept=parameters["fit_intercept"],
            standardize=parameters["standardize"],
            gram=plan.gram,
            wide=plan.wide,
            seed=self.seed,
            meter=self.meter,
        )
        for penalty in self._penalties:
            setting = self._setting(penalty)
            check(penalty, setting.shape)
            choose(parameters["solver"], setting)
        self.meter.rounds = self.engine.rounds
        if parameters["checkpoint"] is not None:
            job = job | {"the use of a sample": self.source.sampled}
            described = planning.describe(parameters | job, self.dataset, self._penalties, plan)
            self._checkpoint = Checkpoint(parameters["checkpoint"], described, self.meter)
            self.source.journal = self._checkpoint

    def remember(self, stage: str, compute: Callable[[], T]) -> T:
        return compute() if self._checkpoint is None else self._checkpoint.remember(stage, compute)

    def alpha_max(self, risk: DataRisk, penalty: Penalty) -> float:
        """The top of the penalty's path; 0 if the features say nothing of y.

        For a gauge it is the smallest alpha at which W = 0 is optimal.
        """
        G, floors = risk.null_gradient(), NEGLIGIBLE * risk.magnitudes
        if not risk.wide and (np.abs(G) <= floors[:, None]).all():
            return 0.0
        with self._explaining_overflow(risk):
            found = _bind(penalty, risk).alpha_max(G, lambda: risk.null_curvature(_unit(G)))
        if not np.isfinite(found):
            raise self._too_large(risk)
        return 0.0 if risk.wide and found <= np.linalg.norm(floors) else found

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
        name, solver = choose(self.parameters["solver"], self._setting(penalty))
        tol, radius = self.parameters["tol"], self.parameters.get("radius")
        bound = _bind(penalty, risk)
        problems = [Problem(risk, bound, float(alpha), tol, radius) for alpha in alphas]
        if (
            risk.gradient_error > tol * _gradient_scale(risk, bound, alphas)
            or tol < 50 * risk.epsilon
        ):
            risk.use_double()

        resumed = self._checkpoint.resume(stage, risk) if self._checkpoint else None
        if resumed is None and start is None:
            start = risk.null_point()
            if alphas[0] < alpha_max:
                with self._explaining_overflow(risk):
                    start = solver.guess(problems[0], start)
        begin = resumed or start
        assert begin is not None
        monitor = Monitor(
            stage=stage,
            n_alphas=len(alphas),
            max_passes=self.parameters["max_passes"],
            meter=self.meter,
            watch=self._watch,
            show=self._show,
            checkpoint=self._checkpoint,
            observer=self._observer,
            predictor=partial(self._predictor, risk, penalty),
        )
        try:
            with self._explaining_overflow(risk):
                solutions = solve(solver, problems, begin, monitor)
        finally:
            self.meter.limit = np.inf
        if any(solution.reason != "converged" for solution in solutions):
            self.rounding_advice = blame(risk, self.source.column_name)
        summary = self._summary(risk)
        return [
            Fit(
                self._predictor(risk, penalty, solution.point),
                problem.alpha,
                alpha_max,
                self._result(solution, name, penalty, whole=len(alphas) == 1),
                solution.point if solution.point.parts is not None else None,
                _registry.fingerprint(penalty),
                _summands(risk, penalty, solution.point),
                training=summary,
            )
            for problem, solution in zip(problems, solutions, strict=True)
        ]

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

    def _summary(self, risk: DataRisk) -> TrainingSummary:
        dataset, columns = self.dataset, risk.columns
        return TrainingSummary(
            dataset.n_rows,
            dataset._has_weights or self.plan.class_weight is not None,
            columns.mean,
            np.sqrt(columns.variance) * columns.varies,
            risk.baseline,
            getattr(dataset, "_target_names", None),
        )

    def _predictor(self, risk: DataRisk, penalty: Penalty, point: Point) -> Predictor:
        W = principal(point.W) if capabilities_of(penalty).factors else dense(point.W)
        return Predictor(self.plan.schema, *risk.frame.to_raw(W, point.b))

    def _result(self, solution: Solution, solver: str, penalty: Penalty, whole: bool) -> Result:
        """A lone fit answers for all that was spent, and a point of a path for its own share."""
        last = solution.history[-1]
        whole = whole or solution.reason == "max_passes"
        iterative: Certificate = "iterative" if self.plan.wide else "exact"
        return Result(
            objective=float(solution.objective),
            gap=solution.gap,
            reason=solution.reason,
            certificate=iterative if penalty.exact else "heuristic",
            solver=solver,
            rank=len(svd(solution.point.W)[1]),
            passes=self.meter.passes if whole else last.passes,
            rounds=self.meter.rounds if whole else last.rounds,
            seconds=self._watch.seconds if whole else last.seconds,
            history=solution.history,
            counts=solution.counts,
        )

    def _setting(self, penalty: Penalty) -> Setting:
        return Setting(
            repr(penalty),
            capabilities_of(penalty),
            (self.dataset.n_features, self.plan.schema.n_columns),
            gram=self.plan.gram,
            sampled=self.source.sampled,
            wide=self.plan.wide,
            constrained=self.parameters.get("radius") is not None,
        )


def _summands(risk: DataRisk, penalty: Penalty, point: Point) -> dict[str, np.ndarray]:
    split = capabilities_of(penalty).summands
    summands = split.named(point.W, point.parts) if split else {}
    return {name: risk.frame.unscale(summand) for name, summand in summands.items()}


def _unit(G: np.ndarray) -> np.ndarray:
    G = G / np.abs(G).max()
    return G / np.linalg.norm(G)


def _bind(penalty: Penalty, risk: DataRisk) -> Capabilities:
    capabilities = capabilities_of(penalty)
    if capabilities.given_covariance is None:
        return capabilities
    assert isinstance(risk, GramRisk)
    return capabilities.given_covariance(risk.matrix)


def _gradient_scale(risk: DataRisk, penalty: Capabilities, alphas: Sequence[float]) -> float:
    """About how large G is at the last optimum. Under a gauge its dual norm is alpha."""
    if penalty.gauge:
        return min(alphas)
    return USUAL_GRADIENT * float(np.linalg.norm(risk.null_gradient()))
