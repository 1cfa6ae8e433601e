"""The multinomial logistic loss, logsumexp(scores) - scores[y], for y a vector of class codes."""

import logging
import os
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from dtrace._losses import logistic
from dtrace._losses.base import Loss, LossSums, Prior, Repair, ratio

logger = logging.getLogger(__name__)


class Multinomial(Loss):
    def compiled(self) -> Loss:
        return CompiledMultinomial()

    def evaluate(self, scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> LossSums:
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(len(y)), y]
        if scores.min() < logistic.LOWEST_SCORE:  # Looking costs a sixth of clipping.
            np.maximum(scores, logistic.LOWEST_SCORE, out=scores)
        np.exp(scores, out=scores)
        normaliser = scores @ np.ones(scores.shape[1], scores.dtype)
        scores *= (1 / normaliser)[:, None]
        return logistic.loss_sums(np.log(normaliser, dtype=float) - own, weight)

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(scores, axis=1)

    def variance(self, means: np.ndarray) -> np.ndarray:
        variance = 1 - means
        variance *= means
        return variance

    def null_intercept(self, prior: Prior) -> np.ndarray:
        return np.log(np.maximum(prior.mean, logistic.ABSENT))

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
            cost=abs(g @ b + np.sqrt(prior.total @ take**2 * loss_sums.squares)),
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


class CompiledMultinomial(Multinomial):
    @property
    def loops(self) -> Any:
        return _load_loops()


@cache
def _load_loops() -> Any:
    if find_spec("numba") is None or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    try:
        from dtrace._losses import loops
    except Exception as error:  # Numba may have come with another package, in any version.
        logger.warning("numba cannot compile dtrace's loops, so NumPy does their work: %s", error)
        return None
    return loops
