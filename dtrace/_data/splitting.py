"""Where to cut a data set into chunks."""

import math
import numbers

import numpy as np

#: Large enough that a request or a task costs little beside it, small enough to read ahead.
CHUNK_BYTES = 8 << 20
#: Below this, handing the data to several threads costs more than it saves.
SINGLE_CHUNK_BYTES = 1 << 20
_SMALL_STORE_CHUNKS = 8
# The first rows of sparse data may be far emptier than the rest, so their size is not trusted.
_MOST_SPARSE_ROWS = 1 << 16


def check_chunk_rows(chunk_rows: int | None) -> None:
    if chunk_rows is None:
        return
    if isinstance(chunk_rows, bool) or not isinstance(chunk_rows, numbers.Integral):
        raise TypeError(f"chunk_rows must be a positive integer or None, not {chunk_rows!r}.")
    if chunk_rows < 1:
        raise ValueError(f"chunk_rows must be a positive integer or None, not {chunk_rows!r}.")


def regular_edges(n_rows: int, chunk_rows: int) -> np.ndarray:
    """Return the first row of each chunk, then the row count."""
    return np.append(np.arange(0, n_rows, min(chunk_rows, max(n_rows, 1))), n_rows)


def even_edges(n_rows: int, nbytes: int) -> np.ndarray:
    """Cut rows into equal chunks, the same number for each local core and at least two."""
    count = 1
    if nbytes > SINGLE_CHUNK_BYTES:
        from dask.system import CPU_COUNT

        count = CPU_COUNT * max(2, math.ceil(nbytes / CHUNK_BYTES / CPU_COUNT))
    count = min(count, n_rows)
    return np.arange(count + 1) * n_rows // count


def store_chunk_rows(n_rows: int, nbytes: int, *, is_whole: bool, is_sparse: bool) -> int:
    """Choose a store's chunk size from its first rows, or from all of them if `is_whole`."""
    if is_whole:
        return math.ceil(n_rows / (_SMALL_STORE_CHUNKS if nbytes > SINGLE_CHUNK_BYTES else 1))
    rows = max(1, CHUNK_BYTES * n_rows // nbytes)
    return min(rows, _MOST_SPARSE_ROWS) if is_sparse else rows


def snap(edges: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Move each cut up to the source's next one, so that none of its chunks is read twice."""
    return np.unique(allowed[np.searchsorted(allowed, edges)])
