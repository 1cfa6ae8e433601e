"""The rows that the driver keeps, and what it learns from them: curvature and a first guess."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.schema import Examples
from dtrace._engine import local_map, local_threads
from dtrace._linalg import Covariance, DiagonalCovariance, LowRank, SpectralCovariance
from dtrace._risks.base import FactorGradient, Point
from dtrace._risks.blocks import Block, cut
from dtrace._risks.drawing import ImportanceSampler
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.frame import Frame
from dtrace._risks.kernels import Coefficients
from dtrace._risks.moments import sum_moments
from dtrace._risks.rowwise import hessian_products
from dtrace._risks.sweeps import LocalSweep

# The eigendecomposition of a covariance this wide takes about a second.
FULL_COVARIANCE = 1280
LEADING_EIGENVALUES = 256


class Sample:
    """Nested samples of a risk's rows, of any size from `first_size` to `largest_size`."""

    def __init__(
        self,
        whole: EmpiricalRisk,
        pool: Examples,
        sampler: ImportanceSampler,
        first: int,
        largest: int,
    ) -> None:
        self.first_size, self.largest_size = first, largest
        self._whole, self._pool, self._sampler = whole, pool, sampler
        #: The dozen products that solve a model on this many rows cost about half a pass.
        self.cheap_size = whole.n_rows // 20
        self._sweeps: dict[int, LocalSweep] = {}

    def risk(self, size: int) -> EmpiricalRisk:
        """The mean loss over the sample."""
        whole, sweep = self._whole, self._sweep(size)
        offsets = whole.prior.offsets
        moments = sweep(partial(sum_moments, whole.loss, whole.shape[0], offsets, False), "moments")
        return EmpiricalRisk(
            whole.loss,
            sweep,
            moments,
            offsets,
            whole.frame,
            fit_intercept=whole.free_intercept,
            dtype=whole.dtype,
            covariance=lambda: whole.covariance,
        )

    def hessian(self, size: int, point: Point) -> "SampleHessian":
        return SampleHessian(self._whole, self._sweep(size), point)

    def _sweep(self, size: int) -> LocalSweep:
        if size not in self._sweeps:
            rows = self._sampler.draw(self._pool, size)
            self._sweeps = {size: LocalSweep(cut(rows, self._whole.prior.offsets))}
        return self._sweeps[size]


class SampleHessian:
    """The Hessian of the sample's mean loss at one point, in W and b together."""

    def __init__(self, whole: EmpiricalRisk, sweep: LocalSweep, point: Point) -> None:
        self._whole, self._sweep = whole, sweep
        self._weight = sum(block.rows.weight.sum() for block in sweep.blocks)
        found = local_map(partial(self._linearise, whole.raw(point)), sweep.blocks)
        self._at = {id(block): each for block, each in zip(sweep.blocks, found, strict=True)}

    def factors_pay(self, width: int) -> bool:
        return self._whole.factors_pay(width)

    def product(self, D: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian times the step (D, shift)."""
        whole = self._whole
        G, g = self._sweep(partial(self._sum_products, whole.raw(Point(D, shift))), "hessian")
        return whole.frame.gradient(G, g) / self._weight, g * whole.free_intercept / self._weight

    def half_square(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        """D'H D / 2 for the step D from the point to (A B', b), and its gradient in the factors."""
        W, offset = self._whole.frame.to_raw(LowRank(A, B), b, self._whole.dtype)
        assert isinstance(W, LowRank)
        sums = self._sweep(partial(self._sum_factor_products, W, offset), "hessian")
        return self._whole.factor_gradient(W, sums, self._weight)

    def _linearise(self, point: Coefficients, block: Block) -> tuple[np.ndarray, np.ndarray]:
        scores = block.scores(*point)
        means = scores.copy(order="K")
        self._whole.loss.evaluate(means, block.rows.y, block.rows.weight)
        if not self._whole.loss.quadratic:
            # Smaller probabilities add nothing, and their products would be denormal.
            np.maximum(means, 1e-18, out=means)
        return scores, means

    def _sum_products(self, step: Coefficients, blocks: Iterable[Block]) -> list[Any]:
        G, g = np.zeros(self._whole.shape), np.zeros(self._whole.shape[1])
        for block in blocks:
            R = block.products(step[0])
            hessian_products(self._whole.loss, block, R, step[1], g, self._at[id(block)][1])
            block.add_gradient(G, R)
        return [G, g]

    def _sum_factor_products(self, W: LowRank, b: np.ndarray, blocks: Iterable[Block]) -> list[Any]:
        value = 0.0
        left, right, g = np.zeros(W.left.shape), np.zeros(W.right.shape), np.zeros(len(b))
        for block in blocks:
            before, means = self._at[id(block)]
            projected = block.project(W.left)
            R = block.products(W, projected)
            R -= before
            value += hessian_products(self._whole.loss, block, R, b, g, means) / 2
            block.add_left_gradient(left, R, W.right)
            block.add_right_gradient(right, R, projected)
        return [value, left, right, g]


def estimate_covariance(
    rows: Examples, frame: Frame, variance: np.ndarray, dtype: type
) -> Covariance:
    """The features' covariance in the frame, from some rows and the exact `variance` of each."""
    d, sparse = len(variance), scipy.sparse.issparse(rows.X)
    scale = np.ones(d) if frame.scale is None else frame.scale
    variance = variance / scale**2
    if len(rows) < 2 or (sparse and d > FULL_COVARIANCE):
        return DiagonalCovariance(variance)
    roots = np.sqrt(rows.weight / rows.weight.sum())

    def centred(piece: slice) -> np.ndarray:
        X = rows.X[piece].toarray() if sparse else rows.X[piece]
        X = X.astype(dtype, copy=False)
        Z = X - frame.mean.astype(X.dtype)
        Z *= roots[piece, None].astype(X.dtype)
        return Z if frame.scale is None else Z / scale.astype(X.dtype)

    if d > FULL_COVARIANCE:
        # Workers import this module, and scikit-learn would cost each of them 100 MB.
        from sklearn.utils.extmath import randomized_svd

        count = min(LEADING_EIGENVALUES, len(rows) - 1)
        _, values, vectors = randomized_svd(centred(slice(None)), count, n_iter=1, random_state=0)
        values = values.astype(float) ** 2
        floor = max(variance.sum() - values.sum(), 1e-6 * values[-1]) / (d - count)
        return SpectralCovariance(np.linalg.qr(vectors.T.astype(float))[0], values, floor)

    def share(first: int) -> Any:
        starts = range(first * 2048, len(rows), 2048 * local_threads())
        pieces = (centred(slice(start, start + 2048)) for start in starts)
        return sum(((Z.T @ Z).astype(float) for Z in pieces), np.zeros((d, d)))

    matrix = np.sum(local_map(share, range(local_threads())), axis=0)
    # A feature that the sample happens to miss must not look flat.
    matrix[np.diag_indices(d)] += np.maximum(0.5 * variance - matrix.diagonal(), 1e-6 * variance)
    return SpectralCovariance.of(matrix)
