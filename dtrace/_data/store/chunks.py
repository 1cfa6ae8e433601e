"""Zarr arrays cut along their rows alone, uncompressed, each chunk ending in its CRC-32C.

zarr writes the metadata and can read the result, but the chunks are handled here. zarr would
read a missing one as zeros and copy the others twice; this reads into the array that is trained
on, and compares the checksum with the one on record, which also shows a replaced chunk.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8

from dtrace._data.errors import StoreError
from dtrace._data.storage.location import Location

TEXT = np.dtype(object)
_CHECKSUM_BYTES = 4
_CHECKSUM_DIGITS = 8


@dataclass(frozen=True)
class ChunkedArray:
    """One array of a store. `checksums` has eight hex digits a chunk, from chunk `first` on."""

    location: Location
    key: str
    dtype: np.dtype
    shape: tuple[int, ...]
    chunk_rows: int
    checksums: str
    first: int = 0

    def covering(self, start: int, stop: int) -> "ChunkedArray":
        """Return a smaller handle, which can read these rows and need not know the others."""
        chunks = self._chunks(start, stop)
        return replace(self, checksums="".join(map(self._checksum, chunks)), first=chunks.start)

    def read(self, start: int, stop: int) -> np.ndarray:
        size = self.chunk_rows
        blocks = [
            self.read_chunk(index)[max(start - index * size, 0) : stop - index * size]
            for index in self._chunks(start, stop)
        ]
        if len(blocks) == 1:
            # A view of a few rows would keep the whole chunk in memory, uncounted.
            return blocks[0] if len(blocks[0]) > 0.9 * size else blocks[0].copy()
        return np.concatenate(blocks) if blocks else np.empty((0, *self.shape[1:]), self.dtype)

    def read_chunk(self, index: int) -> np.ndarray:
        """Return a whole chunk, with the padding that zarr requires of the last."""
        key = chunk_key(self.key, index, len(self.shape))
        content = self.location.read(key)
        if content is None:
            raise StoreError(f"Chunk {key} of {self.location} is missing.")
        payload, trailer = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        checksum = google_crc32c.value(payload)
        if not len(payload) or checksum != int.from_bytes(trailer.tobytes(), "little"):
            raise StoreError(f"Chunk {key} of {self.location} is corrupt: its checksum is wrong.")
        if f"{checksum:08x}" != self._checksum(index):
            raise StoreError(
                f"Chunk {key} of {self.location} has changed: it is not the one that the store "
                "listed when it was opened. The store was rewritten or edited."
            )
        values = VLenUTF8().decode(payload) if self.dtype == TEXT else payload.view(self.dtype)
        return values.reshape(self.chunk_rows, *self.shape[1:])

    def _chunks(self, start: int, stop: int) -> range:
        if stop <= start:
            return range(0)
        return range(start // self.chunk_rows, math.ceil(stop / self.chunk_rows))

    def _checksum(self, index: int) -> str:
        at = (index - self.first) * _CHECKSUM_DIGITS
        return self.checksums[at : at + _CHECKSUM_DIGITS]


def chunk_key(array: str, index: int, ndim: int) -> str:
    return f"{array}/c/{index}" + "/0" * (ndim - 1)


def write_chunk(location: Location, array: str, index: int, block: np.ndarray, rows: int) -> str:
    """Write a block, padded to `rows` rows, and return its checksum in hex."""
    if len(block) < rows:
        shape = (rows - len(block), *block.shape[1:])
        is_text = block.dtype == TEXT
        padding = np.full(shape, "", TEXT) if is_text else np.zeros(shape, block.dtype)
        block = np.concatenate([block, padding])
    values = np.ascontiguousarray(block).reshape(-1)
    if block.dtype == TEXT:
        values = np.frombuffer(VLenUTF8().encode(values), np.uint8)
    payload = values.view(np.uint8)
    checksum = google_crc32c.value(payload)
    trailer = checksum.to_bytes(_CHECKSUM_BYTES, "little")
    location.write(chunk_key(array, index, block.ndim), payload.data, trailer)
    return f"{checksum:08x}"


def write_metadata(array: ChunkedArray) -> None:
    """Write the document with which any zarr reader can read the array."""
    import zarr
    from zarr.codecs import Crc32cCodec

    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        # Labels given as bytes have a type that zarr supports but has not yet standardised.
        warnings.simplefilter("ignore", FutureWarning)
        zarr.create_array(
            zarr.storage.MemoryStore(files),
            shape=array.shape,
            chunks=(array.chunk_rows, *array.shape[1:]),
            dtype=str if array.dtype == TEXT else array.dtype,
            compressors=Crc32cCodec(),
            zarr_format=3,
        )
    array.location.write(f"{array.key}/zarr.json", files["zarr.json"].to_bytes())
