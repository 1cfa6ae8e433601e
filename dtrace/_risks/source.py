"""Building risks over a data set: the statistics pass, and the samples that it draws."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakSet, WeakValueDictionary

import numpy as np
import scipy.sparse

from dtrace._data import Dataset
from dtrace._data.targets.schema import Examples
from dtrace._engine import Engine, driver_memory
from dtrace._losses import Loss
from dtrace._risks.curvature import tasks
from dtrace._risks.dual import shard
from dtrace._risks.dual.duals import Duals
from dtrace._risks.empirical import VAST_OFFSET, EmpiricalRisk
from dtrace._risks.frame import Columns, Frame
from dtrace._risks.free.rows import FreeColumns
from dtrace._risks.gram import Gram, GramRisk, Grams, splits_with, sum_grams
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.caching import cached_property
from dtrace._risks.passes.measured import MeasuredEncoding, tap_row_moments
from dtrace._risks.passes.sharing import SharedSweep
from dtrace._risks.passes.sweeps import Encoding, EngineSweep, Journal, Mapper, Meter
from dtrace._risks.sketch.sketcher import PILOT_ROWS, Sketch, Sketcher
from dtrace._risks.statistics.drawing import ImportanceSampler, SamplePieces
from dtrace._risks.statistics.guessing import Sample, sample_risk
from dtrace._risks.statistics.moments import Moments, sum_moments
from dtrace._risks.statistics.sample import estimate_covariance

# A first guess from more rows than this costs more than the pass that it saves.
GUESS_ROWS, SAMPLE_BYTES = 20_000, 2**28
# The covariance only preconditions, for which entries good to 1% are plenty.
COVARIANCE_ROWS = 10_000
# A first guess pays if its sample is at most this share of the rows, yet has a row for every two
# parameters of a solution of the usual rank.
GUESS_SHARE, USUAL_RANK, FEWEST_ROWS = 1 / 3, 32, 1_000
# Loading compiled loops costs each process about a second and 120 MB. That pays from this many
# scores, or products of a feature and a coefficient, in a pass.
COMPILED_SCORES, COMPILED_PRODUCTS, COMPILED_MEMORY = 10**5, 3 * 10**6, 10**9
# Solvers sum squares of the values, which float64 holds up to 1e308 and float32 up to 1e38.
LARGEST_VALUE, SINGLE_RANGE = 1e150, 1e15
# Up to this size, fetching the scores and the free columns beats a pass for each use of them.
THIN_BYTES = 2**29
# With this offset a score still has a few digits.
LARGEST_OFFSET = 1e12
# What a worker can usually spare for its cache.
CACHE_SHARE = 0.35
# Overflow in the first sums is reported afterwards, with the column's name.
_UNCHECKED: dict[str, Any] = {"over": "ignore", "invalid": "ignore"}


@dataclass(frozen=True)
class RowFacts:
    """What decides whether sweeps over the rows pay.

    If they `are_plenty`, a sample of them gives a good first guess. `processes` share them,
    though one would have room for them all, and their dual variables, if they `fit_one`.
    """

    are_cached: bool
    are_sparse: bool
    are_plenty: bool
    repay_compiling: bool
    processes: int
    fit_one: bool
    couple_columns: bool
    count: int


@dataclass
class RiskSource:
    """Makes the risk over all rows, or over the training rows of one split.

    `column_weights` is the encoded weight of each class, or of each task in its first column.
    `task_sizes` counts each task's rows or, if the targets have gaps, each column's entries.
    """

    dataset: Dataset
    engine: Engine
    encoding: Encoding | MeasuredEncoding
    loss: Loss
    column_weights: np.ndarray
    task_sizes: np.ndarray
    fit_intercept: bool
    standardize: bool
    gram: bool
    wide: bool
    seed: int
    meter: Meter
    journal: Journal | None = None
    #: Whether the risks can draw sketches, and have `task_hessians` if the features' scales allow.
    sketched: bool = False
    by_task: bool = False

    def __post_init__(self) -> None:
        self.engine.prepare(self.encoding)
        self._sketches: WeakSet[Sketch] = WeakSet()
        self._duals: WeakSet[Duals] = WeakSet()
        self._summed: dict[range, Grams] = {}
        self._reweighted: WeakValueDictionary[tuple[int, bytes], Any] = WeakValueDictionary()
        if self._compiling_pays:
            self.loss = self.loss.compiled()

    @property
    def rows(self) -> RowFacts | None:
        """None if the risks have no `duals`. It is complete once a risk has been made."""
        if self.gram or self.wide or not self.loss.link:
            return None
        cached, sparse, plenty = self.engine.resident, self.dataset.is_sparse, self._guess_rows > 0
        engine, width = self.engine, int(np.diff(self.encoding.schema.offsets).max())
        memory = min(engine.memory * engine.threads / engine.processes, driver_memory())
        needed = self.data_bytes * (1 + sparse)
        needed += shard.bytes_for(self.n_examples, width)
        fit_one = needed <= CACHE_SHARE * memory
        facts = self._compiling_pays, engine.processes, fit_one, self.loss.couples_columns
        return RowFacts(cached, sparse, plenty, *facts, self.n_examples)

    @property
    def n_examples(self) -> int:
        return int(self.task_sizes.sum())

    @property
    def shape(self) -> tuple[int, int]:
        return self.dataset.n_features, self.encoding.schema.n_columns

    @property
    def data_bytes(self) -> float:
        return self.dataset.n_rows * self._row_bytes

    @property
    def has_plenty(self) -> bool:
        """Whether a small share of the rows says much of a solution."""
        return self.n_examples * GUESS_SHARE >= self._needed_rows

    def risk(self, split: int | None = None) -> EmpiricalRisk | GramRisk:
        if not self.gram:
            return self._empirical(split)
        parts = self._grams(split).training(split)
        _require_weight(sum(part.weight for part in parts), self.column_weights.sum())
        with np.errstate(**_UNCHECKED):
            gram = Gram.total(parts)
            self._require_range(Columns(gram.x0, np.abs(gram.xx.diagonal()) / gram.weight))
            _require_target_range(np.abs(gram.y0).max() + np.sqrt(abs(gram.yy) / gram.weight))
        build = partial(
            GramRisk, gram, fit_intercept=self.fit_intercept, standardize=self.standardize
        )
        risk = build()
        risk.with_factors = build
        return risk

    def reweighted(
        self, risk: EmpiricalRisk | GramRisk, factors: np.ndarray
    ) -> EmpiricalRisk | GramRisk:
        """The risk of the same rows as a function of diag(`factors`) W. It costs no pass.

        While one is in use it is given again, so that its sketch and dual variables are shared.
        """
        plain: Any = risk.unweighted or risk
        if (factors == 1).all():
            return plain
        if (found := self._reweighted.get(key := (id(plain), factors.tobytes()))) is None:
            found = self._reweighted[key] = plain.with_factors(factors)
            found.unweighted = plain
        return found

    def column_name(self, column: int) -> str:
        names = self.dataset.feature_names
        return (
            f"column {column}" + ("" if names is None else f" ({str(names[column])!r})") + " of X"
        )

    def _require_range(self, columns: Columns) -> None:
        if len(beyond := np.flatnonzero(~(columns.sizes < LARGEST_VALUE))):
            raise ValueError(
                f"{self.column_name(int(beyond[0]))} holds values too large for floating point, "
                "such as numpy.nan_to_num leaves for infinity; rescale or replace them"
            )
        # A vanishing column does no harm beside others, unless it is to be scaled up.
        vanishing = np.flatnonzero((columns.sizes > 0) & (columns.sizes < 1 / LARGEST_VALUE))
        if len(vanishing) and (self.standardize or columns.sizes.max() < 1 / LARGEST_VALUE):
            raise ValueError(
                f"{self.column_name(int(vanishing[0]))} holds values too small for floating "
                "point; rescale them"
            )

    @property
    def _compiling_pays(self) -> bool:
        width = int(np.diff(self.encoding.schema.offsets).max())
        scores = self.dataset.n_rows * width
        large = scores >= COMPILED_SCORES or scores * self._row_bytes / 8 >= COMPILED_PRODUCTS
        return large and self.engine.memory >= COMPILED_MEMORY

    def _grams(self, split: int | None) -> Grams:
        """Only the latest pass's sums are kept. Any pass's add up to all rows."""
        splits = splits_with(split or 0, self.shape)
        if not self._summed or (split is not None and splits not in self._summed):
            self._summed.clear()
            mapper = partial(sum_grams, self.dataset.n_features, splits)
            self._summed[splits] = EngineSweep(self.engine, self.meter)(mapper, "gram")
        return next(iter(self._summed.values()))

    def _empirical(self, split: int | None) -> EmpiricalRisk:
        d, offsets = self.dataset.n_features, self.encoding.schema.offsets
        largest = max(self._guess_rows, self._usual_sample)
        sampler = ImportanceSampler.favouring_rare(self.seed, self.column_weights, offsets)
        sweep = SharedSweep(self.engine, self.meter, split)
        mapper = partial(_sum_statistics, self.loss, d, self.wide, sampler, largest)
        if isinstance(self.encoding, MeasuredEncoding):
            mapper = partial(_with_row_moments, mapper, d, split)
        moments, drawn, *by_row = sweep(mapper, "statistics")
        _require_weight(moments.weight, self.column_weights.sum())
        pool = drawn.in_order()

        with np.errstate(**_UNCHECKED):
            columns, mean = moments.columns, moments.mean
            row_columns = by_row[0].columns if by_row else columns
            self._require_range(columns)
            self._require_range(row_columns)
            if not self.loss.bounded:
                _require_target_range(moments.target_size)
            if (
                not (offset_size := np.sqrt(moments.offset_squares / moments.weight))
                < LARGEST_OFFSET
            ):
                raise ValueError(
                    f"offset is added to the scores, and must not be beyond {LARGEST_OFFSET:g}"
                )
        scale = row_columns.spread if self.standardize else None
        plain = Frame(mean if self.fit_intercept else np.zeros(d), scale)
        variance = columns.variance + (mean - plain.mean) ** 2
        # Small residuals of large targets need all the digits there are.
        single = self.dataset.dtype == np.float32 and self.loss.bounded
        single = single and _within_single(columns.sizes) and offset_size < VAST_OFFSET

        def build(factors: np.ndarray | None) -> EmpiricalRisk:
            frame, free = plain.reweighted(factors, columns)
            risk = EmpiricalRisk(
                self.loss,
                replace(sweep, journal=self.journal),
                moments,
                offsets,
                frame,
                fit_intercept=self.fit_intercept,
                dtype=np.float32 if single else np.float64,
                sparse=scipy.sparse.issparse(pool.X),
                covariance=lambda: estimate_covariance(
                    sampler.draw(pool, min(largest, max(COVARIANCE_ROWS, 8 * d))),
                    frame,
                    variance,
                    np.float32 if single else np.float64,
                ),
            )
            risk.free_columns = FreeColumns.of_sample(free, pool.X, self.fit_intercept)
            risk.row_columns, risk.room = row_columns, min(THIN_BYTES, self.sample_memory)
            scaled = variance / (1 if frame.scale is None else frame.scale**2)
            if self.by_task and tasks.are_even(scaled):
                arguments = sweep, frame, scaled, len(offsets) - 1, self.fit_intercept
                risk.task_hessians = tasks.TaskHessians(*arguments)
            if self.sketched:
                risk.sketcher = Sketcher(
                    risk, sweep, pool, sampler, self.sample_memory, self._sketches
                )
            risk.duals = Duals(risk, sweep, self.seed, self._duals)
            if self._guess_rows:
                sample = Sample(sampler, self._guess_rows, d, split)
                risk.sample = partial(sample_risk, risk, sweep, sample, pool)
            return risk

        risk = build(None)
        risk.with_factors = build
        return risk

    @property
    def _row_bytes(self) -> float:
        part = self.dataset._parts[0]
        return max(part.nbytes / part.count, 1)

    @cached_property
    def sample_memory(self) -> float:
        """The room for rows that the driver keeps. A worker holds them twice on their way."""
        return min(driver_memory(), self.engine.memory) / 8

    @property
    def _usual_sample(self) -> int:
        rows = PILOT_ROWS if self.sketched else 2 * COVARIANCE_ROWS
        return min(rows, int(min(SAMPLE_BYTES, self.sample_memory) / self._row_bytes))

    @property
    def _needed_rows(self) -> int:
        """The fewest rows that say much of a solution."""
        d, K = self.shape
        return max((d + K) * min(d, K, USUAL_RANK) // 2, 2 * d, 4 * K, FEWEST_ROWS)

    @cached_property
    def _guess_rows(self) -> int:
        """The rows that a first guess is fitted to, or 0 if none pays."""
        n = self.n_examples
        most = min(int(n * GUESS_SHARE), int(self.sample_memory / self._row_bytes))
        if not self.sketched or self._needed_rows > most:
            return 0
        return min(most, max(self._needed_rows, min(GUESS_ROWS, n // 10)))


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
    return [
        sum_moments(loss, n_features, sampler.offsets, wide, blocks),
        SamplePieces(tuple(drawn)),
    ]


def _with_row_moments(
    mapper: Mapper, n_features: int, split: int | None, blocks: Iterable[Block]
) -> list[Any]:
    total: list[Moments] = []
    return mapper(tap_row_moments(blocks, n_features, split, total)) + total


def _within_single(sizes: np.ndarray) -> bool:
    return bool(((sizes == 0) | ((sizes > 1 / SINGLE_RANGE) & (sizes < SINGLE_RANGE))).all())


def _require_target_range(size: float) -> None:
    if size != 0 and not 1 / LARGEST_VALUE < size < LARGEST_VALUE:
        extreme = "small" if size < 1 else "large"
        raise ValueError(f"y holds values too {extreme} for floating point; rescale them")


def _require_weight(weight: float, whole: float) -> None:
    if weight <= 1e-12 * whole:
        raise ValueError("a split has no training rows with a positive weight")
