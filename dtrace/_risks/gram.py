"""The squared loss from the Gram matrix, which one pass gives and nothing later needs to reread."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from dtrace._data.targets.folds import TRAIN
from dtrace._data.targets.schema import Examples
from dtrace._linalg import Covariance, LowRank, SpectralCovariance, dense, inner, with_rows
from dtrace._losses import LossSums
from dtrace._risks.base import Evaluation, FactorGradient, Point, QuadraticRisk
from dtrace._risks.curvature.hessian import Hessian
from dtrace._risks.frame import COLLINEAR, Columns, Frame, Regressed
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.caching import cached_property
from dtrace._risks.statistics.origin import OUTWEIGHS, origin_of, shifted

# From this share of non-zeros, BLAS on all the entries is quicker than a sparse product.
DENSE = 0.03
# Adding a product to the matrix costs as much as 300 rows' share of it, so rows wait for others.
PRODUCT_ROWS = 1_000
# A pass keeps sums for each split that it serves. So it serves this many, or more if their sums
# have no more entries than this in all.
SPLITS_A_PASS, SMALL_SUMS = 10, 2**19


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

    @classmethod
    def total(cls, parts: Sequence["Gram"]) -> "Gram":
        """The sum, about the weighted mean of all the rows."""
        weights = np.array([part.weight for part in parts])
        heaviest, weight = parts[int(weights.argmax())], float(weights.sum())
        x0s, y0s, xs, ys = (
            np.array([getattr(part, name) for part in parts]) for name in ("x0", "y0", "x", "y")
        )
        x0 = heaviest.x0 + (weights @ (x0s - heaviest.x0) + xs.sum(axis=0)) / weight
        y0 = heaviest.y0 + (weights @ (y0s - heaviest.y0) + ys.sum(axis=0)) / weight
        # This is `about`, for all parts at once.
        dx, dy = x0s - x0, y0s - y0
        x, y = xs + weights[:, None] * dx, ys + weights[:, None] * dy
        xx, xy, yy = dx.T @ x + xs.T @ dx, dx.T @ y + xs.T @ dy, inner(dy, y + ys)
        for part in parts:
            xx += part.xx
            xy += part.xy
            yy += part.yy
        return cls(x0, y0, weight, x.sum(axis=0), y.sum(axis=0), xx, xy, yy)


#: Rows that every split trains on, that one split leaves out, and that several do. The last are
#: summed again for each split that trains on them.
Group = tuple[Literal["never out", "out of", "often out", "often out, yet in"], int]


@dataclass(frozen=True)
class Grams:
    """Sums over groups of rows, of which each split's training rows are a union.

    Taking a split's test rows away from the whole would leave their rounding behind.
    """

    groups: dict[Group, Gram]

    def __add__(self, other: "Grams") -> "Grams":
        shared = self.groups.keys() & other.groups.keys()
        sums = {key: Gram.total([self.groups[key], other.groups[key]]) for key in shared}
        return Grams(self.groups | other.groups | sums)

    def training(self, split: int | None) -> list[Gram]:
        """The parts that add up to a split's training rows, or to all rows."""
        return [
            gram
            for (kind, number), gram in sorted(self.groups.items())
            if kind == "never out"
            or (kind == "out of" and number != split)
            or (kind == "often out" and split is None)
            or (kind == "often out, yet in" and number == split)
        ]


def splits_with(split: int, shape: tuple[int, int]) -> range:
    """The splits whose sums come from the same pass as this one's."""
    size = max(SPLITS_A_PASS, SMALL_SUMS // (shape[0] * sum(shape)))
    return range(first := split // size * size, first + size)


def sum_grams(n_features: int, splits: range, blocks: Iterable[Block]) -> Grams:
    runs: dict[Group, list[_Sums]] = defaultdict(list)
    for block in blocks:
        for group, members in _groups(block.rows, splits):
            rows, run = block.rows if members.all() else block.rows[members], runs[group]
            if not run or rows.weight.sum() > OUTWEIGHS * run[-1].weight:
                y0 = rows.weight / rows.weight.sum() @ rows.y
                run.append(_Sums(origin_of(rows.X, rows.weight, block.features, n_features), y0))
            run[-1].add(rows, block.features)
    parts = {group: [each.gram() for each in run] for group, run in runs.items()}
    return Grams({key: Gram.total(each) if each[1:] else each[0] for key, each in parts.items()})


def _groups(rows: Examples, splits: range) -> list[tuple[Group, np.ndarray]]:
    """The groups that have weight among these rows, each with its mask."""
    out = rows.roles[:, splits.start : splits.stop] != TRAIN
    times = np.where(rows.weight > 0, out.sum(axis=1), -1)
    masks: dict[Group, np.ndarray] = {("never out", 0): times == 0, ("often out", 0): times > 1}
    for split, left_out in enumerate(out.T, splits.start):
        masks["out of", split] = (times == 1) & left_out
        masks["often out, yet in", split] = (times > 1) & ~left_out
    return [(group, mask) for group, mask in masks.items() if mask.any()]


class _Sums:
    def __init__(self, x0: np.ndarray, y0: np.ndarray) -> None:
        self.x0, self.y0, self.weight, self.yy = x0, y0, 0.0, 0.0
        self.x, self.y = np.zeros(len(x0)), np.zeros(len(y0))
        self.xx, self.xy = np.zeros((len(x0), len(x0))), np.zeros((len(x0), len(y0)))
        self._waiting: list[np.ndarray] = []

    def gram(self) -> Gram:
        self._multiply()
        return Gram(self.x0, self.y0, self.weight, self.x, self.y, self.xx, self.xy, self.yy)

    def add(self, rows: Examples, features: Any) -> None:
        roots = np.sqrt(rows.weight)
        Y = (rows.y - self.y0) * roots[:, None]
        Z, features = shifted(rows.X, features, self.x0)
        if not scipy.sparse.issparse(Z):
            if rows.weighted:
                Z *= roots[:, None]
            self._add_dense(Z)
        elif (Z := scipy.sparse.diags_array(roots) @ Z).nnz < DENSE * len(roots) * len(self.x0):
            products = (Z.T @ Z).tocoo()
            self.xx[features[products.row], features[products.col]] += products.data
        else:
            shape = len(roots), len(self.x0)
            whole = scipy.sparse.csr_array((Z.data, features[Z.indices], Z.indptr), shape)
            for start in range(0, len(roots), PRODUCT_ROWS):
                self._add_dense(whole[start : start + PRODUCT_ROWS].toarray())
        self.weight += float(rows.weight.sum())
        self.x[features] += roots @ Z
        self.y += roots @ Y
        self.xy[features] += Z.T @ Y
        self.yy += inner(Y, Y)

    def _add_dense(self, Z: np.ndarray) -> None:
        self._waiting.append(Z)
        if sum(map(len, self._waiting)) >= min(PRODUCT_ROWS, len(self.x0)):
            self._multiply()

    def _multiply(self) -> None:
        if self._waiting:
            Z = np.vstack(self._waiting) if self._waiting[1:] else self._waiting[0]
            self.xx += Z.T @ Z
            self._waiting.clear()


class GramRisk(QuadraticRisk):
    """phi(W) = (variance - 2 <cross, W> + <W, C W>) / 2, with the exact covariance C."""

    #: With penalty factors, the risk without them. The source sets both.
    unweighted: "GramRisk | None" = None
    with_factors: Callable[[np.ndarray], "GramRisk"]

    def __init__(
        self,
        gram: Gram,
        factors: np.ndarray | None = None,
        *,
        fit_intercept: bool,
        standardize: bool,
    ) -> None:
        """`gram` is about the weighted mean."""
        self.columns = self.row_columns = Columns(
            gram.x0, np.maximum(gram.xx.diagonal(), 0) / gram.weight
        )
        self.baseline = gram.y0
        scale = self.columns.spread if standardize else None
        if not fit_intercept:
            gram = gram.about(np.zeros_like(gram.x0), np.zeros_like(gram.y0))
        self.frame, free = Frame(gram.x0, scale).reweighted(factors, self.columns)
        self.shape = gram.xy.shape[0], gram.xy.shape[1]
        self.matrix = self.frame.unscale(self.frame.unscale(gram.xx).T) / gram.weight
        self._cross = self.frame.unscale(gram.xy) / gram.weight
        self._variance, self._b = max(gram.yy, 0) / gram.weight, gram.y0
        self._deviations = np.sqrt(np.abs(self.matrix.diagonal()))
        self._offsets = np.abs(self.frame.unscale(gram.x0[:, None])[:, 0])
        #: For each feature, the size of what rounding the data would change in its gradient.
        self.magnitudes = self._offsets * np.sqrt(self._variance) + self._deviations * np.sqrt(
            self._variance + gram.y0 @ gram.y0
        )
        self._whole_matrix, self._unexplained = self.matrix, self._variance
        if len(free):
            self._eliminate(free)

    def _eliminate(self, free: np.ndarray) -> None:
        """Minimise over the free rows of W, which leaves the Schur complement."""
        # The frame gives all free features one variance, so their units do not decide the rank.
        values, vectors = np.linalg.eigh(self.matrix[np.ix_(free, free)])
        kept = values > COLLINEAR * values[-1]
        T = vectors[:, kept] / np.sqrt(values[kept])
        S, explained = with_rows(self.matrix[:, free] @ T, free), T.T @ self._cross[free]
        self.frame = Regressed(**vars(self.frame), free=free, at_zero=T @ explained, slopes=T @ S.T)
        self.matrix = with_rows(with_rows(self.matrix - S @ S.T, free).T, free)
        self._cross = with_rows(self._cross - S @ explained, free)
        self._unexplained = max(self._variance - inner(explained, explained), 0)

    @cached_property
    def covariance(self) -> Covariance:
        return SpectralCovariance.of(self.matrix)

    def null_point(self) -> Point:
        return Point(LowRank.zeros(self.shape), self._b)

    def null_gradient(self) -> np.ndarray:
        return -self._cross

    def null_curvature(self, D: np.ndarray) -> float:
        return inner(D, self._whole_matrix @ D)

    def evaluate(self, point: Point) -> Evaluation:
        W = point.W
        if isinstance(W, LowRank) and W.width < self.shape[1]:
            G = (self.matrix @ W.left) @ W.right.T - self._cross
        else:
            G = self.matrix @ dense(W) - self._cross
        alignment = inner(G, W)
        value = max(self._unexplained + alignment - inner(self._cross, W), 0) / 2
        ones = np.ones(self.shape[1])
        return Evaluation(value, G, 0 * ones, alignment, ones, LossSums(value, 0.0, value, 0.0))

    def evaluate_factors(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        CA, cross = self.matrix @ A, self._cross @ B
        left, right = CA @ (B.T @ B) - cross, B @ (A.T @ CA) - self._cross.T @ A
        value = (self._unexplained + inner(left - cross, A)) / 2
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

    def rounding(self, point: Point, value: float, size: float) -> float:
        """Each entry of C is good to epsilon times the two deviations, however small phi is.

        With a = the deviation of y + the sum of each feature's deviation times |W|, that leaves phi
        good to epsilon a^2, and a feature's gradient to epsilon a times its deviation. The
        intercept can match the features' offsets only to their own rounding.
        """
        W = np.abs(dense(self.frame.completed(point.W)))
        a = np.sqrt(self._variance) + np.linalg.norm(self._deviations @ W)
        unmatched = self.epsilon * np.linalg.norm(self._offsets @ W)
        return float(self.epsilon * a * (a + self._deviations.max() * size) + unmatched**2)

    def noise(self, value: float) -> float:
        # The value is a difference of terms as large as the variance of y.
        return 8 * self.epsilon * max(abs(value), self._variance)
