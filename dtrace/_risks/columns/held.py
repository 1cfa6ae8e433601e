"""Columns of X, brought to the driver by a pass, with each row's targets and weight."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from dtrace._engine import driver_memory
from dtrace._linalg import LowRank
from dtrace._losses.compiling import load_loops
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.sweeps import EngineSweep

# The share of the memory that columns may take. Each fold of a search holds its own, they are held
# twice on their way, and a working set is another copy.
MEMORY_SHARE = 1 / 32
# The most that a value takes, and what a sparse one takes besides.
VALUE_BYTES, INDEX_BYTES = 8, 4


class Targets(NamedTuple):
    """`offset` is the scores at W = 0 and b = 0, or None if they are all zero."""

    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray | None

    def column(self, k: int) -> "Targets":
        """Those of one column, for a loss that does not couple the columns."""
        offset = None if self.offset is None else self.offset[:, k : k + 1]
        return Targets(self.y[:, k : k + 1], self.weight, offset)

    def second_class(self) -> "Targets":
        """Those of two classes as one label, whose score is the difference of theirs."""
        y = self.y[:, None] if self.y.ndim == 1 else self.y[:, 1:]
        return Targets(y, self.weight, None if self.offset is None else np.diff(self.offset))


@dataclass(frozen=True)
class HeldColumns:
    """The sorted `features` in the solver's frame, one to a row of X, on the rows that have weight.

    `means` is what centring has left in X: all of it if X is sparse. The weights sum to 1.
    """

    features: np.ndarray
    X: Any
    means: np.ndarray
    targets: Targets

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.X)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X as the loops take it. Unsigned indices spare them a test for negative ones."""
        if self.is_sparse:
            return self.X.data, self.X.indices.astype(np.uint32), self.X.indptr.astype(np.intp)
        starts = np.arange(len(self.X) + 1, dtype=np.intp) * self.X.shape[1]
        return self.X.ravel(), np.zeros(0, np.uint32), starts


_held: WeakKeyDictionary[EmpiricalRisk, HeldColumns] = WeakKeyDictionary()
_rooms: WeakKeyDictionary[EmpiricalRisk, float] = WeakKeyDictionary()


def compiled_loops() -> Any:
    return load_loops("dtrace._risks.columns.loops")


def can_hold(risk: EmpiricalRisk) -> bool:
    """Whether every row scores all columns, those scores fit in memory, and compiling pays."""
    is_plain = len(risk.prior.offsets) == 2
    fits = VALUE_BYTES * risk.n_rows * risk.shape[1] <= _room(risk)
    return bool(is_plain and fits and risk.loss.loops and compiled_loops())


def hold(risk: EmpiricalRisk, needed: np.ndarray, G: np.ndarray) -> HeldColumns | None:
    """Columns among which are the `needed`, or None if there is no room for those.

    The pass that brings them fills the room with the steepest in G, so that few more are needed.
    """
    held = _held.pop(risk, None)
    if not (held and held.X.dtype == risk.dtype and np.isin(needed, held.features).all()):
        steepness = np.abs(G).max(axis=1)
        steepness[needed] = np.inf
        order = np.argsort(-steepness, kind="stable")
        count = np.searchsorted(np.cumsum(_column_bytes(risk)[order]), _room(risk), "right")
        if count < max(len(needed), 1):
            return None
        features, held = np.sort(order[:count]), None
        runs = engine_sweep(risk)(partial(_take, features, risk.shape), "columns").runs
        held = _joined(risk, features, sorted(runs, key=lambda run: run.first))
    _held[risk] = held
    return held


def engine_sweep(risk: EmpiricalRisk) -> EngineSweep:
    """Without the journal, so that a checkpoint keeps no copy of the data."""
    assert isinstance(risk.sweep, EngineSweep)
    return replace(risk.sweep, journal=None)


def _room(risk: EmpiricalRisk) -> float:
    if risk not in _rooms:
        _rooms[risk] = MEMORY_SHARE * min(driver_memory(), engine_sweep(risk).engine.memory)
    return _rooms[risk]


def _column_bytes(risk: EmpiricalRisk) -> np.ndarray:
    d, size = risk.shape[0], VALUE_BYTES + INDEX_BYTES * risk.sparse
    usual = size * risk.n_rows * risk.stored_a_row / d
    if risk.sparse and usual * d > _room(risk):
        return size * engine_sweep(risk)(partial(_count, d), "column sizes")
    return np.full(d, usual)


def _count(n_features: int, blocks: Iterable[Block]) -> np.ndarray:
    counts = np.zeros(n_features)
    for block in blocks:
        counts[block.features] += np.bincount(block.rows.X.indices, minlength=len(block.features))
    return counts


class _Run(NamedTuple):
    """Neighbouring rows, from the one that is numbered `first`."""

    first: int
    X: Any
    targets: Targets


@dataclass(frozen=True)
class _Runs:
    runs: tuple[_Run, ...]

    def __add__(self, other: "_Runs") -> "_Runs":
        return _Runs(self.runs + other.runs)


def _take(features: np.ndarray, shape: tuple[int, int], blocks: Iterable[Block]) -> _Runs:
    runs = []
    for block in blocks:
        if not len(kept := np.flatnonzero(block.rows.weight)):
            continue
        which: Any = slice(None) if len(kept) == len(block.rows) else kept
        rows = block.examples(which, shape[0])
        X = rows.X if len(features) == shape[0] else rows.X[:, features]
        offset = block.scores(LowRank.zeros(shape), np.zeros(shape[1]))[which]
        targets = Targets(rows.y, rows.weight, offset if offset.any() else None)
        runs.append(_Run(int(rows.index[0]), X, targets))
    return _Runs(tuple(runs))


def _joined(risk: EmpiricalRisk, features: np.ndarray, runs: list[_Run]) -> HeldColumns:
    ys, weights, offsets = zip(*(run.targets for run in runs), strict=True)
    weight, offset = np.concatenate(weights), None
    if any(each is not None for each in offsets):
        zeros = (np.zeros((len(y), risk.shape[1])) for y in ys)
        offset = np.vstack([z if o is None else o for z, o in zip(zeros, offsets, strict=True)])
    targets = Targets(np.asfortranarray(np.concatenate(ys)), weight / weight.sum(), offset)

    means = risk.frame.mean[features]
    units = risk.frame.unscale(np.ones((risk.shape[0], 1)))[features, 0]
    if risk.sparse:
        X = scipy.sparse.vstack([run.X for run in runs]).T.tocsr()
        X.data = (X.data * np.repeat(units, np.diff(X.indptr))).astype(risk.dtype)
        return HeldColumns(features, X, means * units, targets)
    X, centres = np.empty((len(features), len(weight)), risk.dtype), means.astype(risk.dtype)
    np.concatenate([run.X.T for run in runs], axis=1, out=X)
    X -= centres[:, None]
    if risk.frame.scale is not None:
        X *= units[:, None]
    return HeldColumns(features, X, (means - centres) * units, targets)
