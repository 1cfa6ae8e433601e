"""A remote file that is read here and there, as HDF5 reads, in few requests and few bytes."""

import io
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from dtrace._data.errors import StoreError
from dtrace._data.storage.location import Location

Range = tuple[int, int]

# HDF5 reads its own records a few hundred bytes at a time, and again at each open. They lie in
# clusters of about this size, so small reads go through a cache of such blocks.
_BLOCK_BYTES = 32 << 10
# Beyond this, a request's delay is small beside its transfer. A smaller file is one block.
_LARGE_BYTES = 4 << 20
_CACHE_BYTES = 4 * _LARGE_BYTES

_lock = threading.Lock()
#: By opening and start, with the least recently used first.
_blocks: dict[tuple[uuid.UUID, int], bytes] = {}


@dataclass(frozen=True)
class RemoteFile:
    """A file as it was when opened. Only handles from one opening share their cached blocks."""

    location: Location
    size: int
    opening: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def block_bytes(self) -> int:
        return _BLOCK_BYTES if self.size > _LARGE_BYTES else max(self.size, _BLOCK_BYTES)

    def fetch(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        with self.location.guard("read"):
            files, path = self.location._connect()
            content = files.cat_file(path, start=start, end=stop)
        if len(content) == stop - start:
            return content
        if len(content) == self.size:
            raise StoreError(f"The server of {self.location} sends only whole files: download it.")
        raise StoreError(f"{self.location} has changed since it was opened.")

    def cached_block(self, start: int) -> bytes | None:
        with _lock:
            if (block := _blocks.pop((self.opening, start), None)) is not None:
                _blocks[self.opening, start] = block
            return block

    def keep(self, start: int, content: bytes) -> None:
        with _lock:
            for at in range(0, len(content), self.block_bytes):
                _blocks[self.opening, start + at] = content[at : at + self.block_bytes]
            while sum(map(len, _blocks.values())) > _CACHE_BYTES:
                del _blocks[next(iter(_blocks))]


class RangeReader(io.RawIOBase):
    """A file whose reads never wait: they fail, and the caller tries again after `fetch_missed`.

    h5py holds one lock for all threads while it reads. To wait for the network then would stop the
    others, and for ever if fsspec's own thread needed the lock to collect an object of h5py's.
    """

    def __init__(self, file: RemoteFile) -> None:
        self._file = file
        self._position = 0
        self._held: list[tuple[int, bytes]] = []
        self._missed: Range | None = None
        self._streak: Range = (0, 0)
        self._noted: list[Range] | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, target = self._position, memoryview(buffer).cast("B")
        stop = max(start, min(start + len(target), self._file.size))
        if self._noted is not None:
            self._noted.append((start, stop))
            self._position = stop
        while self._position < stop:
            if (content := self._at_hand(self._position)) is None:
                self._missed = self._missed or (self._position, stop)
                raise BlockingIOError("not fetched yet")
            piece = content[: stop - self._position]
            target[self._position - start :][: len(piece)] = piece
            self._position += len(piece)
        return stop - start

    def fetch_missed(self) -> bool:
        """Fetch what a read has lacked, and return whether one has."""
        if self._missed is None:
            return False
        (start, stop), self._missed = self._missed, None
        block, (first, last) = self._file.block_bytes, self._streak
        start -= start % block
        # Text lies in a long streak of small records, so a streak is doubled at each request.
        first = first if start == last else start
        stop = max(stop + -stop % block, start + min(start - first, _LARGE_BYTES))
        content, self._streak = self._file.fetch(start, stop), (first, stop)
        if stop - start <= 2 * block:  # A record may lie across the end of a block.
            self._file.keep(start, content)
        self._held.append((start, content))
        return True

    def prefetch(self, ranges: list[Range]) -> None:
        """Fetch ranges that are about to be read, with one request for each run of neighbours."""
        runs: list[list[int]] = []
        block = self._file.block_bytes
        for start, stop in sorted(ranges):
            if runs and start - runs[-1][1] < block:
                runs[-1][1] = max(runs[-1][1], stop)
            else:
                runs.append([start, stop])
        for start, stop in runs:
            if stop - start > block and len(self._at_hand(start) or b"") < stop - start:
                self._held.append((start, self._file.fetch(start, stop)))

    @contextmanager
    def noting(self, ranges: list[Range]) -> Iterator[None]:
        """Add to `ranges` those that are asked for, and read nothing."""
        self._noted = ranges
        try:
            yield
        finally:
            self._noted = None

    def _at_hand(self, start: int) -> memoryview | None:
        """Return some bytes from `start` on, if they need no request."""
        for first, content in reversed(self._held):
            if first <= start < first + len(content):
                return memoryview(content)[start - first :]
        first = start - start % self._file.block_bytes
        if (block := self._file.cached_block(first)) is None:
            return None
        self._held.append((first, block))  # So that each try gets further, whatever is evicted.
        return memoryview(block)[start - first :]
