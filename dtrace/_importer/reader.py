"""What the reader of each format gives to the code that all formats share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dtrace._importer.labels import Labels
from dtrace._importer.recipe import Recipe

# From a row of a piece and a column's name, to its place in the file and the cell as typed.
Locate = Callable[[int, str], tuple[str, str | None]]


@dataclass(frozen=True)
class Piece:
    """Some rows as they were read, with NaN for each cell that is not a number.

    `X` holds the recipe's numeric inputs and belongs to the piece. `y` is the target where that
    is numeric. `broken` gives the reason for each row that is wrong as a whole. For each column
    that should be numeric, `texts` has the cells that are neither numbers nor marked as missing.
    """

    X: Any
    locate: Locate
    done: float
    y: np.ndarray | None = None
    weight: np.ndarray | None = None
    labels: dict[str, Labels] = field(default_factory=dict)
    broken: dict[int, str] = field(default_factory=dict)
    unknown_features: int = 0
    texts: dict[str, Labels] = field(default_factory=dict)


class Reader(Protocol):
    notes: list[str]

    def plan(self, like: Recipe | None) -> Recipe:
        """The recipe that the options give for this file, or `like` fitted to this file.

        One-hot levels and means are left for later, and labels are text for now.
        """

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Callable[[], Piece]]:
        """Jobs that each parse one piece. If `exact`, columns outside the recipe are refused."""
