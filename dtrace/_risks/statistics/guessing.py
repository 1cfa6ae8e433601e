"""The risk of a sample of the rows, to which a first guess is fitted.

A row's place in the sample depends on its number alone. So the workers can draw from their chunks
the very rows that the driver was sent, and either side can sweep them.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dtrace._data.targets.schema import Examples
from dtrace._engine import Engine
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.passes.blocks import Block, cut
from dtrace._risks.passes.sweeps import (
    Chunk,
    EngineSweep,
    LocalSweep,
    Mapper,
    Sweep,
    for_arithmetic,
)
from dtrace._risks.statistics.drawing import ImportanceSampler
from dtrace._risks.statistics.moments import sum_moments

# What one thread multiplies and adds in a second of a gradient.
PRODUCTS_A_SECOND = 1e10
# However few its rows, a block costs a gradient as much as this many do.
LEAST_BLOCK_ROWS = 100


@dataclass(frozen=True)
class Sample:
    """About `size` of the training rows of a `split`, as `sampler` draws them."""

    sampler: ImportanceSampler
    size: int
    n_features: int
    split: int | None

    def draw(self, blocks: Iterable[Block]) -> list[Block]:
        """The sample's rows among these, in blocks of their own."""
        pieces: list[Examples] = []
        for _ in self.sampler.tap(blocks, self.size, self.n_features, pieces):
            pass
        if not sum(map(len, pieces)):
            return []
        return cut(self.sampler.draw(Examples.join(pieces), self.size), self.sampler.offsets)


@contextmanager
def sample_risk(
    whole: EmpiricalRisk, sweep: EngineSweep, sample: Sample, pool: Examples
) -> Iterator[EmpiricalRisk]:
    """The mean loss over the sample, in the frame of the whole. `pool` has all its rows."""
    offsets, engine = whole.prior.offsets, sweep.engine
    rows = sample.sampler.draw(pool, sample.size)
    on_driver = LocalSweep(cut(rows, offsets))
    moments = on_driver(partial(sum_moments, whole.loss, whole.shape[0], offsets, False), "moments")

    def on_workers(mapper: Mapper, name: str) -> Any:
        if not engine.resident:  # The chunks that are not cached would be read for every gradient.
            return on_driver(mapper, name)
        return sweep.over_chunks(partial(_over_sample, sample, mapper), "sample")

    is_remote = _workers_pay(engine, len(rows), whole.stored_a_row * whole.width)
    chosen: Sweep = on_workers if is_remote else on_driver
    yield EmpiricalRisk(
        whole.loss,
        chosen,
        moments,
        offsets,
        whole.frame,
        fit_intercept=whole.free_intercept,
        dtype=whole.dtype,
        sparse=whole.sparse,
        covariance=lambda: whole.covariance,
    )
    if is_remote and engine.resident:
        sweep.over_chunks(_forget, "sample")


def _workers_pay(engine: Engine, rows: int, products_a_row: float) -> bool:
    """Whether a cluster gives a gradient of the sample sooner than one thread of the driver would.

    The driver's other threads are not counted on. It is often a notebook on a shared machine.
    """
    if not (engine.is_cluster and engine.resident):
        return False
    a_row = 2 * products_a_row / PRODUCTS_A_SECOND
    shared = (
        max(rows, LEAST_BLOCK_ROWS * engine.chunks) * a_row / min(engine.threads, engine.chunks)
    )
    return engine.round_seconds + shared < rows * a_row


def _over_sample(sample: Sample, mapper: Mapper, chunks: Iterable[Chunk]) -> Any:
    """A chunk draws its share when it is first asked, wherever it has moved to."""

    def blocks() -> Iterator[Block]:
        for chunk in chunks:
            key, own = chunk.scratch.get("sample", (None, None))
            if key != (sample.split, sample.size):
                own = for_arithmetic(sample.draw, sample.split, chunk.blocks)
                chunk.scratch["sample"] = (sample.split, sample.size), own
            yield from own

    return mapper(blocks())


def _forget(chunks: Iterable[Chunk]) -> int:
    return sum(chunk.scratch.pop("sample", None) is not None for chunk in chunks)
