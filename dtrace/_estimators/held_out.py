"""The rows on which `penalty="auto"` compares its candidates: how many, and where they are kept."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil
from typing import Any, TypeVar

import numpy as np

from dtrace._data import Dataset, Rows
from dtrace._data.targets.chance import uniform
from dtrace._data.targets.folds import TEST, TRAIN, Folds, ListedFolds, StratifiedFolds
from dtrace._data.targets.survey import Survey
from dtrace._engine import Engine, driver_memory, local_map
from dtrace._jobs.training import Training

T = TypeVar("T")
# The loss is flat near its best, so a choice made on 600 rows costs only a few tenths of a percent.
# Least squares can afford more folds. Rows beyond `MOST_ROWS` add time and change no choice.
ENOUGH_ROWS = {"classes": 600, "labels": 600, "numbers": 3_000}
MOST_ROWS = 20_000
# Where one class has nearly all the rows, it is the others that must be enough.
ENOUGH_MINORITY, MOST_MINORITY = 100, 2_000
# Held-out rows up to this size, and this share of its memory, stay on the driver.
KEPT_BYTES, KEPT_SHARE = 2**29, 1 / 8


@dataclass(frozen=True)
class SomeFolds:
    """The first `count` folds. Each tests on the share `tested` of its rows, and no more."""

    folds: StratifiedFolds
    count: int
    tested: float

    def roles(self, rows: Rows) -> np.ndarray:
        roles = self.folds.roles(rows)[:, : self.count].copy()
        # The seed of the folds also draws the solver's sample.
        chance = uniform(np.arange(rows.start, rows.start + rows.count), self.folds.seed + 1)
        roles[chance > self.tested] = TRAIN
        return roles


def enough_of(folds: StratifiedFolds, survey: Survey) -> SomeFolds:
    size = survey.rows.sum() / folds.count
    count = ceil(ENOUGH_ROWS[folds.schema.kind] / size)
    by_class = np.bincount(survey.label, survey.rows)
    if not (minority := (by_class.sum() - by_class.max()) / folds.count):
        return SomeFolds(folds, min(count, folds.count), min(MOST_ROWS / size, 1))
    count = min(max(count, ceil(ENOUGH_MINORITY / minority)), folds.count)
    return SomeFolds(folds, count, min(max(MOST_ROWS / size, MOST_MINORITY / minority), 1))


class HeldOut:
    """Stands in for `engine`, which has the `dataset` that `all_folds` pick test rows from.

    If there is room, one pass brings those rows to the driver, and scoring takes no more passes.
    """

    def __init__(
        self, training: Training, engine: Engine, dataset: Dataset, folds: Folds | None
    ) -> None:
        self._training, self._engine, self.dataset, self.all_folds = (
            training,
            engine,
            dataset,
            folds,
        )

    def first_split(self) -> "HeldOut":
        """Its folds are listed, so they hold however the rows are cut into chunks."""
        if (folds := self.all_folds) is None:
            return self
        chunks = self._engine.map_reduce_targets(partial(_roles, folds), operator.add, name="folds")
        listed = ListedFolds(
            np.concatenate([roles for _, roles in sorted(chunks, key=operator.itemgetter(0))])
        )
        return HeldOut(self._training, self._engine, self.dataset, listed)

    @property
    def folds(self) -> Folds | None:
        """Those that go with `map_rows`."""
        return self.all_folds if self._kept is None or self.all_folds is None else self._kept[1]

    def map_rows(self, fn: Callable[[Rows], T], *, name: str) -> Iterator[T]:
        return self._read(fn, name) if self._kept is None else iter(local_map(fn, self._kept[0]))

    def _read(self, fn: Callable[[Rows], T], name: str) -> Iterator[T]:
        self._training.meter.passes += self._engine is self._training.engine
        self._training.meter.rounds += 1
        return self._engine.map_rows(fn, name=name)

    @cached_property
    def _kept(self) -> tuple[list[Rows], ListedFolds] | None:
        folds, part, share = self.all_folds, self.dataset._parts[0], 1.0
        if isinstance(folds, SomeFolds):
            share = folds.tested * folds.count / folds.folds.count
        elif isinstance(folds, ListedFolds):
            share = float((folds.table == TEST).any(axis=1).mean())
        size = share * self.dataset.n_rows * part.nbytes / part.count
        if size > min(KEPT_BYTES, KEPT_SHARE * driver_memory()):
            return None
        pieces, tables = zip(*self._read(partial(_test_rows, folds), "test-rows"), strict=True)
        starts = np.cumsum([0, *(piece.count for piece in pieces)]).tolist()
        renumbered = [replace(piece, start=at) for piece, at in zip(pieces, starts, strict=False)]
        return renumbered, ListedFolds(np.concatenate(tables))


def _test_rows(folds: Folds | None, rows: Rows) -> tuple[Rows, Any]:
    roles = np.full((rows.count, 1), TEST) if folds is None else folds.roles(rows)
    tested = np.flatnonzero((roles == TEST).any(axis=1))
    return rows.select(tested), roles[tested]


def _roles(folds: Folds, chunks: Iterable[Rows]) -> list[tuple[int, np.ndarray]]:
    return [(rows.start, folds.roles(rows)[:, :1]) for rows in chunks]
