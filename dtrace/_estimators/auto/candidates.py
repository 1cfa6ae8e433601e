"""The penalties that the search may try, each as a few numbers."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from dtrace._jobs.objective import DataRisk
from dtrace.penalties import CommonPlus, Penalty, TracePlusRidge, Weighted

# The factors between neighbouring alphas. Each moves the score by about a percent near its peak.
RIDGE_STEP, TRACE_STEP, COMMON_STEP = 3.0, 2.0, 8.0
# The first ridge penalty, as a prior, gives the scores about this variance. On real data the best
# is from a third to thirty times that.
SCORE_VARIANCE = 3.0
# A few features on a far larger scale must not set it: the mean variance counts up to this many
# times the median.
UNEVEN = 10.0
# Spreads this many times apart suggest that the features have different units.
MIXED_UNITS = 30.0
# This quantile of sparse features stands for those in the smallest unit.
SMALL_UNITS = 0.1
# With logarithms of the spreads as close as this deviation, no power moved a loss by 0.2%.
ALIKE = 0.2


@dataclass(frozen=True)
class Candidate:
    """`ridge_weight` is 0 for "l2" and infinite for "trace". `common_weight` may be None.

    The penalty acts as if each feature were multiplied by this `power` of its spread.
    """

    alpha: float
    ridge_weight: float = 0.0
    common_weight: float | None = None
    power: float = 0.0

    @property
    def unweighted(self) -> str | Penalty:
        own = {0: "l2", inf: "trace"}.get(self.ridge_weight) or TracePlusRidge(self.ridge_weight)
        return own if self.common_weight is None else CommonPlus(own, self.common_weight)

    def has_penalty_of(self, other: "Candidate") -> bool:
        return replace(self, alpha=other.alpha) == other

    def stronger(self, steps: float) -> "Candidate":
        step = TRACE_STEP if self.ridge_weight else RIDGE_STEP
        return replace(self, alpha=short(self.alpha * step**steps))

    def with_stronger_common(self, steps: float) -> "Candidate":
        assert self.common_weight is not None
        return replace(self, common_weight=short(self.common_weight * COMMON_STEP**steps))

    def with_stronger_deviations(self, steps: float) -> "Candidate":
        """The common model's own strength, alpha times its weight, stays as it is."""
        assert self.common_weight is not None
        moved = self.stronger(steps)
        return replace(moved, common_weight=short(self.common_weight * self.alpha / moved.alpha))


@dataclass(frozen=True)
class Spreads:
    """How much each feature varies, as the penalty sees it: after `standardize`, if that is set.

    A sparse feature's spread is its root mean square plus the median one, or the rarest would
    count most. If they `are_mixed`, the features seem to be in different units.
    """

    variances: np.ndarray
    spreads: np.ndarray
    are_mixed: bool
    given: np.ndarray
    #: The user's own factors, as they wrote them.
    written: Any = None

    @classmethod
    def of(cls, risk: DataRisk, is_sparse: bool, given: np.ndarray, written: Any) -> "Spreads":
        """Features that are standardised, or have factors other than 0 and 1, keep their scale."""
        columns, scale = risk.columns, risk.frame.scale
        varies = columns.varies & (given > 0)
        units = np.where(varies, given, 1) * (1 if scale is None else scale)
        variances, rest = columns.variance * varies / units**2, (given, written)
        if (units != 1).any() or not varies.any():
            return cls(variances, np.ones(len(variances)), False, *rest)
        spreads = columns.sizes if is_sparse else np.sqrt(variances)
        usual, largest = np.median(spreads[varies]), spreads[varies].max()
        if not is_sparse:
            are_mixed = bool(largest > MIXED_UNITS * spreads[varies].min())
            return cls(variances, np.where(varies, spreads, usual), are_mixed, *rest)
        # A common word is larger than a rare one, but not larger than the values that both hold.
        has_mean = varies & (columns.mean != 0)
        values = spreads[has_mean] ** 2 / np.abs(columns.mean[has_mean])
        if len(values) and largest > MIXED_UNITS * np.quantile(values, SMALL_UNITS):
            return cls(variances, spreads + np.quantile(spreads[varies], SMALL_UNITS), True, *rest)
        return cls(variances, spreads + usual, False, *rest)

    @property
    def differ(self) -> bool:
        varies = self.variances > 0
        return bool(varies.any() and np.log(self.spreads[varies]).std() > ALIKE)

    def penalty(self, candidate: Candidate) -> str | Penalty:
        own = candidate.unweighted
        if candidate.power:
            return Weighted(own, self.factors(candidate.power))
        return own if self.written is None else Weighted(own, self.written)

    def first_ridge(self, n_rows: int, power: float = 0.0) -> Candidate:
        variances = (self.variances / self._powers(power) ** 2)[self.variances > 0]
        if not len(variances):
            return Candidate(1.0)
        total = len(variances) * min(variances.mean(), UNEVEN * np.median(variances))
        return Candidate(short(total / (SCORE_VARIANCE * n_rows)), power=power)

    def factors(self, power: float) -> np.ndarray:
        return self.given * self._powers(power)

    def _powers(self, power: float) -> np.ndarray:
        """They keep the total variance, and with it about the best alpha."""
        if not power:
            return np.ones(len(self.spreads))
        factors = (self.spreads / self.spreads.max()) ** -power
        factors *= np.sqrt((self.variances / factors**2).sum() / self.variances.sum())
        # To three digits, they do not depend on the order in which the rows were added up.
        unit = 10.0 ** (np.floor(np.log10(factors)) - 2)
        return np.round(factors / unit) * unit


def short(number: float) -> float:
    """To three digits, so that the choice can be read, and typed again."""
    return float(f"{number:.3g}")
