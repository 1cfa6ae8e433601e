"""Finding the cells that say they have no value, in whatever format."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.spellings import DOUBTFUL, MISSING


def spellings(recipe: Recipe, role: str) -> set[str]:
    """The texts that are no label of the target, of the task or of a kept column."""
    usual = MISSING | DOUBTFUL if role in recipe.numbered_roles else MISSING
    return {*(usual - set(recipe.kept_labels)), *recipe.missing}


def without_missing(piece: Piece, recipe: Recipe) -> Piece:
    """The piece with NaN, or no label, wherever a cell says that it has no value."""
    labels = dict(piece.labels)
    for role, name in recipe.label_roles.items():
        labels[name] = labels[name].without(spellings(recipe, role))
        if role in recipe.numbered_roles and role not in recipe.literal_roles:
            labels[name] = labels[name].as_whole_numbers()
    if not recipe.missing:
        return replace(piece, labels=labels)
    for name in recipe.levels:
        labels[name] = labels[name].without(recipe.missing)
    texts = {name: cells.without(recipe.missing) for name, cells in piece.texts.items()}
    codes = _as_numbers(recipe.missing)
    y = None if piece.y is None else _blanked(piece.y.astype(float), codes)
    offset = None if piece.offset is None else _blanked(piece.offset.copy(), codes)
    X = _blanked(piece.X.copy(), codes)
    return replace(piece, X=X, y=y, offset=offset, labels=labels, texts=texts)


def _blanked(matrix: Any, codes: np.ndarray) -> Any:
    values = matrix.data if sparse.issparse(matrix) else matrix
    with np.errstate(over="ignore"):
        values[np.isin(values, codes.astype(values.dtype))] = np.nan
    return matrix


def _as_numbers(texts: list[str]) -> np.ndarray:
    """Those that are numbers, such as -999."""
    numbers = []
    for text in texts:
        with suppress(ValueError):
            numbers.append(float(text))
    return np.array(numbers)
