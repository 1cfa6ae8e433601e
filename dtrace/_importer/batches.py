"""From rows as they were read to rows to train on: bad cells, labels and one-hot columns."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer.labels import Labels
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Kind, Recipe

# Below this share of non-zeros, sparse rows are smaller and faster to train on.
_SPARSE_DENSITY = 0.1
_DROP = "--drop-bad-rows leaves such rows out"


@dataclass(frozen=True)
class Batch:
    """The rows that were kept out of `n_read`. `rows` are their positions among those."""

    X: Any
    y: np.ndarray | None
    weight: np.ndarray | None
    task: np.ndarray | None
    ids: np.ndarray | None
    rows: np.ndarray
    n_read: int
    filled: Counter[str]
    first_fault: Callable[[], str] | None
    first_filled: Callable[[], str] | None


class KindError(ValueError):
    """A label that does not fit the kind which the earlier ones suggested."""

    def __init__(self, message: str, role: str, labels: Labels) -> None:
        super().__init__(message)
        self.role, self.labels = role, labels


class Encoder:
    def __init__(self, recipe: Recipe, options: Options) -> None:
        self.recipe, self.options = recipe, options
        self._levels = {
            name: {level: position for position, level in enumerate(levels)}
            for name, levels in recipe.levels.items()
        }

    def encode(self, piece: Piece) -> Batch:
        recipe = self.recipe
        faults, mended = _Faults(piece), _Faults(replace(piece, broken={}))
        filled = self._mend_features(piece, faults, mended)
        X = self._with_indicators(piece, faults, filled) if recipe.levels else piece.X

        y = task = ids = None
        if recipe.target and piece.y is not None:
            y = piece.y
            bad = ~np.isfinite(y).reshape(len(y), *(y.shape[1:] or [1]))
            column = int(bad[bad.any(axis=1)][:1].argmax()) if bad.any() else 0
            name = recipe.target[min(column, len(recipe.target) - 1)]
            hint = "" if recipe.regression or y.ndim > 1 else "--classification reads it as a label"
            faults.add(bad.any(axis=1), name, _not_a_number, hint)
        elif recipe.target:
            y = self._labels(piece, faults, "target", recipe.target[0], recipe.target_kind)
        if recipe.task:
            task = self._labels(piece, faults, "task", recipe.task, recipe.task_kind)
        if recipe.weight and piece.weight is not None:
            faults.add(~np.isfinite(piece.weight), recipe.weight, _not_a_number)
            faults.add(piece.weight < 0, recipe.weight, lambda _: "a weight cannot be negative")
        if recipe.id:
            ids = piece.labels[recipe.id].converted("text")[0]

        rows = np.flatnonzero(~faults.rows)
        arrays = [X, y, piece.weight, task, ids]
        if faults.first is not None:
            if not self.options.drop_bad_rows:
                raise ValueError(faults.describe(with_remedy=True))
            arrays = [None if array is None else array[rows] for array in arrays]
        X, y, weight, task, ids = arrays
        firsts = (each.describe if each.first else None for each in (faults, mended))
        return Batch(X, y, weight, task, ids, rows, len(faults.rows), filled, *firsts)

    def _mend_features(self, piece: Piece, faults: "_Faults", mended: "_Faults") -> Counter[str]:
        X, fill = piece.X, self.recipe.fill
        values = X.data if sparse.issparse(X) else X.reshape(-1)
        is_finite = np.isfinite(values)
        if is_finite.all():
            return Counter()
        cells = np.flatnonzero(~is_finite)
        if sparse.issparse(X):
            rows, columns = np.searchsorted(X.indptr, cells, side="right") - 1, X.indices[cells]
        else:
            rows, columns = np.divmod(cells, X.shape[1])
        if fill is not None:
            values[cells] = np.asarray(fill)[columns] if isinstance(fill, list) else fill
            rows, columns = rows[~faults.rows[rows]], columns[~faults.rows[rows]]
            if len(rows):
                mended.add(np.arange(X.shape[0]) == rows[0], self._name(columns[0]), _not_a_number)
            counts = zip(*np.unique(columns, return_counts=True), strict=True)
            return Counter({self._name(column): int(count) for column, count in counts})
        bad = np.zeros(X.shape[0], bool)
        bad[rows] = True
        hint = "--fill mean or --fill NUMBER fills such cells"
        if np.count_nonzero(columns == columns[0]) == X.shape[0] and self.recipe.columns:
            hint = "For a column that is not numeric, use --one-hot or --drop"
        faults.add(bad, self._name(columns[0]), _not_a_number, hint)
        return Counter()

    def _name(self, column: int) -> str:
        recipe = self.recipe
        return recipe.columns[column] if recipe.columns else str(column + (recipe.index_base or 0))

    def _labels(self, piece: Piece, faults: "_Faults", role: str, name: str, kind: Kind) -> Any:
        labels = piece.labels[name]
        values, misfits = labels.converted(kind)
        faults.add(labels.codes < 0, name, lambda _: f"the {role} is missing")
        if (misfits := misfits & ~faults.rows).any():
            row = int(misfits.argmax())
            raise KindError(
                f"{piece.locate(row, name)[0]}, column {name!r}: "
                f"{labels.texts()[labels.codes[row]]!r} was not seen in training, where every "
                f"{role} was of type {kind}",
                role,
                labels,
            )
        return values

    def _with_indicators(self, piece: Piece, faults: "_Faults", filled: Counter[str]) -> Any:
        recipe, count = self.recipe, piece.X.shape[0]
        rows, columns, offset = [], [], 0
        for name, positions in self._levels.items():
            labels = piece.labels[name]
            lookup = [positions.get(text, -1) for text in labels.texts()]
            levels = np.array([*lookup, -1])[labels.codes]
            empty = labels.codes < 0
            if recipe.fill is None:
                faults.add(empty, name, _not_a_number, "--fill sets its indicators to zero")
            elif empty.any():
                filled[name] = int(empty.sum())
            if not self.options.ignore_unknown:
                hint = "--ignore-unknown sets its indicators to zero"
                faults.add((levels < 0) & ~empty, name, _not_seen, hint)
            rows.append(np.flatnonzero(levels >= 0))
            columns.append(offset + levels[levels >= 0])
            offset += len(positions)
        ones = (np.concatenate(rows), np.concatenate(columns))
        if recipe.width + len(recipe.levels) < _SPARSE_DENSITY * recipe.n_features:
            values = np.ones(len(ones[0]), recipe.dtype)
            indicators = sparse.csr_array((values, ones), shape=(count, offset))
            return sparse.hstack([sparse.csr_array(piece.X), indicators], format="csr")
        X = np.zeros((count, recipe.n_features), recipe.dtype)
        X[:, : recipe.width] = piece.X
        X[:, recipe.width :][ones] = 1
        return X


class _Faults:
    """The bad rows of a piece, and what is wrong with the first of them."""

    def __init__(self, piece: Piece) -> None:
        self._locate = piece.locate
        self.rows = np.zeros(piece.X.shape[0], bool)
        self.first: tuple[int, str, Callable[[str | None], str], str] | None = None
        if piece.broken:
            self.rows[list(piece.broken)] = True
            reason = piece.broken[min(piece.broken)]
            self.first = (min(piece.broken), "", lambda _: reason, "")

    def add(
        self, rows: np.ndarray, column: str, problem: Callable[[str | None], str], hint: str = ""
    ) -> None:
        if rows.any():
            self.rows |= rows
            if self.first is None or rows.argmax() < self.first[0]:
                self.first = (int(rows.argmax()), column, problem, hint)

    def describe(self, with_remedy: bool = False) -> str:
        assert self.first is not None
        row, column, problem, hint = self.first
        place, cell = self._locate(row, column)
        fault = f"{place}{f', column {column!r}' if column else ''}: {problem(cell)}"
        if not with_remedy:
            return fault
        if cell and re.fullmatch(r"[-+]?\d+([.,'\s]\d+)+", cell) and problem is _not_a_number:
            return f"{fault}. Set the decimal mark with --decimal, and use no thousands separators"
        return f"{fault}. {'; '.join(filter(None, [hint, _DROP]))}"


def _not_a_number(cell: str | None) -> str:
    if cell is None:
        return "the value is missing, infinite or out of range"
    return f"{cell[:60]!r} is not a finite number" if cell else "the cell is empty"


def _not_seen(cell: str | None) -> str:
    return f"{repr(cell[:60]) if cell else 'the value'} was not seen in training"
