"""Trying again when storage falters."""

import asyncio
import errno
import logging
import random
import re
import time
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from http import HTTPStatus
from itertools import count
from typing import TypeVar

import dask

from dtrace._redaction import redact

T = TypeVar("T")

logger = logging.getLogger(__name__)

# With the delays below, about half a minute, which outlasts an object store's usual throttling.
DEFAULT_RETRIES = 7
_FIRST_DELAY = 0.25
_LONGEST_DELAY = 30.0
# Waiting makes no room on a disk, and shortens no name.
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG}
_LASTING = (
    ValueError,
    PermissionError,
    FileExistsError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
)
# What aiohttp and botocore raise for a broken connection. Neither need be installed.
_BROKEN_CONNECTION = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
}
# aiohttp's errors cannot be pickled, so a Dask worker sends their text instead.
_UNPICKLABLE = re.compile(r"ClientResponseError\(.*?, status=(\d+)")
_GAVE_UP = "Tried again, in vain, as often as Dask's setting dtrace.read-retries allows."

# Its own generator, so as not to disturb a seeded `random`.
_jitter = random.SystemRandom()
_retries: ContextVar[int | None] = ContextVar("retries", default=None)


def configured_retries() -> int:
    return int(dask.config.get("dtrace.read-retries", DEFAULT_RETRIES))


def with_retries(action: Callable[[], T], retries: int | None = None) -> T:
    """Call `action`, waiting twice as long after each error that may pass.

    Calls may nest. An inner one inherits `retries`, and when it gives up the outer ones do too.
    """
    token = _retries.set(_retries.get() if retries is None else retries)
    failures = count()
    try:
        while True:
            try:
                return action()
            except Exception as error:
                if (delay := _delay(error, next(failures))) is None:
                    raise
            time.sleep(delay)
    finally:
        _retries.reset(token)


async def awaited_with_retries(action: Callable[[], Awaitable[T]]) -> T:
    """`with_retries`, for an event loop."""
    failures = count()
    while True:
        try:
            return await action()
        except Exception as error:
            if (delay := _delay(error, next(failures))) is None:
                raise
        await asyncio.sleep(delay)


def may_pass(error: BaseException) -> bool:
    """Whether an error says that storage is in trouble, and not that the request is wrong."""
    if (status := http_status(error)) is not None:
        return status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    if type(error) is FileNotFoundError and error.__cause__ is not None:
        return may_pass(error.__cause__)  # fsspec reports any failure over HTTP like this.
    if isinstance(error, OSError):
        return not isinstance(error, _LASTING) and error.errno not in _LASTING_CODES
    return any(kind.__name__ in _BROKEN_CONNECTION for kind in type(error).__mro__)


def http_status(error: BaseException) -> int | None:
    """The status behind an error of aiohttp, gcsfs or Azure's client, if there is one."""
    if type(error) is Exception and (found := _UNPICKLABLE.match(str(error))):
        return int(found[1])
    codes = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((code for code in codes if isinstance(code, int) and 400 <= code < 600), None)


def was_retried(error: BaseException) -> bool:
    return _GAVE_UP in getattr(error, "__notes__", ())


def in_place_of(original: BaseException, error: OSError) -> OSError:
    """`error`, which will not be tried again if the original already was."""
    if was_retried(original):
        error.add_note(_GAVE_UP)
    return error


def _delay(error: Exception, earlier_failures: int) -> float | None:
    """The seconds to wait before another try, or None if there is to be none."""
    if was_retried(error) or not may_pass(error):
        return None
    if earlier_failures >= (configured_retries() if (limit := _retries.get()) is None else limit):
        error.add_note(_GAVE_UP)
        return None
    # Jitter keeps the workers of a throttled store from coming back all at once.
    delay = min(_FIRST_DELAY * 2**earlier_failures, _LONGEST_DELAY) * _jitter.uniform(0.75, 1.25)
    # The error's own text may hold credentials.
    reason = http_status(error) or redact(getattr(error, "strerror", None) or type(error).__name__)
    logger.warning("Storage failed (%s); trying again in %.1f s", reason, delay)
    return delay
