"""The interface of a format: what its reader gives to the code that all formats share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtrace._importer import limits
from dtrace._importer.files import File
from dtrace._importer.label_sets import LabelSets
from dtrace._importer.labels import Labels
from dtrace._importer.options import Options
from dtrace._importer.recipe import Recipe

# From a row of a piece and a column's name, to its place in the file and the cell as typed.
Locate = Callable[[int, str], tuple[str, str | None]]


@dataclass(frozen=True)
class Piece:
    """Some rows as they were read, with NaN for each cell that is not a number.

    `X` holds the recipe's numeric inputs and belongs to the piece. `y` is the target where that
    is numeric. `broken` gives the reason for each row that is wrong as a whole. For each column
    that should be numeric, `texts` has the cells that are neither numbers nor marked as missing.
    `sets` is a target of several labels a row, and `documents` are Arrow arrays of free text.
    """

    X: Any
    locate: Locate
    done: float
    y: Any = None
    weight: np.ndarray | None = None
    labels: dict[str, Labels] = field(default_factory=dict)
    broken: dict[int, str] = field(default_factory=dict)
    unknown_features: int = 0
    texts: dict[str, Labels] = field(default_factory=dict)
    sets: LabelSets | None = None
    documents: dict[str, Any] = field(default_factory=dict)
    offset: np.ndarray | None = None


#: Parses one piece, on any thread.
Job = Callable[[], Piece]


class Reader(ABC):
    """Reads `file`, one of the `files` of a data set. `notes` are for the user."""

    def __init__(self, file: File, options: Options, files: Sequence[File]) -> None:
        self.file, self.options, self.files = file, options, files
        self.notes: list[str] = []

    @abstractmethod
    def plan(self, like: Recipe | None) -> Recipe:
        """The recipe that the options give for this file, or `like` fitted to this file.

        What a survey finds is left for later, and labels are text for now.
        """

    @abstractmethod
    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Job]:
        """The rows in order. If `exact`, columns outside the recipe are refused."""


def block_bytes(recipe: Recipe) -> int:
    return limits.BLOCK_BYTES // (limits.TEXT_BLOCKS_IN_ONE if recipe.text else 1)
