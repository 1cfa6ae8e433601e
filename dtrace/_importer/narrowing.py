"""Features go into a store in a narrower type than the one that they are read in."""

from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer.recipe import Recipe

#: The types that a store keeps in their own width.
NARROW_TYPES = ("float16", "int8", "uint8")


def narrowed(X: Any, recipe: Recipe, *, may_round: bool) -> Any:
    """X as the recipe's `narrow_type`, if it is dense, and either may be rounded or need not be."""
    if recipe.narrow_type is None or sparse.issparse(X):
        return X
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = X.astype(recipe.narrow_type)
    if not may_round:
        return narrow if np.array_equal(narrow, X) else X
    if len(large := np.argwhere(np.isinf(narrow))):
        row, column = large[0]
        raise ValueError(
            f"column {recipe.input_name(column)!r} has {X[row, column]:g}, which is too large for "
            f"{recipe.narrow_type}: use --dtype float32"
        )
    return narrow
