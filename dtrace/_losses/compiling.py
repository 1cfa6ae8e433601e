"""Numba, which is optional: every compiled loop has a twin in NumPy."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

logger = logging.getLogger(__name__)
# These let sums be vectorised. The rest of fastmath could turn a NaN into a number.
REORDER = {"reassoc", "contract"}


def compiled(loop: Callable[..., Any]) -> Any:
    """Compile for each set of types at its first use, and keep the result on disk."""
    import numba

    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": REORDER}
    with suppress(RuntimeError, OSError):  # There may be nowhere to write the cache.
        return numba.njit(cache=True, **options)(loop)
    return numba.njit(**options)(loop)


@cache
def load_loops(module: str = "dtrace._losses.loops") -> Any:
    """A module of compiled loops, or None if this process cannot compile them."""
    if find_spec("numba") is None or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    try:
        import_module("dtrace._losses.loops").try_out()
        return import_module(module)
    except Exception as error:  # Numba may have come with another package, in any version.
        logger.warning("numba cannot compile dtrace's loops, so NumPy does their work: %s", error)
        return None
