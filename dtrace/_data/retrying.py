"""Trying again when storage falters."""

import errno
import logging
import random
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import dask

T = TypeVar("T")

logger = logging.getLogger(__name__)

# With the delays below, about half a minute, which outlasts an object store's usual throttling.
DEFAULT_RETRIES = 7
_FIRST_DELAY = 0.25
_LONGEST_DELAY = 30.0
# Waiting makes no room on a disk, and shortens no name.
_LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG, errno.EEXIST}
_GAVE_UP = "Tried again, in vain, as often as Dask's setting dtrace.read-retries allows."

# Its own generator, so as not to disturb a seeded `random`.
_jitter = random.SystemRandom()
_retries: ContextVar[int | None] = ContextVar("retries", default=None)


def configured_retries() -> int:
    return int(dask.config.get("dtrace.read-retries", DEFAULT_RETRIES))


def with_retries(action: Callable[[], T], retries: int | None = None) -> T:
    """Call `action`, waiting twice as long after each OSError.

    Calls may nest. An inner one inherits `retries`, and when it gives up the outer ones do too.
    """
    if retries is None and (retries := _retries.get()) is None:
        retries = configured_retries()
    token = _retries.set(retries)
    failures = 0
    try:
        while True:
            try:
                return action()
            except OSError as error:
                # A store that is absent raises an error that is a ValueError too.
                if isinstance(error, ValueError) or error.errno in _LASTING or was_retried(error):
                    raise
                if failures >= retries:
                    error.add_note(_GAVE_UP)
                    raise
                # Jitter keeps the workers of a throttled store from coming back all at once.
                delay = min(_FIRST_DELAY * 2**failures, _LONGEST_DELAY) * _jitter.uniform(
                    0.75, 1.25
                )
                logger.warning("%s; trying again in %.1f s", error, delay)
                time.sleep(delay)
                failures += 1
    finally:
        _retries.reset(token)


def was_retried(error: BaseException) -> bool:
    return _GAVE_UP in getattr(error, "__notes__", ())
