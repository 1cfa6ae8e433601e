"""How large a model the driver and the workers have room for."""

import dask
import numpy as np
from dask.utils import format_bytes, parse_bytes

from dtrace._engine import Engine, driver_memory

# A solver holds about this many d x K arrays on the driver, and a task this many on a worker.
DRIVER_COPIES, TASK_COPIES = 20, 8
# The driver also holds about this many vectors of the features' statistics, and its libraries.
FEATURE_VECTORS, LIBRARY_BYTES = 30, 2**29
# Beyond this, summing and shipping the gradient is slower than products with it.
FACTORED_BYTES = 2**29


def dense_bytes(engine: Engine, factored: bool, columns: float = np.inf) -> float:
    """The size up to which W and its gradient are held as arrays."""
    if (configured := dask.config.get("dtrace.dense-bytes", None)) is not None:
        return parse_bytes(configured)
    room = min(
        max(driver_memory() - LIBRARY_BYTES, driver_memory() / 4)
        / (DRIVER_COPIES + FEATURE_VECTORS / columns),
        engine.memory / TASK_COPIES,
    )
    return min(room, FACTORED_BYTES) if factored else room


def require_memory(needed: int, what: str) -> None:
    if needed > (total := driver_memory()):
        raise ValueError(
            f"{what} needs about {format_bytes(needed)} of memory, and this process may use "
            f"{format_bytes(total)}"
        )
