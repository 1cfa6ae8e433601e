"""A function of each chunk, as a Dask array that is computed only when the user asks."""

from collections.abc import Callable
from typing import Any

import dask
import numpy as np


def map_lazily(
    dataset: Any, fn: Callable[[Any], np.ndarray], trailing: tuple[int, ...], dtype: Any
) -> Any:
    """Stack `fn(rows)`, which has one entry of the shape `trailing` for each row."""
    import dask.array as da

    # As a key of its own, the model is in the graph once and not once a chunk.
    shared = dask.delayed([fn], traverse=False)
    meta = np.empty((0, *trailing), dtype)
    blocks = []
    for part in dataset._parts:
        block = dask.delayed(dtrace_predict)(shared, part.detached().assemble, *part.inputs)
        blocks.append(da.from_delayed(block, (part.count, *trailing), meta=meta))
    return da.concatenate(blocks)


def dtrace_predict(shared: list[Any], assemble: Callable[..., Any], *inputs: Any) -> np.ndarray:
    """Named for the dashboard."""
    return shared[0](assemble(*inputs))
