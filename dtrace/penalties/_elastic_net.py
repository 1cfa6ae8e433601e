"""The elastic net of Zou and Hastie."""

from numbers import Real

import numpy as np

from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import (
    Capabilities,
    Elastic,
    Ray,
    finite_everywhere,
    with_value,
)
from dtrace.penalties._l2 import L2
from dtrace.penalties._sparse import L1


class ElasticNet(Penalty):
    """l1_ratio * l1(W) + (1 - l1_ratio) * l2(W), as in scikit-learn.

    Parameters
    ----------
    l1_ratio : float
        From 0, which is `penalty="l2"`, to 1, which is `penalty="l1"`. Above 0, `alpha_max_` is
        the smallest alpha that gives W = 0.
    """

    def __init__(self, l1_ratio: float = 0.5) -> None:
        if isinstance(l1_ratio, bool) or not isinstance(l1_ratio, Real):
            raise TypeError(f"l1_ratio must be a number, not {l1_ratio!r}")
        if not 0 <= float(l1_ratio) <= 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio!r}")
        self.l1_ratio: float = float(l1_ratio)

    def value(self, W: np.ndarray) -> float:
        return self.l1_ratio * L1().value(W) + (1 - self.l1_ratio) * L2().value(W)

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return L2().prox(L1().prox(W, step * self.l1_ratio), step * (1 - self.l1_ratio))

    def conjugate(self, direction: np.ndarray) -> float:
        if self.l1_ratio == 1:
            return 0.0 if np.abs(direction).max() <= 1 else np.inf
        return self._ray(direction)(1.0)

    def _ray(self, V: np.ndarray) -> Ray:
        """Omega*(V) = the sum of max(|v| - l1_ratio, 0)^2 / (2 (1 - l1_ratio))."""
        sizes = np.abs(V)
        sizes = sizes[sizes > self.l1_ratio]
        return lambda s: L2().value(np.maximum(s * sizes - self.l1_ratio, 0)) / (1 - self.l1_ratio)

    def _capabilities(self) -> Capabilities:
        if self.l1_ratio in (0, 1):
            return (L1() if self.l1_ratio else L2())._capabilities()
        return Capabilities(
            dual_bound=finite_everywhere,
            conjugate=self._ray,
            path_top=lambda G, curvature: L1().dual_norm(G) / self.l1_ratio,
            value=self.value,
            prox=with_value(self.prox, self.value),
            elastic=Elastic(L1()._capabilities(), self.l1_ratio, 1 - self.l1_ratio),
        )
