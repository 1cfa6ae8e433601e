"""Centring and scaling of the features, applied to W instead of to the data."""

from dataclasses import dataclass, field, replace

import numpy as np

from dtrace._linalg import LowRank, Matrix, premultiplied, with_rows
from dtrace._risks.base import Point

# A feature whose deviation is this share of its mean differs only in the last bit or two.
CONSTANT = 2 * np.finfo(float).eps
# A variance this many times the median says more of a feature's unit than of its importance.
UNUSUAL = 100.0
# Free features trade with all others along their directions. Where a solver has one step for all
# features, theirs keep up if their variances add up to this share of the others'.
FREE_SHARE = 0.3
# They are collinear if what tells them apart is below the root of this share of their size.
COLLINEAR = 1e-12


@dataclass(frozen=True)
class Frame:
    """Solvers see the features (x - mean) / scale. `scale` is None where it would be all ones."""

    mean: np.ndarray
    scale: np.ndarray | None = None

    def reweighted(
        self, factors: np.ndarray | None, columns: "Columns"
    ) -> tuple["Frame", np.ndarray]:
        """The frame whose W is diag(`factors`) times this one's, and the free features.

        Theirs is the factor 0, so any scale will do. One that is constant in the frame is not free:
        it can only have the coefficient 0.
        """
        if factors is None:
            return self, np.zeros(0, int)
        sizes = replace(columns, mean=columns.mean - self.mean).sizes
        free = np.flatnonzero((factors == 0) & (sizes > CONSTANT * np.abs(self.mean)))
        scale = np.where(factors > 0, factors, 1) * (1 if self.scale is None else self.scale)
        if len(free):
            others = usual_total((sizes / scale)[factors > 0] ** 2) or 1.0
            scale[free] = sizes[free] / np.sqrt(FREE_SHARE * others / len(free))
        return Frame(self.mean, scale), free

    def to_raw(
        self, W: Matrix, b: np.ndarray, dtype: type = np.float64
    ) -> tuple[Matrix, np.ndarray]:
        """The coefficients that give the same scores on the features as they are stored."""
        # The intercept is worked out from the rounded W, so that rounding does not move the centre.
        if isinstance(W := self.completed(W), LowRank):
            W = LowRank(self.unscale(W.left).astype(dtype), W.right.astype(dtype))
        else:
            W = self.unscale(W).astype(dtype)
        return W, (b - self._centre_scores(W)).astype(dtype)

    def completed(self, W: Matrix) -> Matrix:
        """With the rows that solvers do not see."""
        return W

    def from_raw(self, W: Matrix, b: np.ndarray) -> Point:
        b = b + self._centre_scores(W)
        if self.scale is None:
            return Point(W, b)
        if isinstance(W, LowRank):
            return Point(LowRank(W.left * self.scale[:, None], W.right), b)
        return Point(W * self.scale[:, None], b)

    def gradient(self, products: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """X'R in this frame, from X'R on the stored features and the column sums of R."""
        return self.unscale(products - np.outer(self.mean, sums))

    def unscale(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.scale is None else rows / self.scale[:, None]

    def _centre_scores(self, W: Matrix) -> np.ndarray:
        return premultiplied(self.mean, W)


@dataclass(frozen=True)
class Regressed(Frame):
    """Solvers see zeros in the `free` rows of W. They are `at_zero` - `slopes` W."""

    free: np.ndarray = field(kw_only=True)
    at_zero: np.ndarray = field(kw_only=True)
    slopes: np.ndarray = field(kw_only=True)

    def completed(self, W: Matrix) -> Matrix:
        return with_rows(W, self.free, self.at_zero - premultiplied(self.slopes, W))

    def from_raw(self, W: Matrix, b: np.ndarray) -> Point:
        point = super().from_raw(W, b)
        return replace(point, W=with_rows(point.W, self.free))


@dataclass(frozen=True)
class Columns:
    """The weighted mean and variance of each feature, as stored."""

    mean: np.ndarray
    variance: np.ndarray

    @property
    def varies(self) -> np.ndarray:
        return np.sqrt(self.variance) > CONSTANT * np.abs(self.mean)

    @property
    def spread(self) -> np.ndarray:
        """Standard deviations to divide by: 1 for a feature that is constant up to rounding."""
        return np.where(self.varies, np.sqrt(self.variance), 1.0)

    @property
    def sizes(self) -> np.ndarray:
        """Root mean squares."""
        return np.hypot(self.mean, np.sqrt(self.variance))


def usual_total(variances: np.ndarray) -> float:
    """Their sum, in which a few features on a far larger scale do not outweigh all others."""
    varying = variances[variances > 0]
    return float(np.minimum(varying, UNUSUAL * np.median(varying)).sum()) if len(varying) else 0.0
