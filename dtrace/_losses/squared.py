"""Half the squared distance between scores and targets, for y a matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from dtrace._losses.base import LossSums, Prior, Repair, ratio
from dtrace._losses.divergences import Divergence, Drawn, SquaredDivergence
from dtrace._losses.family import Family, Fault, first_fault


class Squared(Family):
    name = kind = "numbers"
    scoring, in_sklearn, score_words = (
        "neg_mean_squared_error",
        "LinearRegression",
        "the prediction",
    )
    quadratic = True
    link = "Identity"

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        value = float((weight @ (scores - y) ** 2).sum()) / 2
        return LossSums(value, squares=0.0, quadratic=value, linear=0.0)

    def divergence(self, drawn: Drawn) -> Divergence:
        return SquaredDivergence(drawn.entry_weights)

    def fault(self, y: Any) -> Fault | None:
        return first_fault(y, "y must be finite", np.isinf)

    def absorb(self, y: Any, offset: np.ndarray) -> tuple[Any, np.ndarray | None]:
        return (y.toarray() if scipy.sparse.issparse(y) else y) - offset, None

    def to_means(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def to_scores(self, means: np.ndarray) -> np.ndarray:
        return means

    def variance(self, means: np.ndarray) -> np.ndarray:
        return np.ones_like(means)

    def dual_sums(
        self, means: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> tuple[LossSums, float]:
        value = float(weight @ np.einsum("ij,ij->i", y - means, y + means)) / 2
        return self.evaluate(means, y, weight), value

    def tilted(self, means: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        return means + tilt

    def null_intercept(self, prior: Prior) -> np.ndarray:
        return prior.mean_or_overall

    def curvature_bounds(self, R: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        R[:] = weight[:, None]
        return R

    def repair(self, g: np.ndarray, b: np.ndarray, prior: Prior, loss_sums: LossSums) -> Repair:
        # Centring each column's residuals is what the best intercept would do. The first term is
        # the loss that it would save, the second what it changes in <G, W>.
        shift = -ratio(g, prior.mass)
        cost = -(g @ shift) / 2 + abs(shift @ (g + prior.total - prior.mass * b))
        return Repair(np.zeros_like(g), np.zeros_like(g), shift, shrink=1.0, cost=cost)
