"""The features' side of the Kronecker product that preconditions and damps a sketch's model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dtrace._linalg import Covariance, FactorCovariance, SpectralCovariance
from dtrace._linalg.covariance import Map
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.frame import Columns
from dtrace._risks.sketch.curvature import Weighting, count_outliers
from dtrace._risks.sketch.sketcher import Sketch

# Up to this many features the covariance is whole. Its eigendecomposition then takes two seconds.
WHOLE_COVARIANCE = 2_048
# With this many rows for each feature, its eigenvalues are within a factor of 1.5 of the true ones.
ROWS_A_FEATURE, FEWEST_ROWS = 24, 5_000
# Beyond that it has a diagonal and this many factors. Products with them then cost about as much
# as the rest of a step of L-BFGS.
SPARSE_FACTORS, DENSE_FACTORS = 16, 128
# The rows with curvature are much the same until its total has changed by this factor.
STALE = 1.6
# A feature that the sketch happens to miss must not look flat. It keeps this share of its variance.
LEAST_VARIANCE = 0.1
# A variance that is this share of the squared mean is lost in the rounding of float32.
CANCELLED = 1e-4
# Each feature keeps this share of its variance to itself, which bounds the condition number.
UNIQUE_IN_FACTORS, UNIQUE_IN_WHOLE = 0.05, 1e-6


@dataclass(frozen=True)
class Metric:
    """The features as the rows with curvature have them.

    `spread` is in the stored features' units, and `covariance` in the solver's frame. `mass` is
    the mean trace of the rows' Hessians when they were taken.
    """

    spread: Columns
    covariance: Covariance
    mass: float


def measure(risk: EmpiricalRisk, sketch: Sketch, mass: float, old: Metric | None) -> Metric:
    """The metric at a point where the Hessians have this `mass`: the old one, if it still holds."""
    if old is not None and 1 / STALE < mass / old.mass < STALE:
        return old
    d, centred = risk.shape[0], risk.free_intercept
    spread = _spread(risk, sketch, Weighting(risk.loss, sketch.design, risk.dtype, True))
    spread = spread or (old.spread if old else Columns(risk.frame.mean, risk.variance))
    design = sketch.design.around(spread)
    weighted = Weighting(risk.loss, design, risk.dtype, bulk=False)
    scale = np.ones(d) if risk.frame.scale is None else risk.frame.scale

    if d <= WHOLE_COVARIANCE and sketch.diagonal is None:
        rows = min(max(ROWS_A_FEATURE * d, FEWEST_ROWS), sketch.rows)
        sums = sketch.sweep(partial(weighted.sum_outer_products, rows / max(sketch.rows, 1)))
        if not sums[0] > 0:
            return old or Metric(spread, risk.covariance, mass)
        matrix = _whole(sums, spread.variance, centred, rows)
        return Metric(spread, SpectralCovariance.of(matrix / np.outer(scale, scale)), mass)

    def times(block: np.ndarray) -> np.ndarray:
        weight, product = sketch.sweep(partial(weighted.sum_products, block))
        return product / max(weight, np.finfo(float).tiny)

    variance = (_spread(risk, sketch, weighted) or spread).variance
    count = min(DENSE_FACTORS if sketch.diagonal is None else SPARSE_FACTORS, d)
    loadings = _loadings(times, np.sqrt(variance + design.floor), count)
    unique = np.maximum(variance - np.square(loadings).sum(axis=1), UNIQUE_IN_FACTORS * variance)
    return Metric(spread, FactorCovariance(unique / scale**2, loadings / scale[:, None]), mass)


def has_outliers(risk: EmpiricalRisk, sketch: Sketch, metric: Metric) -> bool:
    """Whether some rows are so far out that no metric suits both them and the others."""
    design = sketch.design.around(metric.spread)
    return not risk.loss.quadratic and sketch.sweep(partial(count_outliers, risk.loss, design)) > 0


def _spread(
    risk: EmpiricalRisk, sketch: Sketch, weighted: Weighting, again: bool = True
) -> Columns | None:
    """Each feature's mean and variance, or None if the rows have no weight."""
    weight, first, second = sketch.sweep(weighted.sum_moments)
    if not weight[0] > 0:
        return None
    shift = first / weight * risk.free_intercept
    variance = second / weight - shift**2
    # An outlying cell may be all of a feature's mean and variance, and must not become its floor.
    missed = variance <= CANCELLED * shift**2
    if again and (missed & (shift != 0)).any():
        moved = replace(weighted.design.spread, mean=weighted.design.centre + shift)
        return _spread(risk, sketch, replace(weighted, design=weighted.design.around(moved)), False)
    floored = missed | (sketch.diagonal is not None)
    variance = np.maximum(variance, LEAST_VARIANCE * risk.variance * floored)
    return Columns(weighted.design.centre + shift, variance)


def _whole(
    sums: list[Any],
    variance: np.ndarray,
    centred: bool,
    rows: float,
) -> np.ndarray:
    """The covariance from sums over some of the rows, given the `variance` over all of them."""
    weight, first, products = sums
    d, mean = len(first), first / weight * centred
    matrix = products / weight - np.outer(mean, mean)
    # Too few rows make directions look flat that are not. This is 0.01 for none, and falls fast.
    unique = max((d / (10 * d + 20 * rows)) ** 2, UNIQUE_IN_WHOLE)
    matrix[np.diag_indices(d)] += np.maximum(variance / 2 - matrix.diagonal(), unique * variance)
    return matrix


def _loadings(times: Map, sizes: np.ndarray, count: int) -> np.ndarray:
    """L with L L' near the leading part of C, once its features are divided by their `sizes`.

    It is the Nystrom approximation C Q (Q'C Q)^-1 Q'C, after a step of the power method.
    """
    sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
    start = np.random.default_rng(0).standard_normal((len(sizes), count))
    basis = np.linalg.qr(times(start / sizes) / sizes)[0] / sizes
    image = times(basis)
    values, vectors = np.linalg.eigh(basis.T @ image)
    kept = values > UNIQUE_IN_WHOLE * abs(values[-1])
    return image @ (vectors[:, kept] / np.sqrt(values[kept]))
