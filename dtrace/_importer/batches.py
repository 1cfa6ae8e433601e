"""From rows as they were read to rows to train on: bad cells, labels, one-hot columns and text."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer.faults import (
    DECIMAL_HINT,
    NOT_FILLED,
    BadCellError,
    Fault,
    absent_cells,
    earliest,
    not_a_number,
    not_seen,
    role_faults,
)
from dtrace._importer.labels import Labels
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Kind, Recipe
from dtrace._importer.tally import Tally

# Below this share of non-zeros, sparse rows are smaller and faster to train on.
_SPARSE_DENSITY = 0.1


@dataclass(frozen=True)
class Batch:
    """The rows of a piece that were kept. `rows` are their positions among those that were read."""

    X: Any
    y: Any
    weight: np.ndarray | None
    task: np.ndarray | None
    ids: np.ndarray | None
    rows: np.ndarray
    offset: np.ndarray | None
    kept_columns: dict[str, np.ndarray]


class KindError(ValueError):
    """A label that does not fit the kind which the earlier ones suggested."""

    def __init__(self, message: str, role: str, labels: Labels) -> None:
        super().__init__(message)
        self.role, self.labels = role, labels


class Encoder:
    def __init__(self, recipe: Recipe, options: Options, *, in_python: bool = False) -> None:
        self.recipe, self.options, self._in_python = recipe, options, in_python
        self._levels = {name: _Levels(levels) for name, levels in recipe.levels.items()}
        self._labels = {str(label): at for at, label in enumerate(recipe.labels or [])}
        self._text = {}
        for name, vocabulary in recipe.text.items():
            from dtrace._importer.vocabulary import TfIdf

            self._text[name] = TfIdf(vocabulary)

    def encode(self, piece: Piece) -> tuple[Batch, Tally]:
        recipe, count = self.recipe, piece.X.shape[0]
        tally = Tally(n_read=count, unknown_features=piece.unknown_features)
        faults = role_faults(piece, recipe)
        faults += self._mend_features(piece, tally)
        X = self._with_indicators(piece, faults, tally) if recipe.levels else piece.X
        if self._text:
            texts = (each.encode(piece.documents[name]) for name, each in self._text.items())
            X = sparse.hstack([sparse.csr_array(X), *chain(*texts)], "csr", recipe.dtype)
        is_bad = np.any([np.zeros(count, bool), *(fault.rows for fault in faults)], axis=0)
        if (first := earliest(faults)) and not self.options.drop_bad_rows:
            raise BadCellError(_with_remedy(first, can_drop=not (self._in_python or is_bad.all())))

        y, task, ids = piece.y if recipe.target else None, None, None
        if piece.sets is not None:
            y, unseen = piece.sets.indicators(self._labels)
            tally.unseen_labels.update(unseen)
        if name := recipe.label_roles.get("target"):
            y = _converted(piece, is_bad, "target", name, recipe.target_kind)
            if recipe.target_kind == "text":
                tally.labels.update(piece.labels[name].texts())
        if recipe.task:
            task = _converted(piece, is_bad, "task", recipe.task, recipe.task_kind)
        if recipe.id:
            ids = piece.labels[recipe.id].converted("text")[0]

        rows, arrays = np.flatnonzero(~is_bad), [X, y, piece.weight, task, piece.offset, ids]
        X, y, weight, task, offset, ids = (a if a is None or not first else a[rows] for a in arrays)
        kept = {name: piece.labels[name].converted("text")[0][rows] for name in recipe.kept_columns}
        tally.n_rows, tally.first_fault = len(rows), first
        return Batch(X, y, weight, task, ids, rows, offset, kept), tally

    def _mend_features(self, piece: Piece, tally: Tally) -> list[Fault]:
        """Fill the cells that hold no value, if asked to, and return the faults that remain."""
        recipe, X, fill = self.recipe, piece.X, self.recipe.fill
        cells, rows, columns = absent_cells(X)
        is_whole = ~np.isin(rows, list(piece.broken))
        cells, rows, columns = cells[is_whole], rows[is_whole], columns[is_whole]
        if not len(cells):
            return []
        counts = zip(*np.unique(columns, return_counts=True), strict=True)
        tally.absent.update({recipe.input_name(column): int(count) for column, count in counts})
        texts = {name: each for name, each in piece.texts.items() if name in tally.absent}
        tally.texts.update({name: each.count for name, each in texts.items()})
        is_absent = np.bincount(rows, minlength=X.shape[0]) > 0
        name = recipe.input_name(columns[0])
        if fill is None:
            hint = "Only a model that was trained with --fill fills such cells"
            return [Fault(is_absent, name, not_a_number, piece.locate, hint)]

        values = X.data if sparse.issparse(X) else X.reshape(-1)
        values[cells] = np.asarray(fill)[columns] if isinstance(fill, list) else fill
        faults = []
        for column, each in texts.items():
            if (has_digits := each.with_digits()).any():
                faults.append(Fault(has_digits, column, not_a_number, piece.locate, NOT_FILLED))
            tally.words.update(text for text in each.texts() if not any(map(str.isdigit, text)))
        kept_out = Counter({fault.column: int(fault.rows.sum()) for fault in faults})
        tally.filled = tally.absent - kept_out
        if name not in kept_out:
            tally.first_filled = Fault(is_absent, name, not_a_number, piece.locate)
        return faults

    def _with_indicators(self, piece: Piece, faults: list[Fault], tally: Tally) -> Any:
        recipe, count = self.recipe, piece.X.shape[0]
        rows, columns, offset = [], [], 0
        for name, known in self._levels.items():
            labels = piece.labels[name]
            levels = np.array([*known.positions(labels), -1])[labels.codes]
            empty = labels.codes < 0
            if empty.any() and recipe.fill is None:
                hint = "A model that was trained with --fill sets its indicators to zero"
                faults.append(Fault(empty, name, not_a_number, piece.locate, hint))
            elif empty.any():
                tally.filled[name] = int(empty.sum())
            if not self.options.ignore_unknown and (unknown := (levels < 0) & ~empty).any():
                flag = "In a command, --ignore-unknown" if self._in_python else "--ignore-unknown"
                hint = f"{flag} sets its indicators to zero"
                faults.append(Fault(unknown, name, not_seen, piece.locate, hint))
            rows.append(np.flatnonzero(levels >= 0))
            columns.append(offset + levels[levels >= 0])
            offset += len(recipe.levels[name])
        ones = (np.concatenate(rows), np.concatenate(columns))
        is_thin = recipe.width + len(recipe.levels) < _SPARSE_DENSITY * recipe.n_features
        if is_thin or recipe.text or sparse.issparse(piece.X):
            values = np.ones(len(ones[0]), recipe.dtype)
            indicators = sparse.csr_array((values, ones), shape=(count, offset))
            return sparse.hstack([sparse.csr_array(piece.X), indicators], format="csr")
        X = np.zeros((count, recipe.n_features), recipe.dtype)
        X[:, : recipe.width] = piece.X
        X[:, recipe.width :][ones] = 1
        return X


class _Levels:
    """The values of a one-hot column."""

    def __init__(self, levels: list[str]) -> None:
        self._exact = {level: position for position, level in enumerate(levels)}

    def positions(self, labels: Labels) -> list[int]:
        """-1 for a new value. One that has a type is matched by value: it has lost its spelling."""
        if labels.values.dtype.kind == "O":
            return [self._exact.get(text, -1) for text in labels.texts()]
        return [self._exact.get(t, self._by_value.get(_value(t), -1)) for t in labels.texts()]

    @cached_property
    def _by_value(self) -> dict[Any, int]:
        found: dict[Any, int] = {}
        for level, position in self._exact.items():
            found[_value(level)] = -1 if _value(level) in found else position
        return found


def _value(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _converted(piece: Piece, is_bad: np.ndarray, role: str, name: str, kind: Kind) -> np.ndarray:
    labels = piece.labels[name]
    values, misfits = labels.converted(kind)
    if (misfits := misfits & ~is_bad).any():
        row = int(misfits.argmax())
        raise KindError(
            f"{piece.locate(row, name)[0]}, column {name!r}: "
            f"{labels.texts()[labels.codes[row]]!r} was not seen in training, where every "
            f"{role} was of type {kind}",
            role,
            labels,
        )
    return values


def _with_remedy(fault: Fault, *, can_drop: bool) -> str:
    if fault.is_notation:
        return f"{fault}. {DECIMAL_HINT}"
    remedies = filter(None, [fault.hint, "--drop-bad-rows leaves such rows out" * can_drop])
    return ". ".join(filter(None, [str(fault), "; ".join(remedies)]))
