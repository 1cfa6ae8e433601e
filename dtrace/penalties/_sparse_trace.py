"""The sum of the trace norm and the l1 norm: Chen and Ye, "Sparse trace norm regularization"."""

from numbers import Real

import numpy as np

from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Capabilities, with_value
from dtrace.penalties._sum_of_norms import DualPair, SumOfNorms

# The public prox has no earlier step to start from and no later one to mend it, so it alternates
# until little but rounding moves.
PROX_ACCURACY, PROX_ROUNDS = 1e-11, 10_000


class SparseTrace(Penalty):
    """trace(W) + l1_weight * l1(W), for a W that is both sparse and close to low rank.

    Parameters
    ----------
    l1_weight : float
        The weight of the sum of absolute entries, relative to the sum of singular values. The two
        terms weigh about the same at 1 / sqrt(n_features). To choose it along with alpha, give a
        cross-validating estimator a list of these penalties.
    """

    def __init__(self, l1_weight: float) -> None:
        if isinstance(l1_weight, bool) or not isinstance(l1_weight, Real):
            raise TypeError(f"l1_weight must be a number, not {l1_weight!r}")
        if not 0 <= l1_weight < np.inf:
            raise ValueError(f"l1_weight must be finite and not negative, not {l1_weight!r}")
        self.l1_weight: float = float(l1_weight)

    def dual_norm(self, direction: np.ndarray) -> float:
        """An upper bound, as a rule within 0.5% of the dual norm."""
        return SumOfNorms(self.l1_weight).search(direction, 0.0)

    def value(self, W: np.ndarray) -> float:
        return SumOfNorms(self.l1_weight).value(W)

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        if step == 0:
            return W.copy()
        target, pair = W / step, DualPair.of(None, W.shape)
        for _ in range(PROX_ROUNDS):
            last, pair = pair, SumOfNorms(self.l1_weight).alternate(target, pair)
            if np.linalg.norm(pair.S - last.S) <= PROX_ACCURACY * np.linalg.norm(target):
                break
        return step * (target - pair.L - pair.S)

    def _capabilities(self) -> Capabilities:
        norms = SumOfNorms(self.l1_weight)
        return Capabilities(
            dual_bound=norms.dual_bound,
            value=norms.value,
            prox=with_value(self.prox, self.value),
            sum_of_norms=norms,
        )
