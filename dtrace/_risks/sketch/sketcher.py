"""The driver's side of a sketch: how large it is, where it lives, and the sweeps over it."""

import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtrace._data.targets.schema import Examples
from dtrace._linalg import LowRank
from dtrace._risks.base import Evaluation, Point
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.frame import Columns
from dtrace._risks.passes.blocks import Block, cut
from dtrace._risks.passes.rowwise import products_of, residuals
from dtrace._risks.passes.sharing import sharers
from dtrace._risks.passes.sweeps import EngineSweep, LocalSweep, for_arithmetic
from dtrace._risks.sketch import kernels
from dtrace._risks.sketch.design import LARGEST_FACTOR, Design, row_sums, sizes_of
from dtrace._risks.sketch.entries import Entries
from dtrace._risks.statistics.drawing import ImportanceSampler
from dtrace._risks.statistics.sample import FULL_COVARIANCE

# With this many entries for each parameter, a sketch's curvature is off by about a quarter. The
# rank is taken to be at least `LEAST_RANK`, since the next step may raise it.
OVERSAMPLING, LEAST_RANK = 16, 16
# A larger sketch saves passes, and is worth it while it has at most this share of a pass's scores.
TALL_SHARE, MOST_OVERSAMPLING = 0.01, 64
# A sweep of fewer products would save nothing beside its overhead. An entry's own work is worth
# this many of them.
LEAST_PRODUCTS, ENTRY_PRODUCTS = 4e6, 40
# Few of a row's columns have any curvature: this many, or this share of them if that is more.
ENTRIES_A_ROW, COLUMN_SHARE = 8, 1 / 64
# A row costs as much to fetch as several entries do, so it is drawn only with about this many.
LEAST_A_ROW = 4
# If rows are plenty, fewer serve as well, each with this share of its columns, up to so many.
TALL_COLUMN_SHARE, MOST_A_ROW = 0.2, 20
# A sketch of more than this share of the rows saves little reading: its sweeps count as passes.
MOST_ROWS = 2 / 3
# The share of the rows to aim at, at most, as the sketch doubles. All of them is the last resort.
ROW_SHARES = 0.45, 0.6, 0.6, 0.6, 1.0
# Enough rows to foretell a sketch's size to a tenth, and few enough to cost little beside a pass.
PILOT_ROWS, PILOT_SHARE, LEAST_PILOT = 2_000, 1 / 8, 100
# A column's entries count by this power of 1 / curvature: halfway between an equal number for each
# column, and the least error in the whole. The second limits it for a class without rows.
COLUMN_POWER, LEAST_CURVATURE = 0.5, 1e-6
# With fewer rows than this for each feature, half of them cannot stand for the rest. With fewer
# stored values than this, a pass also costs no more than the solver's own work on a gradient.
ROWS_A_FEATURE, VALUES_A_FEATURE = 8, 3_000
# With at most this share of a row stored, features belong to classes, as words do to topics.
MOSTLY_ZERO = 0.1
# A score in a pass that draws a sketch costs this share of an entry in a sweep.
PASS_COST = 0.4
# What an entry takes: its column, score, chance, and the three numbers of its divergence.
ENTRY_BYTES = 24
# Shipped rows are joined up to this size, which gives a few blocks.
JOINED_BYTES = 2**23
# The rates are found to this accuracy, since the pilot rows foretell no better.
RATE_ACCURACY, RATE_ATTEMPTS = 0.05, 40
# What one thread multiplies and adds in a second of a sketch's products.
PRODUCTS_A_SECOND = 4e9


class SketchLost(Exception):
    """The workers no longer have room for all the chunks with which a sketch lay."""


@dataclass(frozen=True)
class Sampling:
    """What the steps so far say about the sketch to draw next.

    `spread` is that of the features in the rows that have curvature, and `curvature` that of each
    column. `ridge` is the penalty's own curvature, below which the loss's does not matter.
    `step_length` is how far the next step may move a typical score, and `growth` multiplies the
    usual size.
    """

    spread: Columns
    curvature: np.ndarray
    ridge: float
    step_length: float
    seed: int
    growth: int = 1


@dataclass(eq=False)
class Sketch:
    """`sweep` sums a mapper of blocks and their entries over the whole sketch.

    `name` is None if it lies on the driver. `intercept` is that of the stored features, where it
    was drawn. `diagonal` is what a `Request` for one has summed.
    """

    design: Design
    name: str | None
    intercept: np.ndarray
    rows: int = 0
    entries: int = 0
    sweeps_a_pass: float = 1.0
    diagonal: np.ndarray | None = None
    sweep: Any = None


class Sketcher:
    """Draws sketches of a risk in the passes that evaluate it.

    `pool` is a sample of the rows by `sampler`, and `memory` what the driver can spare. `kept`
    holds the sketches of every risk on the same blocks that are still in use.
    """

    def __init__(
        self,
        risk: EmpiricalRisk,
        sweep: EngineSweep,
        pool: Examples,
        sampler: ImportanceSampler,
        memory: float,
        kept: "weakref.WeakSet[Sketch]",
    ) -> None:
        self._risk, self._sweep, self._sampler = risk, sweep, sampler
        self._memory, self._kept = memory, kept
        self.seed = sampler.seed
        self._row_bytes = pool.nbytes / max(len(pool), 1)
        size = min(max(risk.n_rows * PILOT_SHARE, LEAST_PILOT), PILOT_ROWS)
        self._pilot_size = min(size, max(len(pool), 1))
        self._pool = pool

    def passes_pay(self, rank: int) -> bool:
        """Whether to solve on the risk itself, and use sketches only to precondition.

        With fewer entries than a solution of this rank has parameters, a model is mostly damping.
        """
        risk, d = self._risk, self._risk.shape[0]
        few_rows = risk.n_rows < ROWS_A_FEATURE * d
        cheap = risk.n_rows * risk.stored_a_row < VALUES_A_FEATURE * d
        few_entries = self._useful_entries < self._parameters(rank)
        return self._sweep.engine.resident and ((few_rows and cheap) or few_entries)

    def _parameters(self, rank: int) -> int:
        d, K = self._risk.shape
        return min(d * K, (d + K) * rank) + K

    @property
    def _useful_entries(self) -> float:
        width = self._risk.width
        return self._risk.n_rows * min(max(ENTRIES_A_ROW, COLUMN_SHARE * width), width)

    @property
    def _by_entry(self) -> bool:
        """Whether the Hessian's own diagonal preconditions better than a Kronecker product."""
        risk, d = self._risk, self._risk.shape[0]
        return risk.sparse and (d > FULL_COVARIANCE or risk.stored_a_row < MOSTLY_ZERO * d)

    def evaluate(self, point: Point, sampling: Sampling) -> tuple[Evaluation, Sketch]:
        """The risk and a sketch at a point, in one pass."""
        risk, raw = self._risk, self._risk.raw(point)
        sketch = self._plan(point, raw, sampling, self._memory / sharers.get())
        self._kept.add(sketch)
        request = kernels.Request(raw, sketch.design, sketch.name, self._by_entry)
        in_use = {each.name for each in self._kept if each.name}
        mapper = partial(kernels.sum_gradients_and_draw, risk.loss, risk.order, request, in_use)
        sums, (sketch.rows, sketch.entries), diagonal, gathered = self._sweep(mapper, "gradient")

        sketch.diagonal = diagonal if self._by_entry else None
        sketch.sweeps_a_pass = PASS_COST * risk.n_rows * risk.width / max(sketch.entries, 1)
        sweep = self._on_workers(sketch.name, request) if sketch.name else self._on_driver(gathered)
        is_whole = sketch.rows > MOST_ROWS * risk.n_rows
        sketch.sweep = partial(self._as_pass, sweep) if is_whole else sweep
        return risk.evaluation(point, raw, sums), sketch

    def _plan(self, point: Point, raw: Any, sampling: Sampling, memory: float) -> Sketch:
        risk, engine, K = self._risk, self._sweep.engine, self._risk.shape[1]
        rank = max(point.W.width, LEAST_RANK) if isinstance(point.W, LowRank) else K
        parameters = self._parameters(rank)
        entries = max(
            min(OVERSAMPLING * parameters, self._useful_entries),
            min(MOST_OVERSAMPLING * parameters, TALL_SHARE * risk.n_rows * risk.width),
            LEAST_PRODUCTS / (risk.stored_a_row + ENTRY_PRODUCTS),
        )
        entries *= sampling.growth
        rows = risk.n_rows * ROW_SHARES[min(sampling.growth.bit_length(), len(ROW_SHARES)) - 1]

        seconds = entries * risk.stored_a_row / PRODUCTS_A_SECOND
        stays = engine.resident and risk.loss.loops and seconds > engine.round_seconds
        # Half of the memory is for entries and half for rows, and the last sketch is still held.
        entries = min(entries, memory / 4 / ENTRY_BYTES)
        if not stays:
            rows = min(rows, memory / 4 / self._row_bytes)
        design = self._with_rates(self._design(sampling), raw, rows, entries)
        return Sketch(design, uuid.uuid4().hex if stays else None, raw[1])

    def _design(self, sampling: Sampling) -> Design:
        typical, scale = sampling.curvature.mean(), self._risk.frame.scale
        floor = sampling.ridge / typical * (1.0 if scale is None else scale**2)
        curvature = np.maximum(sampling.curvature, LEAST_CURVATURE * typical)
        column_factors = (typical / curvature) ** COLUMN_POWER
        return Design(sampling.spread, floor, column_factors, sampling.step_length, sampling.seed)

    def _with_rates(self, design: Design, raw: Any, rows: float, entries: float) -> Design:
        """Set the rates so that the pilot rows foretell a sketch of at most this size."""
        loss, (W, b), pilot = self._risk.loss, raw, []
        for block in self._pilot:
            R = products_of(loss, block, W)
            residuals(loss, block, R, b, np.zeros(len(b)))
            chances = np.minimum(self._pilot_size * self._sampler.probabilities(block.rows), 1)
            sizes = sizes_of(loss, block, R)
            pilot.append((1 / chances, design.row_factors(loss, block, sizes), sizes))
        if not pilot:
            return design

        def entries_at(rate: float) -> float:
            with np.errstate(over="ignore"):
                return sum(
                    copies @ row_sums(np.minimum(sizes * _column(rate * factors, sizes.dtype), 1))
                    for copies, factors, sizes in pilot
                )

        copies = np.concatenate([each[0] for each in pilot])
        totals = np.concatenate([factors * row_sums(sizes) for _, factors, sizes in pilot])
        entries = min(entries, entries_at(np.inf))
        entry_rate = _rate_for(
            entries, entries_at, entries / max(copies @ totals, 1 / LARGEST_FACTOR)
        )
        tall = min(TALL_COLUMN_SHARE * self._risk.width, MOST_A_ROW) if self._risk.sample else 0
        row_rate = entry_rate / max(LEAST_A_ROW, tall)

        def rows_at(rate: float) -> float:
            return copies @ np.minimum(rate * totals, 1)

        if rows_at(row_rate) > rows:
            row_rate = _rate_for(rows, rows_at, row_rate)
        return replace(design, row_rate=row_rate, entry_rate=entry_rate)

    @cached_property
    def _pilot(self) -> list[Block]:
        rows = self._pool[self._sampler.selected(self._pool, self._pilot_size)]
        return cut(rows, self._risk.prior.offsets) if len(rows) else []

    def _on_workers(self, name: str, request: kernels.Request) -> Callable[[Any], Any]:
        """Chunks that move to another worker draw their share again, so that the step goes on."""
        draw = partial(kernels.draw_again, self._risk.loss, request)
        mend = partial(for_arithmetic, draw, self._sweep.split)

        def sweep(mapper: Any) -> Any:
            over_kept = partial(kernels.over_kept, name, mapper)
            total, lost = self._sweep.over_cache(partial(over_kept, None), "sketch")
            if lost and self._sweep.engine.resident:
                total, lost = self._sweep.over_cache(partial(over_kept, mend), "sketch")
            if lost:
                raise SketchLost
            return total

        return sweep

    def _on_driver(self, gathered: kernels.Gathered) -> Callable[[Any], Any]:
        """`gathered` is emptied as its rows are cut into blocks, so that they are held once."""
        pieces, parts = gathered.pieces, []
        pieces.sort(key=lambda piece: -piece[0].index[0])
        while pieces:
            group, size = [], 0
            while pieces and size < JOINED_BYTES:
                group.append(pieces.pop())
                size += group[-1][0].nbytes
            rows, entries = (
                Examples.join([p[0] for p in group]),
                Entries.join([p[1] for p in group]),
            )
            for block in cut(replace(rows, index=np.arange(len(rows))), self._risk.prior.offsets):
                own = block.rows.index
                numbered = replace(block.rows, index=rows.index[own])
                parts.append((replace(block, rows=numbered), entries[own]))
        return partial(LocalSweep(parts), name="sketch") if parts else lambda mapper: mapper([])

    def _as_pass(self, sweep: Callable[[Any], Any], mapper: Any) -> Any:
        self._sweep.meter.count_pass()
        return sweep(mapper)


def _column(factors: np.ndarray, dtype: Any) -> np.ndarray:
    return np.minimum(factors, LARGEST_FACTOR).astype(dtype)[:, None]


def _rate_for(wanted: float, count: Callable[[float], float], rate: float) -> float:
    """Roughly the rate at which an increasing count is `wanted`, by bisection of its logarithm."""
    low, high = 0.0, np.inf
    for attempt in range(RATE_ATTEMPTS):
        found = count(rate)
        if abs(found - wanted) <= RATE_ACCURACY * wanted or high < (1 + RATE_ACCURACY) * low:
            break
        low, high = (rate, high) if found < wanted else (low, rate)
        stride = 2.0 ** (attempt + 1)
        rate = low * stride if high == np.inf else np.sqrt(low * high) if low else high / stride
    return rate
