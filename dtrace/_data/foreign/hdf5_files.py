"""Finding and opening HDF5 files, local or at a URL, whoever else has them open."""

import math
import os
import posixpath
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

from dtrace._data.errors import StoreError, StoreNotFoundError
from dtrace._data.retrying import was_retried
from dtrace._data.storage.location import Location
from dtrace._data.storage.ranges import RangeReader, RemoteFile

T = TypeVar("T")
Action = Callable[[Any, RangeReader | None], T]

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LEAST_USER_BLOCK = 512
# All the opens of a file in one process must agree on these, and the user's may have come first.
# Another process that has it open with leave to write holds a lock, which only False gets past.
_WAYS_TO_OPEN = [
    {"locking": locking, "swmr": swmr}
    for swmr in (False, True)
    for locking in (None, False, True, "best-effort")
]
# One request this often costs little beside a pass.
_TRUST_SECONDS = 1.0
#: When each remote file was last seen to be the one that was opened.
_confirmed: dict[UUID, float] = {}


@dataclass(frozen=True)
class Hdf5File:
    """A file, and a witness to it: its size and its time or ETag, for want of checksums.

    It holds nothing open: that could not be pickled, and opening costs little beside a read.
    """

    location: Location
    expected: str
    remote: RemoteFile | None

    @classmethod
    def at(cls, location: Location) -> "Hdf5File":
        info = _info(location)
        if location.is_local:
            return cls(location, _stamp(info), None)
        if info.get("size") is None:
            raise StoreError(f"The server of {location} does not give its size: download it.")
        remote = RemoteFile(location, info["size"])
        _confirmed[remote.opening] = time.monotonic()
        return cls(location, _stamp(info), remote)

    def observe(self) -> str:
        return _stamp(_info(self.location))

    def visit(self, action: Action[T], sources: Sequence["Hdf5File"] = ()) -> T:
        """Return `action` of h5py's file and, if that is remote, its reader. It may be repeated.

        `sources` are held open too, since HDF5 takes one that it cannot open for fill values.
        """
        h5py = require_h5py()
        with self.location.guard("read"):
            if self.remote is None:
                with self._naming_damage(), ExitStack() as stack:
                    paths = [each.location.url for each in (self, *sources)]
                    return action(_open_together(stack, paths), None)
            self._confirm(self.remote)
            reader = RangeReader(self.remote)
            while True:
                # h5py may disguise a read that failed, or swallow it and give a wrong answer.
                try:
                    with self._naming_damage(), h5py.File(reader, "r") as file:
                        result = action(file, reader)
                except Exception:
                    if not reader.fetch_missed():
                        raise
                else:
                    if not reader.fetch_missed():
                        return result

    def named(self, name: str, prefix_variable: str) -> "Hdf5File | None":
        """Return the file that this one refers to, looking where HDF5 does and in its order."""
        own = self.location
        tail = Path(name).name if Path(name).is_absolute() else name
        if self.remote:  # Never a local file, which a stranger's link could otherwise name.
            places = [Location(_beside(own.url, tail), own.options)]
        else:
            folder = str(Path(own.url).parent)
            prefixes = os.environ.get(prefix_variable, "").replace("${ORIGIN}", folder)
            folders = [*filter(None, prefixes.split(os.pathsep)), folder, "."]
            paths = [name] * (tail != name) + [Path(each, tail) for each in folders]
            places = list(map(Location.of, paths))
        for place in places:
            with suppress(StoreNotFoundError):
                return Hdf5File.at(place)
        return None

    def _confirm(self, remote: RemoteFile) -> None:
        """Cached records of the old file would make nonsense of a new one's bytes."""
        if time.monotonic() - _confirmed.get(remote.opening, -math.inf) >= _TRUST_SECONDS:
            if self.observe() != self.expected:
                raise StoreError(f"{self.location} has changed since it was opened.")
            _confirmed[remote.opening] = time.monotonic()

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, KeyError) as error:
            is_storage = getattr(error, "errno", None) is not None or was_retried(error)
            if is_storage or isinstance(error, StoreError):
                raise
            reason = self.location.scrub(error)
            raise StoreError(f"{self.location} is cut short or damaged: {reason}") from None


def is_hdf5_file(location: Location) -> bool:
    """Go by the content of a local file, and by the name of a URL, which saves a request."""
    if not location.is_local:
        return location.url.partition("?")[0].lower().endswith((".h5ad", ".h5", ".hdf5"))
    with location.guard("read"):
        if not Path(location.url).is_file():
            return False
        with Path(location.url).open("rb") as file:
            offset = 0
            while (found := file.read(len(_SIGNATURE))) and found != _SIGNATURE:
                offset = file.seek(max(2 * offset, _LEAST_USER_BLOCK))
            return bool(found)


@cache
def require_h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError("HDF5 needs h5py: pip install 'dtrace-learn[cells]'") from None
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 - Importing it registers its filters.
    return h5py


def _open_together(stack: ExitStack, paths: list[str]) -> Any:
    """Open files alike, as HDF5 opens those that one refers to, and return the first."""
    File, refusals = require_h5py().File, []
    for way in _WAYS_TO_OPEN:
        with ExitStack() as attempt:
            try:
                first = attempt.enter_context(File(paths[0], "r", **way))
                # If the user has it open, it keeps their mode, and HDF5 asks the same of the rest.
                for path in paths[1:]:
                    attempt.enter_context(File(path, first.mode, **way | {"swmr": first.swmr_mode}))
            except OSError as error:
                if not any(word in str(error) for word in ("lock ", "locking", "locks", "SWMR")):
                    raise
                refusals.append(error)
            else:
                stack.push(attempt.pop_all())
                return first
    raise StoreError(f"{paths[0]} is held open by something else: {refusals[0]}")


def _beside(url: str, name: str) -> str:
    """Follow a relative name, but never out of the host or the bucket."""
    scheme, _, rest = url.partition("?")[0].rpartition("://")
    host, _, folder = rest.rpartition("/")[0].partition("/")
    return f"{scheme}://{host}{posixpath.normpath(posixpath.join('/', folder, name))}"


def _info(location: Location) -> dict[str, Any]:
    with location.guard("read"):
        files, path = location._connect()
        files.invalidate_cache()
        try:
            return files.info(path)
        except FileNotFoundError:
            raise StoreNotFoundError(f"There is no HDF5 file at {location}.") from None


def _stamp(info: dict[str, Any]) -> str:
    return " ".join(str(info.get(key)) for key in ("size", "ETag", "etag", "mtime"))
