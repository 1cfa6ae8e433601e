"""The weighted mean loss over rows, wherever they are. Each method is one sweep."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dtrace._linalg import (
    Covariance,
    DiagonalCovariance,
    LowRank,
    Matrix,
    as_low_rank,
    dense,
    inner,
)
from dtrace._losses import Loss, Prior, Repair
from dtrace._losses.base import ratio
from dtrace._risks.base import (
    Dual,
    DualPoint,
    Evaluation,
    FactorGradient,
    Point,
    Restricted,
    Risk,
)
from dtrace._risks.curvature.tasks import TaskHessians
from dtrace._risks.frame import Frame
from dtrace._risks.free.block import FreeBlock
from dtrace._risks.free.rows import FreeColumns
from dtrace._risks.passes import kernels
from dtrace._risks.passes.caching import cached_property
from dtrace._risks.passes.sweeps import Sweep, without_journal
from dtrace._risks.statistics.moments import Moments

# Rounding errors in different rows and features are independent, so most of them cancel in G.
CANCELLATION = 50
# Offsets this large rule classes out. They make the usual repair of the intercept too costly, and
# leave float32 too few digits.
VAST_OFFSET = 100.0


class EmpiricalRisk(Risk):
    #: With penalty factors, the risk without them. The source sets both.
    unweighted: "EmpiricalRisk | None" = None
    with_factors: Callable[[np.ndarray | None], "EmpiricalRisk"]

    def __init__(
        self,
        loss: Loss,
        sweep: Sweep,
        moments: Moments,
        offsets: np.ndarray,
        frame: Frame,
        *,
        fit_intercept: bool,
        dtype: type,
        sparse: bool,
        covariance: Callable[[], Covariance],
    ) -> None:
        self.loss, self.sweep, self.frame, self.dtype = loss, sweep, frame, dtype
        self.free_intercept, self.sparse = fit_intercept, sparse
        self.shape = len(frame.mean), int(offsets[-1])
        self.steep = not (loss.bounded or loss.quadratic)
        self.wide = moments.by_target is None
        self.n_rows, self.weight = moments.rows, moments.weight
        mass = np.repeat(moments.task_weight, np.diff(offsets))
        squares = moments.offset_squares / self.weight
        self.prior = Prior(mass / self.weight, moments.total / self.weight, offsets, squares)
        self.task_hessians: TaskHessians | None = None
        #: What draws sketches, if models on them pay, and what makes the risk of a sample of the
        #: rows, if that is far cheaper. Both are built on this risk, so its source sets them.
        self.sketcher: Any = None
        self.duals: Any = None
        self.sample: Callable[[], AbstractContextManager[EmpiricalRisk]] | None = None
        #: The most columns that one row scores.
        self.width = int(np.diff(offsets).max())
        self._moments = moments.about(frame.mean)
        #: `columns` count a row with gaps once for each measured target, and `row_columns` once.
        self.columns = self.row_columns = moments.columns
        #: The free features, and the bytes that the driver can spare for them and the scores.
        self.free_columns, self.room = (
            FreeColumns(np.zeros(0, int), np.zeros(0), fit_intercept),
            0.0,
        )
        self._find_covariance = covariance
        #: The stored values in an average row, which is what a product with X costs.
        self.stored_a_row = moments.entries / max(moments.rows, 1)
        # Rows with their own task gather whole columns of W, so those should be contiguous.
        self.order: Any = "F" if len(offsets) > 2 else "C"

    @cached_property
    def covariance(self) -> Covariance:
        return self._find_covariance()

    @cached_property
    def baseline(self) -> np.ndarray:
        """The best intercept for W = 0, whether or not the model has one."""
        if self.unweighted:
            return self.unweighted.baseline
        b = self.loss.null_intercept(self.prior)
        if not self.prior.offset_squares:
            return b
        # Weighted by the targets, a mean offset ignores those that rule a class out.
        start = b - ratio(self._moments.offset_total, self._moments.total)
        return FreeBlock(self, replace(self.free_columns, intercept=True)).best(start)[1]

    @cached_property
    def free_block(self) -> FreeBlock | None:  # type: ignore[override]
        is_masked = self.loss.bounded and self.prior.offset_squares > VAST_OFFSET**2
        is_masked = is_masked and self.free_intercept and not self.wide
        is_needed = len(self.free_columns.features) or is_masked
        return FreeBlock(self, self.free_columns) if is_needed else None

    @cached_property
    def variance(self) -> np.ndarray:
        """Each stored feature's mean square about the frame's centre."""
        return self.columns.variance + (self.columns.mean - self.frame.mean) ** 2

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """The size of the products that G sums: of each feature, uncentred, and a target."""
        target = 1.0 if self.loss.bounded else self._moments.target_size
        return target * self.frame.unscale(self.columns.sizes[:, None])[:, 0]

    @property
    def half_target_squares(self) -> float:
        """The mean of |y|^2 / 2 if the loss is not bounded, and else 0."""
        return self._moments.squares * self.width / self.weight / 2

    @cached_property
    def column_offsets(self) -> np.ndarray:
        """The squared length of the mean row where each column has its curvature.

        That is a class's or label's own rows, and all of a task's for a quadratic loss.
        """
        quadratic = self.loss.quadratic
        sums = self._by_column if quadratic else self._by_target
        shares = self.prior.mass if quadratic else self.prior.total
        return ratio(np.einsum("ij,ij->j", sums, sums), shares**2)

    @property
    def gradient_error(self) -> float:
        return self.epsilon * float(np.linalg.norm(self.magnitudes)) / CANCELLATION

    def rounding(self, point: Point, value: float, size: float) -> float:
        # Offsets leave each score good to epsilon |mean| |W|. That moves a row's loss by as many
        # times its residual, which is at most sqrt(2 loss), and the rows' errors are independent.
        offsets = np.linalg.norm(self.frame.unscale(self.frame.mean[:, None]))
        in_phi = self.epsilon * offsets * size * np.sqrt(2 * abs(value) / self.n_rows)
        # The errors in G shrink with a logistic loss's residuals, which are at most that too.
        residuals = min(np.sqrt(2 * abs(value)), 1.0) if self.loss.bounded else 1.0
        return float(residuals * super().rounding(point, value, size) + in_phi)

    def noise(self, value: float) -> float:
        # A logistic loss near 0 is the logarithm of a number near 1, and is rounded like one.
        floor = 2 * float(np.finfo(float).eps) if self.loss.bounded else 0.0
        return max(super().noise(value) * self._offset_noise, floor)

    @cached_property
    def _offset_noise(self) -> float:
        """How much noisier offsets make phi.

        A score is the difference of X W and the intercept, so a feature whose mean is r deviations
        from zero multiplies its rounding by r. The mean over n rows divides that by sqrt(n).
        """
        columns = self.columns
        ratios = np.abs(self.frame.mean) / columns.spread * columns.varies
        return max(float(ratios.max()) / np.sqrt(self.n_rows), 1.0)

    def use_double(self) -> bool:
        changed, self.dtype = self.dtype is not np.float64, np.float64
        return changed

    def null_point(self) -> Point:
        """The best point at which the penalty is zero."""
        return self._null

    @cached_property
    def _null(self) -> Point:
        b = self.baseline if self.free_intercept else np.zeros(self.shape[1])
        if not len(self.free_columns.features):
            return Point(LowRank.zeros(self.shape), b)
        return self.frame.from_raw(*FreeBlock(self, self.free_columns).best(b))

    def least_squares_intercept(self, W: Matrix) -> np.ndarray:
        """The best b for this W, if the loss is quadratic."""
        scores = np.einsum("ij,ij->j", self._by_column, dense(W))
        return self.free_intercept * (self.baseline - ratio(scores, self.prior.mass))

    def null_gradient(self) -> Any:
        """G at the null point, which the moments give without a pass if all rows score alike."""
        if self.wide:
            return self.lazy_gradient(self.null_point())
        if self.prior.offset_squares or len(self.free_columns.features):
            return self._null_gradient
        means = self.loss.null_means(self.prior, self.free_intercept)
        return self._by_column * means - self._by_target

    @cached_property
    def _null_gradient(self) -> np.ndarray:
        point = self.frame.to_raw(self._null.W, self._null.b)
        mapper = partial(kernels.sum_gradients, self.loss, self.order, [point], [])
        [[_, products, g, _]], _ = without_journal(self.sweep)(mapper, "gradient")
        G = self.frame.gradient(products, g) / self.weight
        G[self.free_columns.features] = 0
        return G

    def null_curvature(self, D: np.ndarray) -> float:
        """<D, H D> for the Hessian H at the null point. It costs a pass."""
        step = self.frame.to_raw(D, np.zeros(self.shape[1]))
        point = self.frame.to_raw(self._null.W, self._null.b)
        mapper = partial(kernels.sum_curvatures, self.loss, step, point)
        return float(self.sweep(mapper, "curvature")) / self.weight

    def evaluate(self, point: Point) -> Evaluation:
        return self.evaluate_many([point])[0][0]

    def evaluate_many(
        self, points: Sequence[Point], probes: Sequence[Point] = ()
    ) -> tuple[list[Evaluation], list[float]]:
        raw = [self.raw(point) for point in points]
        order = None if self.wide else self.order
        mapper = partial(kernels.sum_gradients, self.loss, order, raw, [*map(self.raw, probes)])
        sums, values = self.sweep(mapper, "gradient")
        found = [self.evaluation(*each) for each in zip(points, raw, sums, strict=True)]
        return found, (values / self.weight).tolist()

    def evaluate_factors(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        W, offset = self.frame.to_raw(LowRank(A, B), b, self.dtype)
        assert isinstance(W, LowRank)
        if self.factors_pay(W.width):
            mapper = partial(kernels.sum_factor_gradients, self.loss, W, offset)
            return self.factor_gradient(W, self.sweep(mapper, "factors"), self.weight)
        mapper = partial(kernels.sum_gradients, self.loss, "C", [(dense(W), offset)], [])
        [[loss_sums, G, g, _]], _ = self.sweep(mapper, "gradient")
        G = G.astype(self.dtype, copy=False)
        sums = [loss_sums[0], G @ W.right, G.T @ W.left, g]
        return self.factor_gradient(W, sums, self.weight)

    def factors_pay(self, width: int) -> bool:
        """Whether a gradient in factors this wide costs less than the whole gradient."""
        d, K = self.stored_a_row, self.shape[1]
        return self.order == "F" or self.wide or width * (2 * d + 3 * K) <= 2.2 * d * K

    def restrict(self, U: np.ndarray, V: np.ndarray) -> Restricted:
        atoms, support = LowRank(self.frame.unscale(U), V), uuid.uuid4().hex
        centre = self.frame.mean @ atoms.left

        def restricted(theta: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            offset = b - V @ (theta * centre)
            kernel = kernels.sum_restricted_gradients
            sums = self.sweep(partial(kernel, self.loss, support, atoms, theta, offset), "weights")
            value, slopes, g = (each / self.weight for each in sums)
            return value, slopes - centre * (g @ V), g * self.free_intercept

        return restricted

    def dual(self, point: Point, evaluation: Evaluation) -> Dual:
        if not self.free_intercept:
            return Dual(evaluation.G)
        repair = self.loss.repair(evaluation.g, point.b, self.prior, evaluation.loss_sums)
        G: Any = (
            self.lazy_gradient(point, repair) if self.wide else self._after(repair, evaluation.G)
        )
        together = Dual(G, repair.shrink, repair.cost)
        if repair.loss_sums is not None:
            return together._replace(moved=(inner(G, point.W), repair.loss_sums))
        if self.wide or len(self.prior.offsets) == 2 or repair.shrink == 1:
            return together

        # Among many tasks, the worst needs far more shrinking than the rest, so each may shrink on
        # its own. Giving up a share of a task costs that share of its loss and of its <G, W> + g b.
        offsets = self.prior.offsets
        worst = np.repeat(np.maximum.reduceat(repair.take, offsets[:-1]), np.diff(offsets))
        share = worst / (1 + worst)
        alignments = np.einsum("ij,ij->j", evaluation.G, dense(point.W)) + evaluation.g * point.b
        cost = abs(share @ alignments) + np.sqrt(
            self.prior.mass @ share**2 * evaluation.loss_sums.squares
        )
        if cost >= (1 - repair.shrink) * abs(evaluation.alignment):
            return together
        return Dual(G * (1 - share), 1.0, repair.cost + cost)

    def lazy_gradient(self, point: Point, repair: Any = None) -> "LazyGradient":
        return LazyGradient(lambda: self, point, repair)

    def repaired(self, dual: DualPoint) -> Dual:
        # Probabilities sum to 1 only up to rounding, which moves their entropy by as much.
        rounding = self.epsilon * self.loss.couples_columns
        if not self.free_intercept:
            return Dual(dual.G, cost=rounding)
        repair = self.loss.repair(dual.g, np.zeros_like(dual.g), self.prior, dual.loss_sums)
        return Dual(self._after(repair, dual.G), repair.shrink, repair.cost + rounding)

    def _after(self, repair: Repair, G: np.ndarray) -> np.ndarray:
        taken = self._by_target * repair.take
        G = (G if repair.scale is None else G * repair.scale) - taken
        if repair.give.any():
            G += self.prior.task_sums(taken) * repair.give
        if repair.shift.any():
            G += self._by_column * repair.shift
        return G

    def rough_diagonal(self, evaluation: Evaluation, reach: float) -> np.ndarray | None:
        if not self.loss.bounded or not isinstance(self.covariance, DiagonalCovariance):
            return None
        # For a feature that is never negative, X'P / X'1 is the mean prediction in its rows.
        mean = self.frame.unscale(self._moments.mean[:, None])
        centre = self.frame.unscale(self.frame.mean[:, None])
        seen = self._by_column + centre * self.prior.mass
        predicted = evaluation.G + self._by_target + centre * (self.prior.total + evaluation.g)
        means = ratio(predicted, seen)
        plausible = (np.abs(means - 0.5) < 0.501).all(axis=1, keepdims=True)
        shares = np.clip(ratio(seen, mean), 0, 1) * plausible
        halfway = means - reach * ratio(evaluation.G, seen) / 2
        now, then = (self.loss.variance(np.clip(each, 0, 1)) for each in (means, halfway))
        return self.covariance.diagonal[:, None] * shares * np.maximum(now, then)

    def without_shift(self, W: np.ndarray) -> np.ndarray:
        if not self.loss.couples_columns:
            return W
        return W - self.prior.task_sums(W) / self.prior.task_sums(np.ones(self.shape[1]))

    def mix_columns(self, curvature: np.ndarray, D: np.ndarray) -> np.ndarray:
        return self.loss.mean_hessian_product(curvature, D, self.prior)

    def raw(self, point: Point) -> kernels.Coefficients:
        """The point as kernels take it: in factors if their products cost less."""
        W: Matrix = point.W
        d, K = self.stored_a_row, self.shape[1]
        if self.wide:
            W = as_low_rank(W)
        elif isinstance(W, LowRank) and (self.order == "F" or W.width * (d + K) > 0.8 * d * K):
            W = dense(W)
        W, b = self.frame.to_raw(W, point.b, self.dtype)
        return (W if isinstance(W, LowRank) else np.asarray(W, order=self.order)), b

    def factor_gradient(self, raw: LowRank, sums: list[Any], weight: float) -> FactorGradient:
        """[value, X'R B, R'X A, R'1] as a gradient in the solver's frame."""
        value, left, right, g = sums
        left = self.frame.gradient(left, g @ raw.right)
        right = right - np.outer(g, self.frame.mean @ raw.left)
        g = g * self.free_intercept
        return FactorGradient(value / weight, left / weight, right / weight, g / weight)

    def evaluation(self, point: Point, raw: kernels.Coefficients, sums: list[Any]) -> Evaluation:
        loss_sums = kernels.mean_loss_sums(sums[0], self.weight)
        products, g, curvature = (each / self.weight for each in sums[1:])
        if self.wide:
            G: Any = self.lazy_gradient(point)
            alignment = float(products - g @ (point.b - raw[1]))
        else:
            G = self.frame.gradient(products, g)
            alignment = inner(G, point.W)
        return Evaluation(
            loss_sums.value, G, g * self.free_intercept, alignment, curvature, loss_sums
        )

    @cached_property
    def _by_target(self) -> np.ndarray:
        assert self._moments.by_target is not None
        return self.frame.unscale(self._moments.by_target) / self.weight

    @property
    def _by_column(self) -> np.ndarray:
        """The mean of x over the rows that use each column, times their share of the weight."""
        assert self._moments.by_task is not None
        by_task = self.frame.unscale(self._moments.by_task) / self.weight
        widths = np.diff(self.prior.offsets)
        return by_task if len(widths) == 1 else np.repeat(by_task, widths, axis=1)


@dataclass(frozen=True)
class LazyGradient:
    """The gradient of a wide risk, known by its products. Each costs a pass.

    `risk` is a function, since a checkpoint is read before the risk that it refers to exists.
    """

    risk: Callable[[], EmpiricalRisk]
    point: Point
    repair: Any = None
    flipped: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.point.W.shape[:: -1 if self.flipped else 1]

    @property
    def T(self) -> "LazyGradient":
        return replace(self, flipped=not self.flipped)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        risk = self.risk()
        frame = risk.frame
        if not vectors.shape[1]:
            return np.zeros((self.shape[0], 0))
        vectors = (frame.unscale(vectors) if self.flipped else vectors).astype(risk.dtype)
        arguments = risk.loss, risk.raw(self.point), self.repair, vectors, self.flipped
        sweep = without_journal(risk.sweep) if callable(self.repair) else risk.sweep
        product, g = sweep(partial(kernels.sum_gradient_products, *arguments), "lanczos")
        if self.flipped:
            return (product - np.outer(g, frame.mean @ vectors)) / risk.weight
        return frame.gradient(product, g @ vectors) / risk.weight
