"""The ridge penalty."""

import numpy as np

from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Capabilities, finite_everywhere, parabola, with_value
from dtrace.penalties._spectral import Spectral


class L2(Penalty):
    """Half the sum of squared entries, `penalty="l2"`. scikit-learn's C is 1 / (alpha * n_rows).

    No alpha gives W = 0. `alpha_max_` is the curvature of the loss along its gradient at W = 0,
    which is the alpha that halves the first Newton step in that direction.
    """

    def value(self, W: np.ndarray) -> float:
        return float(np.vdot(W, W)) / 2

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return W / (1 + step)

    def conjugate(self, direction: np.ndarray) -> float:
        return parabola(direction, 1.0)(1.0)

    def _capabilities(self) -> Capabilities:
        return Capabilities(
            dual_bound=finite_everywhere,
            conjugate=lambda V: parabola(V, 1.0),
            path_top=lambda G, curvature: curvature(),
            value=self.value,
            prox=with_value(self.prox, self.value),
            spectral=Spectral(curvature=1.0, slope=np.inf),
        )
