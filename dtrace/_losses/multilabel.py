"""The sum over labels of the binary logistic loss, for y a matrix of zeros and ones."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from dtrace._losses import logistic
from dtrace._losses.base import LossSums, Prior, Repair
from dtrace._losses.divergences import Divergence, Drawn, SigmoidDivergence
from dtrace._losses.family import Family, Fault, first_fault
from dtrace._losses.limits import ABSENT, FAR_BEHIND, HOPELESS, LOWEST_SCORE


class MultiLabel(Family):
    name = kind = "labels"
    scoring, in_sklearn, score_words = "neg_log_loss", "LogisticRegression", "the label's log-odds"
    decision_type = int
    bounded = True
    link = "Sigmoid"

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        small = np.exp(np.maximum(-np.abs(scores), LOWEST_SCORE))
        losses = np.log1p(small) + (np.maximum(scores, 0) - y * scores)
        np.divide(np.where(scores > 0, 1, small), 1 + small, out=scores)
        return logistic.loss_sums(losses, weight)

    def fused_residuals(
        self,
        products: np.ndarray,
        b: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        totals: np.ndarray,
    ) -> LossSums:
        labels = np.ascontiguousarray(y, np.int8)
        by_row = self.loops.sigmoid_residuals(
            products, b, labels, weight.astype(np.float32), *totals
        )
        return LossSums(*(weight @ by_row).tolist())

    def divergence(self, drawn: Drawn) -> Divergence:
        return SigmoidDivergence(drawn.scores, drawn.entry_weights.astype(drawn.scores.dtype))

    def fault(self, y: Any) -> Fault | None:
        rule = "A matrix y must hold only 0 and 1"
        return first_fault(y, rule, lambda y: (y != 0) & (y != 1) & ~np.isnan(y))

    def compact(self, y: Any) -> Any:
        values = y.data if scipy.sparse.issparse(y) else y
        has_gaps = y.dtype.kind == "f" and np.isnan(values).any()
        return y.astype(np.float32 if has_gaps else np.int8, copy=False)

    def to_means(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.expit(scores, out=scores)

    def to_scores(self, means: np.ndarray) -> np.ndarray:
        on, off = (np.maximum(side, ABSENT) for side in (means, 1 - means))
        return np.log(on / off)

    def log_means(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.log_expit(scores)

    def decide(self, scores: np.ndarray) -> np.ndarray:
        return (scores > 0).astype(int)

    def along_scale(
        self, fixed: np.ndarray, moving: np.ndarray, y: np.ndarray, scale: float
    ) -> tuple[np.ndarray, ...]:
        signs = np.nan_to_num(1 - 2 * y).astype(moving.dtype)
        against, moving = signs * (fixed + scale * moving), signs * moving
        moving[against > HOPELESS] = 0
        small = np.exp(-np.minimum(np.abs(against), FAR_BEHIND))
        losses = np.abs(signs) * np.log1p(small) + np.maximum(against, 0)
        slopes = np.where(against > 0, 1, small) / (1 + small) * moving
        return losses.sum(axis=1), slopes.sum(axis=1), np.vecdot(slopes, moving - slopes)

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means * (1 - means)

    def dual_sums(
        self, means: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> tuple[LossSums, float]:
        others = 1 - means
        losses = -logistic.logarithm(np.where(y, means, others))
        entropy = logistic.entropy(means, weight) + logistic.entropy(others, weight)
        return logistic.loss_sums(losses, weight), entropy

    def tilted(self, means: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        return means + self.variance(means) * np.clip(tilt, -1, 1).astype(means.dtype)

    def null_intercept(self, prior: Prior) -> np.ndarray:
        return self.to_scores(prior.mean)

    def repair(self, g: np.ndarray, b: np.ndarray, prior: Prior, loss_sums: LossSums) -> Repair:
        on, off = prior.total, np.maximum(prior.mass - prior.total, 0)
        down, up = logistic.share(g, on), logistic.share(-g, off)
        return Repair(
            take=down + up,
            give=np.zeros_like(g),
            shift=up,
            shrink=1 / (1 + (down + up).max()),
            cost=logistic.repair_cost(g @ b, on @ down**2 + off @ up**2, prior, loss_sums),
        )
