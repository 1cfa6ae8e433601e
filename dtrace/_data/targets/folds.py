"""Cross-validation splits as row masks, worked out chunk by chunk."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtrace._data.rows import Rows
from dtrace._data.targets.chance import uniform
from dtrace._data.targets.schema import Schema

UNUSED, TRAIN, TEST = 0, 1, 2
#: For each chunk: its first row, the strata in it, and how many rows each has.
Census = list[tuple[int, np.ndarray, np.ndarray]]


class Folds(Protocol):
    @property
    def count(self) -> int:
        """The number of splits."""

    def roles(self, rows: Rows) -> np.ndarray:
        """UNUSED, TRAIN or TEST for each row and split."""


@dataclass(frozen=True)
class ListedFolds:
    """Splits given row by row, as scikit-learn's splitters give them."""

    table: np.ndarray

    @property
    def count(self) -> int:
        return self.table.shape[1]

    def roles(self, rows: Rows) -> np.ndarray:
        return self.table[rows.start : rows.start + rows.count]


@dataclass(frozen=True)
class StratifiedFolds:
    """k folds that each get an even share of every class within every task.

    Picture the rows sorted by task, then class, then row number. Each run of k of them is dealt to
    the k folds, starting from a random one. `places` says, for the chunk that starts at a row,
    which strata occur in it and where its first row of each falls in that order.
    """

    count: int
    seed: int
    schema: Schema
    places: dict[int, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def deal(cls, count: int, seed: int, schema: Schema, census: Census) -> "StratifiedFolds":
        census = sorted(census, key=lambda chunk: chunk[0])
        found, sizes = (np.concatenate([chunk[part] for chunk in census]) for part in (1, 2))
        order = np.argsort(found, kind="stable")
        firsts = np.empty_like(sizes)
        firsts[order] = np.cumsum(sizes[order]) - sizes[order]
        pieces = np.split(firsts, np.cumsum([len(chunk[1]) for chunk in census])[:-1])
        places = {
            start: (each, piece) for (start, each, _), piece in zip(census, pieces, strict=True)
        }
        return cls(count, seed, schema, places)

    def roles(self, rows: Rows) -> np.ndarray:
        found, firsts = self.places[rows.start]
        strata = _strata(self.schema, rows)
        order = np.argsort(strata, kind="stable")
        ordered = strata[order]
        place = np.empty(rows.count, np.int64)
        within = np.arange(rows.count) - np.searchsorted(ordered, ordered)
        place[order] = firsts[np.searchsorted(found, ordered)] + within
        turn = (uniform(place // self.count, self.seed) * self.count).astype(np.int64)
        fold = (place + turn) % self.count
        return np.where(fold[:, None] == np.arange(self.count), TEST, TRAIN).astype(np.int8)


def take_census(schema: Schema, chunks: Iterable[Rows]) -> Census:
    return [(rows.start, *np.unique(_strata(schema, rows), return_counts=True)) for rows in chunks]


def _strata(schema: Schema, rows: Rows) -> np.ndarray:
    ignored = np.zeros(rows.count, bool) if rows.weight is None else rows.weight == 0
    strata = schema.task_codes(rows, ignored).astype(np.int64) * schema.width
    if schema.classes is not None:
        strata += schema.class_codes(rows, ignored)
    # Rows of no weight come last, so that the others fall as if those had been removed.
    return np.where(ignored, np.iinfo(np.int64).max, strata)
