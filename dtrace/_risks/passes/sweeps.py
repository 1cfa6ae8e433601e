"""Where a risk's rows are: behind the engine, or in the driver's own memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from dtrace._data import Rows
from dtrace._data.targets.folds import TRAIN, Folds
from dtrace._data.targets.schema import Examples, Schema
from dtrace._engine import Engine, Process, local_map, local_threads
from dtrace._losses import Family
from dtrace._risks.base import OutOfPasses
from dtrace._risks.passes.blocks import Block, cut
from dtrace._risks.passes.deadline import Deadline

#: Sums something over blocks. It is a partial of a module-level function, so that it can travel.
Mapper = Callable[[Iterable[Block]], Any]


def add(a: Any, b: Any) -> Any:
    """Add numbers, arrays, or lists of them."""
    return [add(x, y) for x, y in zip(a, b, strict=True)] if isinstance(a, list) else a + b


class Sweep(Protocol):
    def __call__(self, mapper: Mapper, name: str) -> Any:
        """Run the mapper over all rows, and add up what it returns."""


class Journal(Protocol):
    """Remembers passes, so that a resumed fit need not repeat them."""

    def recall(self, request: object) -> Any | None: ...

    def note(self, request: object, answer: Any) -> None: ...


@dataclass
class Meter:
    """The passes and rounds of a whole job, and the count at which passes are refused.

    While there is such a `limit`, they are also refused after the `deadline`.
    """

    passes: int = 0
    rounds: int = 0
    limit: float = np.inf
    deadline: Deadline = field(default_factory=Deadline)

    def allow_pass(self) -> None:
        if self.passes >= self.limit or (self.limit < np.inf and self.deadline.is_up()):
            raise OutOfPasses

    def count_pass(self) -> None:
        self.allow_pass()
        self.passes += 1


@dataclass(frozen=True)
class Chunk:
    blocks: list[Block]
    nbytes: int
    scratch: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Encoding:
    """Turns the rows that were read into the blocks that workers keep.

    `unit` is the weight that becomes 1, which keeps products within the range of float32.
    `projections` reserves room to cache X U beside X.
    """

    schema: Schema
    family: Family
    unit: float
    class_weight: np.ndarray | None = None
    folds: Folds | None = None
    projections: bool = False

    def __call__(self, rows: Rows) -> Chunk:
        y, task = self.schema.encode(rows)
        y = self.family.compact(y)
        weight = np.ones(rows.count) if rows.weight is None else rows.weight
        if self.class_weight is not None:
            weight = weight * self.class_weight[self.schema.class_codes(rows, weight == 0)]
        weight = weight / self.unit
        index = np.arange(rows.start, rows.start + rows.count)
        roles = np.zeros((rows.count, 0), np.int8) if self.folds is None else self.folds.roles(rows)
        X = rows.X
        if not weight.all():
            X, y = _blanked(X, weight == 0), _blanked(y, weight == 0) if y.ndim == 2 else y
        if (offset := self.schema.encode_offset(rows, task)) is not None:
            y, offset = self.family.absorb(y, offset)
        examples = Examples(X, y, task, weight, index, roles, bool((weight != 1).any()), offset)
        blocks = cut(examples, self.schema.offsets)
        size = examples.nbytes + sum(block.overhead for block in blocks)
        return Chunk(blocks, size * (2 if self.projections else 1))


@dataclass(frozen=True)
class EngineSweep:
    """A pass over the data set, or over the training rows of one split."""

    engine: Engine
    meter: Meter
    split: int | None = None
    journal: Journal | None = None

    def __call__(self, mapper: Mapper, name: str) -> Any:
        if self.journal is not None and (answer := self.journal.recall(mapper)) is not None:
            return answer
        self.meter.count_pass()
        answer = self.over_cache(partial(for_arithmetic, mapper, self.split), name)
        if self.journal is not None:
            self.journal.note(mapper, answer)
        return answer

    def over_cache(self, mapper: Mapper, name: str) -> Any:
        """A round over the blocks as the workers keep them, for a mapper that skips most rows."""
        return self.over_chunks(partial(_over_blocks, mapper), name)

    def over_chunks(self, mapper: Callable[[Iterable[Chunk]], Any], name: str) -> Any:
        return self._counted(self.engine.map_reduce, mapper, name)

    def over_processes(self, mapper: Callable[[Process], Any], name: str) -> Any:
        return self._counted(self.engine.map_reduce_processes, mapper, name)

    def _counted(self, map_reduce: Callable[..., Any], mapper: Any, name: str) -> Any:
        before = self.engine.rounds
        answer = map_reduce(mapper, add, name=name)
        self.meter.rounds += self.engine.rounds - before
        return answer


def without_journal(sweep: Sweep) -> Sweep:
    """For passes that a resumed fit would ask for at another time, or that hold the data."""
    return replace(sweep, journal=None) if isinstance(sweep, EngineSweep) else sweep


class LocalSweep:
    """A sweep over blocks in the driver's memory, on its threads."""

    def __init__(self, blocks: list[Any]) -> None:
        count = min(local_threads(), len(blocks))
        self.shares = [blocks[start::count] for start in range(count)]

    def __call__(self, mapper: Callable[[Any], Any], name: str) -> Any:
        return reduce(add, local_map(mapper, self.shares))


def _blanked(values: Any, unused: np.ndarray) -> Any:
    """A copy with zeros in these rows. A weight of zero would not cancel a product's overflow."""
    values = values.copy()
    if scipy.sparse.issparse(values):
        values.data[np.repeat(unused, np.diff(values.indptr))] = 0
    else:
        values[unused] = 0
    return values


def for_training(block: Block, split: int) -> Block:
    """The block with no weight on the rows that this split does not train on."""
    rows = block.rows
    weight = rows.weight * (rows.roles[:, split] == TRAIN)
    return replace(block, rows=replace(rows, weight=weight, weighted=True))


def for_arithmetic(mapper: Mapper, split: int | None, blocks: Iterable[Block]) -> Any:
    blocks = (block.widened() for block in blocks)
    return mapper(blocks if split is None else (for_training(block, split) for block in blocks))


def _over_blocks(mapper: Mapper, chunks: Iterable[Chunk]) -> Any:
    return mapper(block for chunk in chunks for block in chunk.blocks)
