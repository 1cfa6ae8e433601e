"""The squared loss from the Gram matrix, which one pass gives and nothing later needs to reread."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from dtrace._data.folds import TRAIN
from dtrace._linalg import Covariance, LowRank, SpectralCovariance, dense, inner
from dtrace._losses import LossSums
from dtrace._risks.base import Evaluation, FactorGradient, Point, QuadraticRisk
from dtrace._risks.blocks import Block
from dtrace._risks.frame import Frame, spread
from dtrace._risks.hessian import Hessian


@dataclass(frozen=True)
class Gram:
    """Weighted sums of products of x - x0 and y - y0. An origin near the data keeps them exact."""

    x0: np.ndarray
    y0: np.ndarray
    weight: float
    x: np.ndarray
    y: np.ndarray
    xx: np.ndarray
    xy: np.ndarray
    yy: float

    def about(self, x0: np.ndarray, y0: np.ndarray) -> "Gram":
        dx, dy = self.x0 - x0, self.y0 - y0
        x, y = self.x + self.weight * dx, self.y + self.weight * dy
        xx = self.xx + np.outer(dx, x) + np.outer(self.x, dx)
        xy = self.xy + np.outer(dx, y) + np.outer(self.x, dy)
        return Gram(x0, y0, self.weight, x, y, xx, xy, self.yy + float(dy @ (y + self.y)))

    def centred(self) -> "Gram":
        return self.about(self.x0 + self.x / self.weight, self.y0 + self.y / self.weight)

    def __add__(self, other: "Gram") -> "Gram":
        return self._plus(other, 1)

    def __sub__(self, other: "Gram") -> "Gram":
        return self._plus(other, -1)

    def _plus(self, other: "Gram", sign: int) -> "Gram":
        theirs = vars(other.about(self.x0, self.y0))
        sums = {name: mine + sign * theirs[name] for name, mine in vars(self).items()}
        return replace(Gram(**sums), x0=self.x0, y0=self.y0)


def sum_grams(n_features: int, blocks: Iterable[Block]) -> list[Gram]:
    """The sums over all rows and then, for each split, over the rows that it does not train on."""
    sums: list[_Sums] = []
    for block in blocks:
        rows = block.rows
        if not sums:
            sparse = scipy.sparse.issparse(rows.X)
            x0 = np.zeros(n_features) if sparse else rows.X.mean(axis=0, dtype=float)
            sums = [_Sums(x0, rows.y.mean(axis=0)) for _ in range(1 + rows.roles.shape[1])]
        sums[0].add(block, slice(None))
        for left_out, roles in zip(sums[1:], rows.roles.T, strict=True):
            left_out.add(block, np.flatnonzero(roles != TRAIN))
    return [Gram(**vars(each)) for each in sums]


class _Sums:
    def __init__(self, x0: np.ndarray, y0: np.ndarray) -> None:
        self.x0, self.y0, self.weight, self.yy = x0, y0, 0.0, 0.0
        self.x, self.y = np.zeros(len(x0)), np.zeros(len(y0))
        self.xx, self.xy = np.zeros((len(x0), len(x0))), np.zeros((len(x0), len(y0)))

    def add(self, block: Block, which: slice | np.ndarray) -> None:
        rows, features = block.rows[which], block.features
        roots = np.sqrt(rows.weight)
        Y = (rows.y - self.y0) * roots[:, None]
        if scipy.sparse.issparse(rows.X):
            Z = scipy.sparse.diags_array(roots) @ rows.X
            products = (Z.T @ Z).tocoo()
            self.xx[features[products.row], features[products.col]] += products.data
        else:
            Z = rows.X - self.x0
            if rows.weighted:
                Z *= roots[:, None]
            self.xx += Z.T @ Z
        self.weight += float(rows.weight.sum())
        self.x[features] += roots @ Z
        self.y += roots @ Y
        self.xy[features] += Z.T @ Y
        self.yy += inner(Y, Y)


class GramRisk(QuadraticRisk):
    """phi(W) = (variance - 2 <cross, W> + <W, C W>) / 2, with the exact covariance C."""

    def __init__(self, gram: Gram, *, fit_intercept: bool, standardize: bool) -> None:
        gram = gram.centred()
        scale = spread(gram.xx.diagonal() / gram.weight, gram.x0) if standardize else None
        if not fit_intercept:
            gram = gram.about(np.zeros_like(gram.x0), np.zeros_like(gram.y0))
        self.frame = Frame(gram.x0, scale)
        self.shape = gram.xy.shape[0], gram.xy.shape[1]
        self.matrix = self.frame.unscale(self.frame.unscale(gram.xx).T) / gram.weight
        self._cross = self.frame.unscale(gram.xy) / gram.weight
        self._variance, self._b = max(gram.yy, 0) / gram.weight, gram.y0
        offset = np.sum(self.frame.unscale(gram.x0[:, None]) ** 2)
        #: The size of the products that the gradient is a sum of.
        self.magnitude = float(
            np.sqrt(abs(self.matrix.trace() + offset) * (self._variance + gram.y0 @ gram.y0))
        )

    @cached_property
    def covariance(self) -> Covariance:
        return SpectralCovariance.of(self.matrix)

    def null_point(self) -> Point:
        return Point(LowRank.zeros(self.shape), self._b)

    def null_gradient(self) -> np.ndarray:
        return -self._cross

    def null_curvature(self, D: np.ndarray) -> float:
        return inner(D, self.matrix @ D)

    def evaluate(self, point: Point) -> Evaluation:
        W = point.W
        if isinstance(W, LowRank) and W.width < self.shape[1]:
            G = (self.matrix @ W.left) @ W.right.T - self._cross
        else:
            G = self.matrix @ dense(W) - self._cross
        alignment = inner(G, W)
        value = max(self._variance + alignment - inner(self._cross, W), 0) / 2
        ones = np.ones(self.shape[1])
        return Evaluation(value, G, 0 * ones, alignment, ones, LossSums(value, 0.0, value, 0.0))

    def evaluate_factors(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        CA, cross = self.matrix @ A, self._cross @ B
        left, right = CA @ (B.T @ B) - cross, B @ (A.T @ CA) - self._cross.T @ A
        value = (self._variance + inner(left - cross, A)) / 2
        return FactorGradient(value, left, right, np.zeros_like(b))

    @cached_property
    def hessian(self) -> Hessian:
        d, K = self.shape
        return Hessian(self.matrix, np.ones(K), np.zeros((0, d * K)), np.zeros((0, 0)))

    def hessian_product(self, D: np.ndarray) -> np.ndarray:
        return self.matrix @ D

    def hessian_rows_product(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        return self.matrix[rows].T @ block

    @cached_property
    def hessian_diagonal(self) -> np.ndarray:
        return np.repeat(self.matrix.diagonal()[:, None], self.shape[1], axis=1)

    def noise(self, value: float) -> float:
        # The value is a difference of terms as large as the variance of y.
        return 8 * self.epsilon * max(abs(value), self._variance)
