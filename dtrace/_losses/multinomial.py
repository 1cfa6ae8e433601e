"""The multinomial logistic loss, logsumexp(scores) - scores[y], for y a vector of class codes."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from dtrace._losses import logistic
from dtrace._losses.base import LossSums, Prior, Repair, ratio
from dtrace._losses.divergences import Divergence, Drawn, SoftmaxDivergence
from dtrace._losses.family import Family, Fault, first_fault
from dtrace._losses.limits import ABSENT, FAR_BEHIND, HOPELESS, LOWEST_SCORE


class Multinomial(Family):
    name = kind = "classes"
    scoring, in_sklearn, score_words = "neg_log_loss", "LogisticRegression", "the class's score"
    bounded = True
    couples_columns = True
    link = "Softmax"

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(len(y)), y]
        if scores.min() < LOWEST_SCORE:  # Looking costs a sixth of clipping.
            np.maximum(scores, LOWEST_SCORE, out=scores)
        np.exp(scores, out=scores)
        normaliser = scores @ np.ones(scores.shape[1], scores.dtype)
        scores *= (1 / normaliser)[:, None]
        return logistic.loss_sums(np.log(normaliser, dtype=float) - own, weight)

    def fused_residuals(
        self,
        products: np.ndarray,
        b: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        totals: np.ndarray,
    ) -> LossSums:
        arguments = products, b, y.astype(np.intp), weight.astype(np.float32), *totals
        return logistic.loss_sums(self.loops.softmax_residuals(*arguments), weight)

    def divergence(self, drawn: Drawn) -> Divergence:
        # A class that was drawn with the chance c stands for 1 / c classes like it.
        firsts, dtype = drawn.starts[:-1], drawn.scores.dtype
        levels = drawn.scores - np.log(drawn.chances, dtype=float)
        levels -= drawn.for_entries(np.maximum.reduceat(levels, firsts))
        levels -= drawn.for_entries(np.log(np.add.reduceat(np.exp(levels), firsts)))
        return SoftmaxDivergence(levels.astype(dtype), drawn.weights, drawn.starts)

    def fault(self, y: Any) -> Fault | None:
        if y.dtype.kind != "f":
            return None
        rule = "Unknown label type: continuous. A classifier needs classes, so fit a regression"
        fault = first_fault(y, rule, lambda y: y != np.floor(y))
        if fault and np.isnan(fault.found):
            rule = "A row needs its class: only a matrix of labels may have missing entries"
            return fault._replace(rule=rule)
        return fault

    def compact(self, y: Any) -> Any:
        return y

    def absorb(self, y: Any, offset: np.ndarray) -> tuple[Any, np.ndarray | None]:
        return y, offset - offset.max(axis=1, keepdims=True) if offset.shape[1] > 1 else None

    def to_means(self, scores: np.ndarray) -> np.ndarray:
        scores -= scores.max(axis=1, keepdims=True)
        np.exp(scores, out=scores)
        scores /= scores.sum(axis=1, keepdims=True)
        return scores

    def to_scores(self, means: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(means, ABSENT))

    def log_means(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(scores, axis=1)

    def means_at(self, scores: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.to_means(scores), columns, axis=1)

    def column_means(self, scores: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        normalisers = np.logaddexp.reduceat(scores, offsets[:-1])
        return np.exp(scores - np.repeat(normalisers, np.diff(offsets)))

    def along_scale(
        self, fixed: np.ndarray, moving: np.ndarray, y: np.ndarray, scale: float
    ) -> tuple[np.ndarray, ...]:
        """The derivatives are the mean of `moving`, less the target's, and its variance."""
        scores, K = fixed + scale * moving, moving.shape[1]
        scores -= scores.max(axis=1, keepdims=True)
        target = np.arange(len(y)), np.minimum(y, K - 1)
        behind, moving = np.where(y < K, -scores[target], np.inf), moving - moving[target][:, None]
        odds = np.exp(np.maximum(scores, -FAR_BEHIND, out=scores), out=scores)
        total = odds.sum(axis=1)
        odds *= moving
        mean, square = odds.sum(axis=1) / total, np.vecdot(odds, moving) / total
        counts = (losses := np.log(total) + behind) < HOPELESS
        return np.minimum(losses, HOPELESS), counts * mean, counts * (square - mean**2)

    def variance(self, means: np.ndarray) -> np.ndarray:
        variance = 1 - means
        variance *= means
        return variance

    def dual_sums(
        self, means: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> tuple[LossSums, float]:
        losses = -logistic.logarithm(means[np.arange(len(y)), y].astype(float))
        return logistic.loss_sums(losses, weight), logistic.entropy(means, weight)

    def tilted(self, means: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        # The bound on the factors keeps them positive.
        tilt = np.clip(tilt, -1e3, 1e3).astype(means.dtype)
        factors = tilt + (1 - _row_products(means, tilt))[:, None]
        means = np.multiply(means, np.maximum(factors, 0, out=factors), out=factors)
        means *= (1 / (means @ np.ones(means.shape[1], np.float32)))[:, None]
        return means

    def add_tilt(
        self, sums: np.ndarray, columns: Any, means: np.ndarray, weight: np.ndarray, tilt: Any
    ) -> None:
        masses = np.zeros(len(sums))
        columns.add_sums(masses, means, weight)
        sums += masses * tilt
        columns.add_sums(sums, means, -weight * _row_products(means, tilt[columns.index]))

    def null_intercept(self, prior: Prior) -> np.ndarray:
        return self.to_scores(prior.mean)

    def null_means(self, prior: Prior, fit_intercept: bool) -> np.ndarray:
        return prior.mean if fit_intercept else 1 / prior.task_sums(np.ones_like(prior.mass))

    def repair(self, g: np.ndarray, b: np.ndarray, prior: Prior, loss_sums: LossSums) -> Repair:
        take = logistic.share(g, prior.total)
        short = np.maximum(-g, 0)
        return Repair(
            take=take,
            give=ratio(short, prior.task_sums(short)),
            shift=np.zeros_like(g),
            shrink=1 / (1 + take.max()),
            cost=logistic.repair_cost(g @ b, prior.total @ take**2, prior, loss_sums),
        )

    def targets(self, y: np.ndarray, width: int) -> Any:
        rows = len(y)
        return scipy.sparse.csr_array((np.ones(rows), y, np.arange(rows + 1)), shape=(rows, width))

    def subtract_targets(self, means: np.ndarray, y: np.ndarray) -> None:
        means[np.arange(len(y)), y] -= 1

    def hessian_product(self, means: np.ndarray, direction: np.ndarray) -> np.ndarray:
        product = direction - np.einsum("ij,ij->i", means, direction)[:, None]
        product *= means
        return product

    def mean_hessian_product(self, h: np.ndarray, D: np.ndarray, prior: Prior) -> np.ndarray:
        # Adding the same to every class changes nothing, so that direction is nearly flat; not
        # quite, so that the product stays invertible.
        scaled = D * h
        return scaled - 0.99 * prior.task_sums(scaled) * ratio(h, prior.task_sums(h))


def _row_products(means: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """With one `tilt` for all rows, or one for each."""
    return means @ tilt if tilt.ndim == 1 else np.einsum("ij,ij->i", means, tilt)
