"""A low-rank matrix plus a small dense one."""

import numpy as np

from dtrace._linalg import dense, spectral_norm
from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Capabilities, parabola
from dtrace.penalties._settings import positive_number
from dtrace.penalties._spectral import Spectral
from dtrace.penalties._trace import spectral_bound


class TracePlusRidge(Penalty):
    """The least trace(L) + ridge_weight * l2(E) over L + E = W.

    It is a Huber function of the singular values: ridge on those below 1 / ridge_weight, and the
    trace norm on those above. No alpha gives W = 0. `alpha_max_` is the larger of its two parts'
    own: that of "trace", and that of "l2" over `ridge_weight`.

    Parameters
    ----------
    ridge_weight : float
        A large one gives the trace norm, and a small one ridge.
    """

    def __init__(self, ridge_weight: float) -> None:
        self.ridge_weight = positive_number("ridge_weight", ridge_weight)

    def value(self, W: np.ndarray) -> float:
        return self._spectral.value(W)

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return dense(self._spectral.prox(W, step)[0])

    def conjugate(self, direction: np.ndarray) -> float:
        # The conjugate of a least sum over splits is the sum of the conjugates.
        inside = spectral_norm(direction) <= 1
        return parabola(direction, self.ridge_weight)(1.0) if inside else np.inf

    @property
    def _spectral(self) -> Spectral:
        return Spectral(curvature=self.ridge_weight, slope=1.0)

    def _capabilities(self) -> Capabilities:
        return Capabilities(
            dual_bound=spectral_bound,
            conjugate=lambda V: parabola(V, self.ridge_weight),
            path_top=lambda G, curvature: max(spectral_norm(G), curvature() / self.ridge_weight),
            value=self.value,
            prox=self._spectral.prox,
            spectral=self._spectral,
        )
