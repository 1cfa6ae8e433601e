"""Drawing nested random samples of the rows while a pass goes by.

Each row gets a key from its number alone, so the draw does not depend on chunks or workers. The
sample of about m rows is those with a key below m. Heavy rows and rare classes are drawn more
often, and weighted down to match.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dtrace._data.targets.chance import uniform
from dtrace._data.targets.schema import Examples
from dtrace._risks.passes.blocks import Block


@dataclass(frozen=True)
class ImportanceSampler:
    """A row's chance to be in a sample of one is its weight times the `rates` of its column.

    A row's column is that of its class, or the first of its task.
    """

    seed: int
    rates: np.ndarray
    offsets: np.ndarray

    @classmethod
    def favouring_rare(
        cls, seed: int, weights: np.ndarray, offsets: np.ndarray
    ) -> "ImportanceSampler":
        """A column's share of the sample is the root of its weight: between even and natural."""
        roots = np.sqrt(weights)
        rates = np.divide(1, roots * roots.sum(), out=np.zeros_like(roots), where=roots > 0)
        return cls(seed, rates, offsets)

    def probabilities(self, rows: Examples) -> np.ndarray:
        column = self.offsets[rows.task] + (rows.y if rows.y.ndim == 1 else 0)
        return rows.weight * self.rates[column]

    def selected(self, rows: Examples, size: float) -> np.ndarray:
        return np.flatnonzero(uniform(rows.index, self.seed) < size * self.probabilities(rows))

    def draw(self, rows: Examples, size: float) -> Examples:
        """The sample of about `size` rows, weighted so that its sums estimate those of all rows."""
        rows = rows[self.selected(rows, size)]
        weight = rows.weight / np.minimum(size * self.probabilities(rows), 1)
        return replace(rows, weight=weight, weighted=True)

    def tap(
        self, blocks: Iterable[Block], size: int, n_features: int, drawn: list[Examples]
    ) -> Iterator[Block]:
        """Pass the blocks on, and put their selected rows in `drawn`."""
        for block in blocks:
            selected = self.selected(block.rows, size)
            if len(selected) or not drawn:
                which = slice(None) if len(selected) == len(block.rows) else selected
                drawn.append(block.examples(which, n_features))
            yield block


@dataclass(frozen=True)
class SamplePieces:
    """Pieces of a sample. Adding joins the lists and copies no rows."""

    pieces: tuple[Examples, ...]

    def __add__(self, other: "SamplePieces") -> "SamplePieces":
        return SamplePieces(self.pieces + other.pieces)

    def in_order(self) -> Examples:
        rows = Examples.join(sorted(self.pieces, key=lambda piece: piece.index[:1].tolist()))
        return rows if (np.diff(rows.index) > 0).all() else rows[np.argsort(rows.index)]
