"""Centring and scaling of the features, applied to W instead of to the data."""

from dataclasses import dataclass

import numpy as np

from dtrace._linalg import LowRank, Matrix
from dtrace._risks.base import Point

# A feature whose deviation is this share of its mean differs only in the last bit or two.
CONSTANT = 2 * np.finfo(float).eps
# A variance this many times the median says more of a feature's unit than of its importance.
UNUSUAL = 100.0


@dataclass(frozen=True)
class Frame:
    """Solvers see the features (x - mean) / scale. `scale` is None where it would be all ones."""

    mean: np.ndarray
    scale: np.ndarray | None = None

    def reweighted(self, factors: np.ndarray | None) -> "Frame":
        """The frame whose W is diag(`factors`) times this one's."""
        if factors is None:
            return self
        return Frame(self.mean, factors if self.scale is None else factors * self.scale)

    def to_raw(
        self, W: Matrix, b: np.ndarray, dtype: type = np.float64
    ) -> tuple[Matrix, np.ndarray]:
        """The coefficients that give the same scores on the features as they are stored."""
        # The intercept is worked out from the rounded W, so that rounding does not move the centre.
        if isinstance(W, LowRank):
            W = LowRank(self.unscale(W.left).astype(dtype), W.right.astype(dtype))
        else:
            W = self.unscale(W).astype(dtype)
        return W, (b - self._centre_scores(W)).astype(dtype)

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
        return W.right @ (self.mean @ W.left) if isinstance(W, LowRank) else self.mean @ W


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
