"""One process's rows with their dual variables, and what the process does to them in a round."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtrace._engine import Process
from dtrace._linalg.matrices import aligned_zeros
from dtrace._losses import Loss
from dtrace._losses.compiling import load_loops
from dtrace._risks.dual.packing import EXAMPLE, DenseRows, pack
from dtrace._risks.frame import Frame
from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.kernels import Coefficients
from dtrace._risks.passes.rowwise import add_gradient, products_of, residuals, weigh
from dtrace._risks.passes.sweeps import add, for_training

# Up to this size every dual variable is kept. Beyond it a row has this many slots of 6 bytes, which
# with its record is 760 bytes, however many classes there are.
WHOLE_BYTES, SLOTS = 2**29, 120
# A thread works on a copy of W. Making it and adding it back costs as much as this many stored
# values for each feature, if they are sparse, and ten times as many in a matrix product.
COPY_COST, PRODUCT_SPEEDUP = 8, 10
# Threads that add up their changes this often in a sweep do as well as at any higher rate.
MOST_MERGES = 16
# The lanes that a row's buffers have beyond its width.
PADDING = 16
# Rows that are nearly alike but for their targets converge many times more slowly than the rest.
# So a sweep makes this share of extra visits, by the rows' divergences, and at most so many to one.
REVISITS, MOST_REVISITS = 0.3, 20
WORTH = "divergence", "conjugate"


@dataclass(frozen=True)
class Request:
    """The round `serial` of the dual variables `name`. Others than those `in_use` are dropped."""

    name: str
    serial: int
    in_use: frozenset[str]
    loss: Loss
    split: int | None


@dataclass(frozen=True)
class Answer:
    """Sums, unless some process has `lost` its dual variables or `refused` to make them."""

    sums: Any = None
    lost: bool = False
    refused: bool = False

    def __add__(self, other: "Answer") -> "Answer":
        if self.sums is None or other.sums is None:
            return Answer(None, self.lost or other.lost, self.refused or other.refused)
        return Answer(add(self.sums, other.sums))

    def __sizeof__(self) -> int:
        return sum(getattr(each, "nbytes", 8) for each in self.sums or ())


class Shard:
    def __init__(self, request: Request, blocks: list[Block], frame: Frame, K: int) -> None:
        self.serial, self._loss, self._blocks = request.serial, request.loss, blocks
        self._loops, self._K = load_loops("dtrace._risks.dual.loops"), K
        self._updates = load_loops("dtrace._losses.dual_loops")
        self._rows = pack(self._loops, blocks, frame, K)
        self._trained = np.flatnonzero(self._rows.examples["weight"])
        self.width = max(block.columns.width for block in blocks)
        per_copy = COPY_COST * len(frame.mean) * K / self.width
        per_copy *= PRODUCT_SPEEDUP if isinstance(self._rows, DenseRows) else 1
        self._copies = max(int(self._rows.stored / per_copy), 1)

    def allot(self, slots: int | None) -> None:
        """Room for all of each row's means, or for so many."""
        n = len(self._rows.examples)
        values = aligned_zeros((n, slots or self.width), np.float32, "C")
        columns = np.zeros((n, slots or 0), np.uint16 if self.width <= 2**16 else np.int32)
        given = [each for block in self._blocks if (each := block.rows.offset) is not None]
        offsets = np.concatenate(given or [values[:, :0]], dtype=np.float32)
        self._means = self._loops.Means(values, columns, np.ascontiguousarray(offsets))
        self.is_rounded = slots is not None
        self.nbytes = self._rows.nbytes + sum(each.nbytes for each in self._means)

    def threads(self, process: Process) -> int:
        return min(process.threads, self._copies)

    def begin(self, process: Process, point: Coefficients | None) -> list[Any]:
        """Set the means to the targets, or to a model's. The sums are those of `_add_dual`."""

        def visit(block: Block, first: int, sums: list[Any]) -> None:
            shape, loss = (len(block.rows), block.columns.width), self._loss
            if point is None:
                means = np.zeros(shape, np.float32)
                loss.subtract_targets(means, block.rows.y)
                self._write(first, -means)
                return
            means = products_of(loss, block, point[0]) + point[1][block.columns.index]
            block.add_offset(means)
            sums[0] += loss.evaluate(means, block.rows.y, block.rows.weight).value
            self._add_dual(block, self._write(first, means), point[1].dtype, sums)

        return self._over_blocks(process, visit, point)

    def sweep(
        self,
        process: Process,
        W: np.ndarray,
        b: np.ndarray,
        rate: float,
        bias: float,
        finely: bool,
        seed: Any,
    ) -> list[Any]:
        """The changes of W and b, and the sums of what the rows' old means were worth.

        Every thread in the cluster acts as if the others made the same changes as it does, which
        `rate` allows for. So what they change may simply be added up (CoCoA+; Ma et al.).
        """
        threads, link = self.threads(process), getattr(self._updates, self._loss.link)()
        random = np.random.default_rng([*seed, self._blocks[0].rows.index[0]])
        every, merges = self._rows.examples, min(self._copies // threads, MOST_MERGES)
        shares = [self._in_order(share, random) for share in self._visits(threads, random)]
        groups = zip(
            *(np.array_split(own, merges if threads > 1 else 1) for own in shares), strict=True
        )

        def sweep_copy(moved: Any, shift: np.ndarray, some: np.ndarray) -> list[Any]:
            own = aligned_zeros(W.shape, np.float32, "C")
            if moved is not None:
                own[:] = moved
            model = self._loops.Model(base, own, b, shift.copy())
            state = self._means, model, self._row(), rate * threads, bias
            self._rows.sweep(self._loops, link, some, *state)
            return [own, model.shift]

        # What comes over the network is read-only, which to numba is another type.
        base, b = np.require(W if finely else W[:0], requirements=["C", "W"]), b.copy()
        moved: Any = None if finely else W
        shifted = np.zeros_like(b)
        for group in groups:
            copies = process.map(partial(sweep_copy, moved, shifted), group)
            moved, shifted = copies[0]
            for other in copies[1:]:
                moved += other[0]
                shifted += other[1]
            if threads > 1:
                moved, shifted = np.divide(moved, threads, out=moved), shifted / threads
        for own in shares:
            for name in WORTH:
                every[name][own["place"]] = own[name]
        worth = np.array([every[name].sum(dtype=float) for name in WORTH])
        return [moved if finely else np.subtract(moved, W, out=moved), shifted, worth]

    def _visits(self, threads: int, random: np.random.Generator) -> list[np.ndarray]:
        """Each thread's examples, dealt anew for each sweep. Those furthest off come repeatedly."""
        dealt = random.permutation(self._trained) if threads > 1 else self._trained
        need = np.maximum(self._rows.examples["divergence"][dealt], 0)
        if not 0 < (total := need.sum(dtype=float)) < np.inf:
            return np.array_split(dealt, threads)
        extra = np.minimum(need / total * (REVISITS * len(need)), MOST_REVISITS)
        visits = 1 + (extra + random.random(len(need), np.float32)).astype(np.intp)
        shares = zip(np.array_split(dealt, threads), np.array_split(visits, threads), strict=True)
        return [np.repeat(*share) for share in shares]

    def _in_order(self, places: np.ndarray, random: np.random.Generator) -> np.ndarray:
        examples = self._rows.examples.take(random.permutation(places))
        if self.width < self._K:  # Tasks do not meet within a sweep, so each may stay in the cache.
            return examples.take(np.argsort(examples["column"], kind="stable"))
        return examples

    def tilts(self, process: Process, direction: np.ndarray | None) -> list[Any]:
        """What tilting the means along `direction` adds to their sums.

        Without one: their sums, and the diagonal of that linear map.
        """

        def visit(block: Block, first: int, sums: list[Any]) -> None:
            means, loss, weight = self._read(block, first), self._loss, block.rows.weight
            if direction is not None:
                loss.add_tilt(sums[2], block.columns, means, weight.astype(np.float32), direction)
                return
            block.columns.add_sums(sums[0], loss.variance(means), weight.astype(np.float32))
            block.columns.add_sums(sums[2], means, weight)

        blank = partial(np.zeros, self._K)
        return self._over_blocks(process, visit, None, lambda: [blank(), 0.0, blank()])

    def certify(self, process: Process, point: Coefficients, tilt: np.ndarray) -> list[Any]:
        """Tilt the means for good. The sums are those of `_add_dual`."""

        def visit(block: Block, first: int, sums: list[Any]) -> None:
            loss, (W, b) = self._loss, point
            products = products_of(loss, block, W)
            sums[0] += residuals(loss, block, products, b, np.zeros(len(b))).value
            means = loss.tilted(self._read(block, first), tilt[block.columns.index])
            self._add_dual(block, self._write(first, means), b.dtype, sums)

        return self._over_blocks(process, visit, point)

    def _add_dual(self, block: Block, means: np.ndarray, dtype: Any, sums: list[Any]) -> None:
        """`sums` are the model's loss, and the means' X'R, R'1, loss sums and dual value."""
        R = means.astype(dtype)
        if self._loss.couples_columns and R.itemsize == 8:  # They sum to 1 only in float32.
            R /= R.sum(axis=1, keepdims=True)
        loss_sums, value = self._loss.dual_sums(R, block.rows.y, block.rows.weight)
        sums[3] += loss_sums
        sums[4] += value
        self._loss.subtract_targets(R, block.rows.y)
        if self._loss.couples_columns:  # As in a sweep.
            R -= means * (R @ np.ones(R.shape[1], dtype))[:, None]
        add_gradient(self._loss, block, sums[1], weigh(block, R, sums[2]))
        if block.offset is not None:
            sums[4] += float((R * block.offset).sum(dtype=float))

    def _over_blocks(
        self,
        process: Process,
        visit: Callable[..., None],
        point: Coefficients | None,
        blank: Callable[[], list[Any]] | None = None,
    ) -> list[Any]:
        def run(share: list[tuple[Block, int]]) -> list[Any]:
            G = np.zeros(point[0].shape) if point else 0.0
            sums = blank() if blank else [0.0, G, np.zeros(self._K), np.zeros(4), 0.0]
            for block, first in share:
                visit(block.widened() if blank is None else block, first, sums)
            return sums

        placed, count = list(self._placed()), min(process.threads, len(self._blocks))
        first, *others = process.map(run, [placed[start::count] for start in range(count)])
        for other in others:
            first = add(first, other)
        return first

    def _placed(self) -> Iterator[tuple[Block, int]]:
        first = 0
        for block in self._blocks:
            yield block, first
            first += len(block.rows)

    def _read(self, block: Block, first: int) -> np.ndarray:
        n, width = len(block.rows), block.columns.width
        if not self.is_rounded:
            return self._means.values[first : first + n, :width]
        self._loops.read_means(self._means, first, means := np.empty((n, width), "f4"), self._row())
        return means

    def _write(self, first: int, means: np.ndarray) -> np.ndarray:
        """Returns what was kept."""
        means = np.ascontiguousarray(means, np.float32)
        self._loops.write_means(self._means, first, means, self._row())
        return means

    def _row(self) -> Any:
        length = (self.width // PADDING + 1) * PADDING
        return self._updates.Row(*aligned_zeros((5, length), np.float32, "C"))


def bytes_for(n_examples: int, width: int) -> int:
    """What the dual variables take in one process, with their records."""
    whole = 4 * n_examples * width
    values = whole if whole <= WHOLE_BYTES else min(whole, 6 * SLOTS * n_examples)
    return values + EXAMPLE.itemsize * n_examples


def begin(
    request: Request, frame: Frame, K: int, point: Coefficients | None, process: Process
) -> Answer:
    """New dual variables. The sums end with whether any are rounded, and the count of processes."""
    process.drop(lambda key: key[0] == request.name or key[0] not in request.in_use)
    if process.chunks is None or not load_loops("dtrace._risks.dual.loops"):
        return Answer(refused=True)
    blocks = [block for chunk in process.chunks for block in chunk.blocks]
    if request.split is not None:
        blocks = [for_training(block, request.split) for block in blocks]
    shard, n = Shard(request, blocks, frame, K), sum(len(block.rows) for block in blocks)
    may_round = not request.loss.quadratic and 4 * shard.width > 6 * SLOTS
    layouts = [None] * (not may_round or 4 * n * shard.width <= WHOLE_BYTES) + [SLOTS] * may_round
    for slots in layouts:
        shard.allot(slots)
        if process.keep((request.name, process.starts), shard):
            return Answer([*shard.begin(process, point), int(shard.is_rounded), 1])
    return Answer(refused=True)


def go_on(request: Request, method: str, arguments: tuple[Any, ...], process: Process) -> Answer:
    """A round that is tried again, or follows one that was missed, finds the wrong serial."""
    shard = process.kept((request.name, process.starts))
    if shard is None or shard.serial != request.serial - 1:
        return Answer(lost=True)
    shard.serial = request.serial
    return Answer(getattr(shard, method)(process, *arguments))


def end(request: Request, process: Process) -> Answer:
    process.drop(lambda key: key[0] == request.name)
    return Answer([])
