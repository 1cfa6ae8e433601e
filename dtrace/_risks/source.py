"""Building risks over a data set: the statistics pass, and the choices that memory dictates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import psutil

from dtrace._data import Dataset
from dtrace._data.schema import Examples
from dtrace._engine import Engine
from dtrace._losses import Loss
from dtrace._risks.blocks import FEW_COLUMNS, Block
from dtrace._risks.drawing import Drawn, ImportanceSampler
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.frame import Frame, spread
from dtrace._risks.gram import Gram, GramRisk, sum_grams
from dtrace._risks.moments import sum_moments
from dtrace._risks.sample import Sample, estimate_covariance
from dtrace._risks.sweeps import Encoding, EngineSweep, Journal, Meter

FIRST_SAMPLE, LARGEST_SAMPLE, SAMPLE_BYTES = 20_000, 60_000, 2**28
COVARIANCE_ROWS = 10_000
# A model on the sample pays if the sample is at most this share of the rows, yet has a row for
# every two parameters of a solution of the usual rank.
SAMPLE_SHARE, USUAL_RANK = 1 / 3, 32
# Loading compiled loops costs each process about a second and 120 MB.
COMPILED_SCORES, COMPILED_MEMORY = 2_000_000, 10**9


@dataclass
class RiskSource:
    """Makes the risk over all rows, or over the training rows of one split.

    `column_weights` is the encoded weight of each class, or of each task in its first column.
    """

    dataset: Dataset
    engine: Engine
    encoding: Encoding
    loss: Loss
    column_weights: np.ndarray
    fit_intercept: bool
    standardize: bool
    gram: bool
    wide: bool
    seed: int
    meter: Meter
    journal: Journal | None = None

    def __post_init__(self) -> None:
        self.engine.prepare(self.encoding)
        if self._compiling_pays:
            self.loss = self.loss.compiled()

    @property
    def sampled(self) -> bool:
        """Whether the risks will have a sample to build a model on."""
        return not self.gram and self._sample_sizes[0] > 0

    def risk(self, split: int | None = None) -> EmpiricalRisk | GramRisk:
        if not self.gram:
            return self._empirical(split)
        whole, *left_out = self._grams
        gram = whole if split is None else whole - left_out[split]
        _require_weight(gram.weight, whole.weight)
        return GramRisk(gram, fit_intercept=self.fit_intercept, standardize=self.standardize)

    @property
    def _compiling_pays(self) -> bool:
        width = int(np.diff(self.encoding.schema.offsets).max())
        large = width > FEW_COLUMNS and self.dataset.n_rows * width >= COMPILED_SCORES
        return large and self.engine.memory >= COMPILED_MEMORY

    @cached_property
    def _grams(self) -> list[Gram]:
        sweep = EngineSweep(self.engine, self.meter)
        return sweep(partial(sum_grams, self.dataset.n_features), "gram")

    def _empirical(self, split: int | None) -> EmpiricalRisk:
        d, offsets = self.dataset.n_features, self.encoding.schema.offsets
        first, largest = self._sample_sizes
        sampler = ImportanceSampler.favouring_rare(self.seed, self.column_weights, offsets)
        sweep = EngineSweep(self.engine, self.meter, split)
        mapper = partial(_sum_statistics, self.loss, d, self.wide, sampler, largest)
        moments, drawn = sweep(mapper, "statistics")
        _require_weight(moments.weight, self.column_weights.sum())
        pool = drawn.in_order()

        mean = moments.mean
        variance = np.maximum(moments.about(mean).second / moments.weight, 0)
        scale = spread(variance, mean) if self.standardize else None
        frame = Frame(mean if self.fit_intercept else np.zeros(d), scale)
        variance += (mean - frame.mean) ** 2
        # Small residuals of large targets need all the digits there are.
        single = self.dataset.dtype == np.float32 and not self.loss.quadratic
        risk = EmpiricalRisk(
            self.loss,
            replace(sweep, journal=self.journal),
            moments,
            offsets,
            frame,
            fit_intercept=self.fit_intercept,
            dtype=np.float32 if single else np.float64,
            covariance=lambda: estimate_covariance(
                sampler.draw(pool, min(largest, max(COVARIANCE_ROWS, 8 * d))), frame, variance
            ),
        )
        if first:
            risk.drawn = Sample(risk, pool, sampler, first, largest)
        return risk

    @cached_property
    def _sample_sizes(self) -> tuple[int, int]:
        if self.wide:
            return 0, 0
        dataset, schema, part = self.dataset, self.encoding.schema, self.dataset._parts[0]
        # Beside each row, a model keeps its scores and their means.
        row_bytes = part.nbytes / part.count + 8 * np.diff(schema.offsets).max() / 3
        # The sample passes through a worker on its way.
        memory = min(psutil.virtual_memory().total / 8, self.engine.memory / 4)
        return sample_sizes(dataset.n_rows, dataset.n_features, schema.n_columns, row_bytes, memory)


def sample_sizes(n: int, d: int, K: int, row_bytes: float, memory: float) -> tuple[int, int]:
    """The rows that a Newton model starts from, or 0 for no model, and the rows to draw."""
    needed = max((d + K) * min(d, K, USUAL_RANK) // 2, 2 * d, 4 * K, 1_000)
    usual, room = min(LARGEST_SAMPLE, int(SAMPLE_BYTES / row_bytes)), int(memory / row_bytes)
    largest = min(max(usual, needed), int(n * SAMPLE_SHARE), room)
    if largest < needed:
        return 0, min(2 * COVARIANCE_ROWS, usual, room)
    return min(largest, max(needed, min(FIRST_SAMPLE, n // 10))), largest


def _sum_statistics(
    loss: Loss,
    n_features: int,
    wide: bool,
    sampler: ImportanceSampler,
    size: int,
    blocks: Iterable[Block],
) -> list[Any]:
    drawn: list[Examples] = []
    blocks = sampler.tap(blocks, size, n_features, drawn)
    return [sum_moments(loss, n_features, sampler.offsets, wide, blocks), Drawn(tuple(drawn))]


def _require_weight(weight: float, whole: float) -> None:
    if weight <= 1e-12 * whole:
        raise ValueError("a split has no training rows with a positive weight")
