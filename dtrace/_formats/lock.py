"""One fit at a time on a checkpoint, with nothing to clear by hand after a fit is killed."""

import errno
import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import locket

from dtrace._data.storage.location import Location

logger = logging.getLogger(__name__)

FILES = _LOCK, LEASE = "dtrace.lock", "dtrace.lease"
# Two requests this often cost little, and a restart after a kill waits only `_LEASE_BEATS` of them.
_BEAT_SECONDS = 4.0
_LEASE_BEATS = 4
# What a file system answers if it has no locks, as some mounts of Lustre, NFS and FUSE have none.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


class Lock:
    """The system's lock on a local file, which ends with its process, or else a lease.

    A lease is a file that its holder keeps rewriting. Another fit watches it, and takes over if it
    stays the same, so no two clocks need agree.
    """

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._system_lock: Any = None
        self._holder = {"host": socket.gethostname(), "pid": os.getpid(), "fit": uuid.uuid4().hex}
        self._usurper: dict[str, Any] | None = None
        self._is_released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="dtrace-lease", daemon=True)
        if not (folder.is_local and self._lock_locally()):
            self._await_expiry()
            self._write(beat=0)
            self._renewer.start()

    def check(self) -> None:
        """Raise if another fit has the lease: both began at once, or this one was frozen."""
        if self._usurper is not None:
            raise self._in_use(self._usurper)

    def release(self) -> None:
        self._is_released.set()
        if self._system_lock is not None:
            self._system_lock.release()  # The file stays: another fit may have opened it already.
        elif self._renewer.ident is not None:
            self._renewer.join()
            with suppress(OSError, ValueError):  # It will expire.
                if self._is_own(self._read()):
                    self._folder.remove(LEASE)

    def _lock_locally(self) -> bool:
        """Return False if the file system has no locks."""
        folder = Path(self._folder.url)
        with self._folder.guard("write"):
            folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):  # A finished fit can be read from where none can write.
            return True
        lock = locket.lock_file(str(folder / _LOCK), timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise self._in_use({}) from None
        except OSError as error:
            if error.errno in _NO_LOCKS:
                return False
            raise
        self._system_lock = lock
        return True

    def _await_expiry(self) -> None:
        if (seen := self._read()) is None:
            return
        patience = _LEASE_BEATS * _BEAT_SECONDS
        logger.warning("Waiting up to %g s to see if another fit uses %s", patience, self._folder)
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 4)
            if (now := self._read()) is None:
                return
            if now != seen:
                raise self._in_use(now)

    def _renew(self) -> None:
        beat = 0
        while self._usurper is None and not self._is_released.wait(_BEAT_SECONDS):
            with suppress(OSError, ValueError):  # The fit's own next write will say so.
                if (found := self._read()) and not self._is_own(found):
                    self._usurper = found
                else:
                    self._write(beat := beat + 1)

    def _is_own(self, lease: dict[str, Any] | None) -> bool:
        return lease is not None and lease.get("fit") == self._holder["fit"]

    def _read(self) -> dict[str, Any] | None:
        if (content := self._folder.read(LEASE)) is None:
            return None
        try:
            return dict(json.loads(content.tobytes()))
        except (ValueError, TypeError):  # Half written.
            return {}

    def _write(self, beat: int) -> None:
        self._folder.write(LEASE, json.dumps(self._holder | {"beat": beat}).encode())

    def _in_use(self, lease: dict[str, Any]) -> RuntimeError:
        who = f" (process {lease.get('pid')} on {lease['host']})" if "host" in lease else ""
        return RuntimeError(
            f"checkpoint {self._folder} is in use by another fit{who}. Wait for that to end, or "
            "give each fit a folder of its own"
        )
