"""The driver's side of a risk's dual variables: each row's means, as the dual problem sees them.

Their residuals R give the gradient G = X'R / n of a dual point, as a model's own residuals do. With
a free intercept they must also sum to zero. Tilting every row's means as a small change of the
intercept would, does that at a cost of second order.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dtrace._losses.base import ratio
from dtrace._risks.base import DualPoint, Point
from dtrace._risks.dual import shard
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.passes.kernels import mean_loss_sums
from dtrace._risks.passes.sweeps import EngineSweep

# What the tilt leaves of the sums costs the gap to first order. It may leave this share of them,
# and take this many rounds.
TILT_ACCURACY, TILT_ROUNDS = 1e-3, 12


class DualsLost(Exception):
    """Some rows have moved to another worker, or a round was repeated."""


class DualsRefused(Exception):
    """Some process has no room for its rows and their dual variables, or no compiled loops."""


class Swept(NamedTuple):
    """The changes of G and g, and two means over the rows, each as the sweep found it.

    `divergence` is that of a row's means from the model's, and `value` their dual value.
    """

    G: np.ndarray
    g: np.ndarray
    divergence: float
    value: float


class Duals:
    """`serial` changes with them. `alive` holds those of every risk on the same rows."""

    def __init__(
        self, risk: EmpiricalRisk, sweep: EngineSweep, seed: int, alive: "WeakSet[Duals]"
    ) -> None:
        self._risk, self._sweep, self._seed, self._alive = risk, sweep, seed, alive
        self._name, self.serial, self._sweeps = uuid.uuid4().hex, 0, 0
        self.are_rounded, self.processes = False, 1
        #: Set once they have failed on these rows in a way that they would again.
        self.are_useless = False
        #: The rows' total weight, and the mean square of their lengths in the frame.
        self.weight, unscale = float(risk.weight), risk.frame.unscale
        self.row_squares = float(unscale(unscale(risk.variance[:, None])).sum()) or 1.0
        alive.add(self)

    @property
    def offsets(self) -> np.ndarray:
        return self._risk.column_offsets

    @property
    def passes_left(self) -> float:
        return self._sweep.meter.limit - self._sweep.meter.passes

    def gather(self) -> None:
        """Keep the rows in one process, where sweeps need no guess at what the others do."""
        self._sweep.engine.keep_on_one(True)

    def begin_at_targets(self) -> None:
        """Where every residual is zero."""
        self._begin(None)

    def begin_at(self, point: Point) -> DualPoint:
        """At a model's own means."""
        self._sweep.meter.count_pass()
        return self._dual_point(self._begin(self._risk.raw(point)))[1]

    def sweep(self, W: np.ndarray, b: np.ndarray, step: float, bias: float, finely: bool) -> Swept:
        """Improve each row's means in turn, while W follows them by -`step` times the change in G.

        b follows as the coefficient of a constant feature whose square is `bias`. `finely` keeps
        the changes apart from W, at half as much work again, so that rounding loses none.
        """
        risk, processes = self._risk, self.processes
        self._sweep.meter.count_pass()
        self._sweeps += 1
        rate, seed = processes * step / risk.weight, (self._seed, self._sweeps)
        moved, shifted, worth = self._go_on("sweep", W, b, rate, bias, finely, seed)
        G = np.multiply(moved, np.float32(-1 / (step * processes)))
        g = shifted.astype(float) / (-step * processes * bias or np.inf)
        divergence, conjugate = worth / risk.weight
        return Swept(G, g, divergence, risk.half_target_squares - conjugate)

    def certify(self, point: Point) -> tuple[float, DualPoint]:
        """phi at the point, and the dual variables as a dual point, in one pass."""
        tilt = self.newton_step() if self._risk.free_intercept else np.zeros(self._risk.shape[1])
        self._sweep.meter.count_pass()
        return self._dual_point(self._go_on("certify", self._risk.raw(point), tilt))

    def end(self) -> None:
        """Give their room back to the cache, and the rows to all the workers."""
        self._round(shard.end, "duals")
        self._sweep.engine.keep_on_one(False)

    def _begin(self, point: Any) -> list[Any]:
        def mapper(request: shard.Request) -> Any:
            return partial(shard.begin, request, self._risk.frame, self._risk.shape[1], point)

        *sums, rounded, self.processes = self._ask(mapper, "duals")
        self.are_rounded = bool(rounded)
        return sums

    def newton_step(self, g: np.ndarray | None = None) -> np.ndarray:
        """The tilt that removes an intercept's gradient, by default that of the means themselves.

        Its rounds read no features.
        """
        risk = self._risk
        diagonal, _, sums = self._go_on("tilts", None)
        g = sums - risk.prior.total * risk.weight if g is None else g * risk.weight
        if not risk.loss.couples_columns:
            return -ratio(g, diagonal)
        # A softmax's g adds up to zero, but for rounding, which no tilt could remove.
        g = g - diagonal * ratio(risk.prior.task_sums(g), risk.prior.task_sums(diagonal))
        # Scaled so, the classes that are rare count as much as the others.
        scale = ratio(np.ones_like(g), np.sqrt(diagonal))

        def product(direction: np.ndarray) -> np.ndarray:
            return scale * self._go_on("tilts", (scale * direction).astype(np.float32))[2]

        hessian = LinearOperator((len(g), len(g)), product, dtype=float)
        found = cg(hessian, -scale * g, rtol=TILT_ACCURACY, maxiter=TILT_ROUNDS)[0]
        return np.nan_to_num(scale * found, posinf=0, neginf=0)

    def _dual_point(self, sums: list[Any]) -> tuple[float, DualPoint]:
        risk, (value, products, g, loss_sums, dual_value) = self._risk, sums
        G, g = risk.frame.gradient(products, g) / risk.weight, g / risk.weight
        loss_sums = mean_loss_sums(loss_sums, risk.weight)
        return value / risk.weight, DualPoint(G, g, loss_sums, dual_value / risk.weight)

    def _go_on(self, method: str, *arguments: Any) -> list[Any]:
        return self._ask(lambda request: partial(shard.go_on, request, method, arguments), method)

    def _round(self, function: Callable[..., shard.Answer], name: str) -> list[Any]:
        return self._ask(lambda request: partial(function, request), name)

    def _ask(self, mapper: Callable[[shard.Request], Any], name: str) -> list[Any]:
        self.serial += 1
        in_use = frozenset(each._name for each in self._alive)
        request = shard.Request(self._name, self.serial, in_use, self._risk.loss, self._sweep.split)
        answer = self._sweep.over_processes(mapper(request), name)
        if answer.sums is None:
            raise DualsRefused if answer.refused else DualsLost
        return answer.sums
