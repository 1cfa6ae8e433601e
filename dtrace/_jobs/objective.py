"""A penalty on a risk: from the user's alphas and coefficients to the solvers', and back."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dtrace._jobs.planning import Plan
from dtrace._linalg import LowRank, Matrix, dense
from dtrace._models.predictor import Predictor, principal
from dtrace._risks import EmpiricalRisk, GramRisk, Point
from dtrace._risks.frame import Frame
from dtrace._risks.passes.caching import cached_property
from dtrace._solvers import Problem
from dtrace.penalties import Penalty
from dtrace.penalties._capabilities import Capabilities
from dtrace.penalties._common import CommonPlus
from dtrace.penalties._free import leaving_free
from dtrace.penalties._inspection import capabilities_of
from dtrace.penalties._weighted import unweighted

DataRisk = EmpiricalRisk | GramRisk
# At the default alpha_ratio, a gauge leaves this share of the gradient at W = 0.
USUAL_GRADIENT = 0.01
# With a gradient this noisy, a fit starts in float64. Otherwise the loop sees when it needs that.
NOISY = 1e-3
# A gradient this small beside the products that it sums is a few dozen roundings of zero.
NEGLIGIBLE = 1e-14
# The intercept of a class without rows is about -60, and no other comes near it.
ABSENT_INTERCEPT = -50.0


@dataclass(frozen=True)
class Objective:
    """The user's objective is a mean over rows, and `unit` times that which solvers see."""

    risk: DataRisk
    penalty: Penalty
    plan: Plan
    unit: float
    column_name: Callable[[int], str]

    def alpha_max(self) -> float:
        """The top of the penalty's path; 0 if the features say nothing of y.

        For a gauge it is the smallest alpha at which W = 0 is optimal.
        """
        risk = self.risk
        G, floors = risk.null_gradient(), NEGLIGIBLE * risk.magnitudes
        if not risk.wide and (np.abs(G) <= floors[:, None]).all():
            return 0.0
        with self.explaining_overflow():
            found = self._capabilities.alpha_max(G, lambda: risk.null_curvature(_direction(G)))
        if not np.isfinite(found):
            raise self._too_large()
        return 0.0 if risk.wide and found <= np.linalg.norm(floors) else found * self.unit

    def problems(
        self, alphas: Sequence[float], tol: float, radius: float | None = None
    ) -> list[Problem]:
        risk, alphas = self.risk, [float(alpha) / self.unit for alpha in alphas]
        if risk.gradient_error > NOISY * self._gradient_scale(alphas) or tol < 50 * risk.epsilon:
            risk.use_double()
        return [Problem(risk, self._capabilities, alpha, tol, radius) for alpha in alphas]

    def point_of(self, W: Matrix, b: np.ndarray) -> Point | None:
        """A model of the features as stored, as a point to start from, if the penalty allows."""
        can = self._capabilities
        if can.root or not can.value:
            return None
        W = W if isinstance(W, LowRank) else W.astype(float, copy=False)
        point = self.with_intercept(self.risk.frame.from_raw(W, b))
        W = point.W if can.factors else dense(point.W)
        return replace(point, W=W, norm=can.value(W))  # type: ignore[arg-type]

    def with_intercept(self, point: Point) -> Point:
        """The point, with the intercept of W = 0 wherever its own will not do for this risk."""
        # A class that was absent may be present now.
        is_present = self.plan.family.quadratic | (point.b > ABSENT_INTERCEPT)
        is_usable = self.risk.free_intercept & is_present
        return replace(point, b=np.where(is_usable, point.b, self.risk.null_point().b))

    def predictor(self, point: Point) -> Predictor:
        frame = self.risk.frame
        W = frame.completed(point.W)
        W = principal(W) if capabilities_of(self.penalty).factors else dense(W)
        return Predictor(self.plan.schema, *Frame(frame.mean, frame.scale).to_raw(W, point.b))

    def summands(self, point: Point) -> dict[str, np.ndarray]:
        """Free features count among the sparse ones."""
        if (split := self._capabilities.summands) is None:
            return {}
        frame, W = self.risk.frame, self._capabilities.penalised(dense(point.W))
        summands = split.named(W, point.parts)
        summands["sparse"] = summands["sparse"] + (dense(frame.completed(point.W)) - W)
        return {name: frame.unscale(summand) for name, summand in summands.items()}

    @contextmanager
    def explaining_overflow(self) -> Iterator[None]:
        """LAPACK fails on a matrix that has overflowed, and cannot say why."""
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise self._too_large() from error

    @cached_property
    def _capabilities(self) -> Capabilities:
        capabilities = capabilities_of(placed(self.penalty, self.plan))
        if isinstance(self.risk, EmpiricalRisk):
            return leaving_free(capabilities, self.risk.free_columns.features)
        if capabilities.given_covariance is None:
            return capabilities
        return capabilities.given_covariance((self.risk.unweighted or self.risk).matrix)

    def _gradient_scale(self, alphas: Sequence[float]) -> float:
        """About how large G is at the last optimum. Under a gauge its dual norm is alpha."""
        if self._capabilities.gauge:
            return min(alphas)
        return USUAL_GRADIENT * float(np.linalg.norm(self.risk.null_gradient()))

    def _too_large(self) -> ValueError:
        sizes = self.risk.columns.sizes
        return ValueError(
            "X or y holds values too large for floating point, or the penalty returned NaN. The "
            f"largest of X are about {sizes.max():.3g}, in "
            f"{self.column_name(int(sizes.argmax()))}; rescale them"
        )


def placed(penalty: Penalty, plan: Plan) -> Penalty:
    """A penalty about tasks must know which of W's columns stand for the same thing."""
    penalty = unweighted(penalty)
    if not isinstance(penalty, CommonPlus):
        return penalty
    if plan.family.couples_columns and plan.schema.tasks is None:
        raise ValueError(f"{penalty!r} needs tasks: pass task=, or a y with a column for each")
    return penalty._for_columns(plan.task_columns.classes)


def _direction(G: np.ndarray) -> np.ndarray:
    G = G / np.abs(G).max()
    return G / np.linalg.norm(G)
