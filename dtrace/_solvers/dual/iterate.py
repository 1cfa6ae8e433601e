"""The proximal point method around the sweeps.

Each sweep works on the problem plus |W - C|^2 / (2 tau), for a centre C. With G the gradient of the
dual variables, that problem's W is the prox of tau alpha Omega at C - tau G. A sweep takes the prox
to be as steep as it can be: its `step` is tau, less what a ridge takes. The centre then moves to
the new W, and beyond it by momentum. For ridge, that is the method of Shalev-Shwartz and Zhang,
"Accelerated proximal stochastic dual coordinate ascent for regularized loss minimization", with one
sweep to a centre.

The intercept has a centre too, which makes this the method of multipliers for it.
"""

from typing import Any

import numpy as np

from dtrace._linalg import LowRank, dense
from dtrace._risks import DualPoint, Point
from dtrace._risks.dual.duals import Duals
from dtrace._solvers.base import Problem, declared

# How far the first sweep's step on a typical row moves its own scores, for each unit of its means.
FIRST_STIFFNESS = 20.0
# From a model that is already good, this share of that step saved a sweep or two.
WARM_SHARE = 0.25
# The intercept acts as a feature. It trades with W along each class's mean row, so its square is
# this share of that row's, and at least the second share of a typical row's.
BIAS, LEAST_BIAS = 0.7, 0.05
# A long step leaves the dual variables behind, and a short one the centre. The step seeks this
# ratio of their errors, by this power of the miss, and by at most this factor a sweep.
BALANCE, DAMPING, MOST_CHANGE = 4.0, 0.1, 1.4
# A norm's flattest directions curve about this much, beside the ridge that pulls as hard on W.
FLATTEST = 0.06
# With the step at this share of 1 / ridge, the centre has all but lost its pull.
LONGEST = 0.95
# Below this error, float32 would round a row's changes away if it added them to W itself.
FINE = 3e-5
# The steps that `settle` takes, as shares of the usual one.
SETTLING = 0.2, 0.04, 0.008
# Sweeps have met rounding, or a problem that needs a preconditioner, if halving their error takes
# this many, and as many as all before. Those of several processes never speed up again.
PATIENCE = 15
# Where rows can be separated, the step first grows as fast as it may, for up to this many sweeps.
MOST_GROWTH = 40


class Iterate:
    """It goes with the `duals` as they were at `serial`.

    `error` estimates the relative gap, but for the `overshoot`. `misses` counts the
    certificates that it did not bear out.
    """

    def __init__(self, problem: Problem, duals: Duals, point: Point) -> None:
        bias = max(BIAS * float(duals.offsets.mean()), LEAST_BIAS * duals.row_squares)
        self._duals, self._bias = duals, bias * problem.risk.free_intercept
        self._step = FIRST_STIFFNESS * duals.weight / duals.row_squares
        self._usual_step = 0.0  # What the next sweep returns to, after `settle`.
        self._W, self._b = np.ascontiguousarray(dense(point.W), np.float32), point.b
        self._G, self._g = np.zeros_like(self._W), np.zeros_like(point.b)
        if self._W.any():
            self._follow(duals.begin_at(point))
            # A step beyond the penalty's own pull would leave the model noisy for many sweeps.
            pull = -_dot(self._G, self._W) / _dot(self._W, self._W)
            self._step = 1 / max(1 / (WARM_SHARE * self._step), pull)
        else:
            duals.begin_at_targets()
        self.aim_at(problem)

    def aim_at(self, problem: Problem) -> None:
        """Go on to another alpha or penalty."""
        self.problem, self.error, self.serial = problem, np.inf, self._duals.serial
        self.balance, self.misses = BALANCE, 0
        self._ridge = problem.alpha * problem.penalty.ridge
        self._last_W, self._last_b, self._momentum, self._imbalance = self._W, self._b, 0.0, 1.0
        self._lag: np.ndarray | None = None
        self._sweeps, self._progress_at, self._lowest = 0, 0, np.inf

    @property
    def has_stalled(self) -> bool:
        patience = max(PATIENCE, self._progress_at * (self._duals.processes == 1))
        return self._sweeps - self._progress_at >= patience

    @property
    def model(self) -> Point:
        """The last sweep's as it stands, in float32 and without its penalty."""
        return Point(self._W, self._b)

    def sweep(self) -> None:
        start = self._move_centre().astype(np.float32, copy=False)
        b = self._intercept().astype(np.float32)
        swept = self._duals.sweep(start, b, self._step, self._bias, finely=self.error < FINE)
        self._G += swept.G
        self._g, self.serial = self._g + swept.g, self._duals.serial
        self._last_W, self._last_b = self._W, self._b
        (self._W, omega), self._b = self._prox(), self._intercept()
        self._lag = self._W - self._centre

        # What the centres and the means would each leave of the gap, were the penalty a ridge.
        penalty = self.problem.alpha * omega
        penalised = self.problem.penalty.penalised(self._W)
        pull = penalty / _dot(penalised, penalised) if omega > 0 else 0.0
        slopes = _dot(self._lag, self._lag) / self._tau**2 + self._duals.offsets @ self._g**2
        centre_error = slopes / 2 / (self._ridge or pull or 1 / self._tau)
        objective = penalty + max(swept.value + _dot(self._G, self._W), np.finfo(float).tiny)
        self.objective, self.error = objective, (swept.divergence / 2 + centre_error) / objective
        self._penalty_share, self._sweeps = penalty / objective, self._sweeps + 1
        if self.error < self._lowest / 2:
            self._progress_at, self._lowest = self._sweeps, self.error
        elif self._imbalance**DAMPING > MOST_CHANGE and self._sweeps <= MOST_GROWTH:
            self._progress_at = self._sweeps

        flattest = min(self._step * (self._ridge or FLATTEST * pull), 1.0) ** 0.5
        self._momentum = (1 - flattest) / (1 + flattest) if omega else 0.0
        # The means do not yet diverge in the first sweep, which finds them at the targets.
        if swept.divergence > np.finfo(np.float32).eps * centre_error:
            self._imbalance = self.balance * centre_error / swept.divergence

    def settle(self) -> None:
        """A few short steps, which bring the model and the means together where the loss is steep.

        There, W follows the last few rows. That costs the objective nothing, but it is most of
        what is left of the model's own gradient. So is float32's rounding of the prox.
        """
        usual, error, self._G = self._step, self.error, self._G.astype(float)
        for share in SETTLING:
            self._step, self._momentum, self._imbalance = usual * share, 0.0, 1.0
            self._lag = None
            self.sweep()
            self.error, self._momentum, self._imbalance, self._lag = error, 0.0, 1.0, None
        self._usual_step, self._G = usual, self._G.astype(np.float32)

    def overshoot(self) -> float:
        """What the gap gains as the dual point shrinks to where the conjugate is finite."""
        alpha = self.problem.alpha
        bound = self.problem.penalty.dual_bound(self._G, self._W, None, alpha)
        return (1 - alpha / bound) * self._penalty_share if bound > alpha else 0.0

    def point(self) -> Point:
        """The last sweep's, with its penalty exact."""
        problem = self.problem
        V = self._descended(float)
        if problem.penalty.smooth_spectral:  # Or its rounding would add one to the rank.
            V = problem.risk.without_shift(V)
        W, omega = declared(problem.penalty.prox)(V, problem.alpha * self._tau)
        is_thin = isinstance(W, LowRank) and (problem.penalty.factors or W.width < min(W.shape))
        return Point(W if is_thin else dense(W), self._b, omega)

    def certify(self, point: Point) -> tuple[float, DualPoint]:
        """As `Duals.certify`, which also rids G of the rounding that it has gathered."""
        value, dual = self._duals.certify(point)
        self._follow(dual)
        self._lag, self.serial = None, self._duals.serial
        return value, dual

    def _follow(self, dual: DualPoint) -> None:
        self._G, self._g = dual.G.astype(np.float32), dual.g

    @property
    def _tau(self) -> float:
        return self._step / (1 - self._step * self._ridge)

    def _move_centre(self) -> np.ndarray:
        """Also change the step. Returns the W that they give."""
        self._step, self._usual_step = self._usual_step or self._step, 0.0
        change = float(np.clip(self._imbalance**DAMPING, 1 / MOST_CHANGE, MOST_CHANGE))
        self._step = min(self._step * change, LONGEST / self._ridge if self._ridge else np.inf)
        self._b_centre = self._b + self._momentum * (self._b - self._last_b)
        self._centre = self._W - self._last_W
        self._centre *= float(self._momentum)
        self._centre += self._W
        if self._lag is None or self._ridge or not self.problem.penalty.spectral:
            return self._prox()[0]
        # A second decomposition can cost as much as the sweep, and is nearly linear here.
        self._lag *= change
        return np.add(self._lag, self._centre, out=self._lag)

    def _prox(self) -> tuple[np.ndarray, float]:
        V = self._descended(self._G.dtype)
        W, omega = declared(self.problem.penalty.prox)(V, float(self.problem.alpha * self._tau))
        return np.ascontiguousarray(dense(W), V.dtype), omega

    def _descended(self, dtype: Any) -> np.ndarray:
        """C - tau G. Free rows have no ridge to shorten that step, so theirs is the sweep's."""
        V = np.multiply(self._G, -float(self._tau), dtype=dtype)
        if free := self.problem.penalty.free:
            V[free.rows] *= self._step / self._tau
        V += self._centre
        return V

    def _intercept(self) -> np.ndarray:
        return self._b_centre - self._step * self._bias * self._g


def _dot(A: np.ndarray, B: np.ndarray) -> float:
    return float(np.vdot(A, B))
