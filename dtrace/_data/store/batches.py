"""Rows that arrive a batch at a time, as from a loop over a network."""

from collections.abc import Iterable, Mapping
from typing import Any

from dtrace._data.columns import COMPANIONS

_ROLES = ("X", *COMPANIONS)


def are_batches(X: Any) -> bool:
    """Whether X is an iterator or a data loader, or a list of tuples that start with a matrix."""
    if isinstance(X, list):
        return bool(X and isinstance(X[0], tuple) and X[0] and getattr(X[0][0], "ndim", 0) == 2)
    is_container = any(hasattr(type(X), name) for name in ("__getitem__", "__dask_graph__"))
    return isinstance(X, Iterable) and not is_container and not isinstance(X, set | frozenset)


def arguments_of(batch: Any, number: int) -> dict[str, Any]:
    """A batch as the arguments of `DatasetWriter.append`."""
    if isinstance(batch, Mapping):
        if "X" not in batch or batch.keys() - set(_ROLES):
            raise ValueError(
                f"Batch {number} has the keys {list(batch)}, but needs 'X', and may have 'y', "
                "'sample_weight', 'task' and 'offset'."
            )
        return dict(batch)
    # PyTorch's loaders give lists. A list of rows is told by its first item, which is no matrix.
    is_listed = isinstance(batch, list) and batch and len(getattr(batch[0], "shape", ())) > 1
    if not (is_listed or isinstance(batch, tuple)):
        return {"X": batch}
    if not 1 <= len(batch) <= len(_ROLES):
        raise ValueError(f"Batch {number} has {len(batch)} items, not ({', '.join(_ROLES)}).")
    return dict(zip(_ROLES, batch, strict=False))
