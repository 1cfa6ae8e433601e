"""The bad rows of a piece, and the words for what is wrong with them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer.missing import spellings
from dtrace._importer.reader import Locate, Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.spellings import ANY_NUMBER

DECIMAL_HINT = "--decimal says which mark is for decimals, and so which are thousands separators"
GAPS_HINT = "--missing-targets ignore trains on the entries that are there"
NOT_FILLED = "It may be a real value, so it is not filled unless it is given to --missing"


@dataclass(frozen=True)
class Fault:
    """The `rows` that are bad in one way. `problem` says how, given the first one's cell."""

    rows: np.ndarray
    column: str
    problem: Callable[[str | None], str]
    locate: Locate
    hint: str = ""

    @property
    def first(self) -> int:
        return int(self.rows.argmax())

    def __str__(self) -> str:
        place, cell = self.locate(self.first, self.column)
        return f"{place}{f', column {self.column!r}' if self.column else ''}: {self.problem(cell)}"

    @property
    def is_notation(self) -> bool:
        """Whether the cell is a number, though not with the marks that the file seems to use."""
        cell = self.locate(self.first, self.column)[1] or ""
        is_marked = ("," in cell or "." in cell) and "e" not in cell.lower()
        return self.problem is not_a_number and is_marked and bool(ANY_NUMBER.fullmatch(cell))


class BadCellError(ValueError):
    pass


def earliest(faults: list[Fault]) -> Fault | None:
    return min(faults, key=lambda fault: fault.first, default=None)


def role_faults(piece: Piece, recipe: Recipe) -> list[Fault]:
    """Rows that are broken as a whole, or that lack a value for one of the roles."""
    broken = np.zeros(piece.X.shape[0], bool)
    broken[list(piece.broken)] = True
    reason = piece.broken[min(piece.broken)] if piece.broken else ""
    faults = [Fault(broken, "", lambda _: reason, piece.locate)]

    def add(rows: np.ndarray, name: str, problem: Callable[..., str], hint: str = "") -> None:
        faults.append(Fault(rows & ~broken, name, problem, piece.locate, hint))

    if recipe.target and sparse.issparse(piece.y):
        cells, rows, _ = absent_cells(piece.y)
        rows = rows[np.isinf(piece.y.data[cells])] if recipe.has_gaps else rows
        add(np.isin(np.arange(len(broken)), rows), recipe.target[0], not_a_number)
    elif recipe.target and piece.y is not None:
        y = piece.y if piece.y.ndim > 1 else piece.y[:, None]
        bad = np.isinf(y) if recipe.has_gaps and y.shape[1] > 1 else ~np.isfinite(y)
        for column, name in enumerate(recipe.target):
            if name in piece.texts:
                bad[:, column] |= piece.texts[name].codes >= 0
        if bad.any():
            column = min(int(bad[bad.any(axis=1).argmax()].argmax()), len(recipe.target) - 1)
            add(bad.any(axis=1), recipe.target[column], not_a_number, _target_hint(piece, recipe))
    for role, name in recipe.label_roles.items():
        add(piece.labels[name].codes < 0, name, _no_label(role))
    if piece.sets is not None and recipe.target:
        add(piece.sets.missing, recipe.target[0], _no_set)
    if recipe.weight and piece.weight is not None:
        add(~np.isfinite(piece.weight), recipe.weight, not_a_number)
        add(piece.weight < 0, recipe.weight, lambda _: "a weight cannot be negative")
    if recipe.offset and piece.offset is not None:
        is_finite = np.isfinite(piece.offset).reshape(len(broken), -1).all(axis=1)
        add(~is_finite, recipe.offset, not_a_number)
    for name in recipe.kept_columns:
        values = piece.labels[name].without(spellings(recipe, "kept"))
        add(values.codes < 0, name, _no_label("value"))
    return [fault for fault in faults if fault.rows.any()]


def absent_cells(X: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that are not finite: their places among X's values, their rows and columns."""
    is_sparse = sparse.issparse(X)
    cells = np.flatnonzero(~np.isfinite(X.data if is_sparse else X))
    if is_sparse:
        return cells, np.searchsorted(X.indptr, cells, side="right") - 1, X.indices[cells]
    rows, columns = np.divmod(cells, max(X.shape[1], 1))
    return cells, rows, columns


def not_a_number(cell: str | None) -> str:
    if cell is None:
        return "the value is missing, infinite or out of range"
    return f"{cell[:60]!r} is not a finite number" if cell else "the cell is empty"


def not_seen(cell: str | None) -> str:
    return f"{repr(cell[:60]) if cell else 'the value'} was not seen in training"


def _no_label(role: str) -> Callable[[str | None], str]:
    def problem(cell: str | None) -> str:
        if not cell:
            return f"the {role} is missing"
        return f"the {role} is missing ({cell[:60]!r} is no label, unless given to --keep-label)"

    return problem


def _no_set(cell: str | None) -> str:
    return f"{cell[:60]!r} is no set of labels" if cell else "the target is missing (none is [])"


def _target_hint(piece: Piece, recipe: Recipe) -> str:
    has_text = not piece.texts.keys().isdisjoint(recipe.target)
    if piece.y is not None and piece.y.ndim > 1:
        return "" if has_text else GAPS_HINT
    return "--classification reads it as a label" if has_text else ""
