"""Write one member of a store (X, y, the weights and so on), a block of rows at a time."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.storage.location import Location
from dtrace._data.store.chunks import TEXT, ChunkedArray, write_chunk, write_metadata
from dtrace._data.store.manifest import ROOT, Manifest, describe_array, group_document

# A row chunk's values start and end inside chunks of `data`, so it reads one more than its share.
_VALUE_CHUNKS_PER_ROW_CHUNK = 4
_FEWEST_VALUES_PER_CHUNK = 1 << 14


class DenseWriter:
    """Collects rows into chunks. Holds less than one chunk between calls."""

    def __init__(self, location: Location, key: str, chunk_rows: int) -> None:
        self._location = location
        self._key = key
        self._chunk_rows = chunk_rows
        self._waiting: list[np.ndarray] = []
        self._row_shape: tuple[int, ...] = ()
        self._dtypes: set[np.dtype] = set()
        self._written: list[tuple[np.dtype, str]] = []
        self.n_rows = 0

    def append(self, block: Any) -> None:
        block = _storable(block.toarray() if sparse.issparse(block) else block)
        self._row_shape = block.shape[1:]
        self._dtypes.add(block.dtype)
        while len(block):
            room = self._chunk_rows - self.n_rows % self._chunk_rows
            head, block = block[:room], block[room:]
            self.n_rows += len(head)
            # What outlives this call is copied: the caller may fill the same array again.
            self._waiting.append(head if len(head) == room else head.copy())
            if len(head) == room:
                self._flush()

    def finish(self) -> Manifest:
        """Bring all chunks to the one type that holds them all."""
        if not self._written:  # A lone chunk need not be padded to a size that was never reached.
            self._chunk_rows = max(1, self.n_rows)
        self._flush()
        dtype = np.result_type(*self._dtypes)
        checksums = "".join(self._convert(index, dtype) for index in range(len(self._written)))
        array = self._array(dtype, checksums)
        write_metadata(array)
        return describe_array(array)

    def _flush(self) -> None:
        if self._waiting:
            block = self._waiting[0] if len(self._waiting) == 1 else np.concatenate(self._waiting)
            self._waiting = []
            self._written.append((block.dtype, self._write(len(self._written), block)))

    def _convert(self, index: int, dtype: np.dtype) -> str:
        written_as, checksum = self._written[index]
        if written_as == dtype:
            return checksum
        start = index * self._chunk_rows
        block = self._array(written_as, checksum, index).read_chunk(index)[: self.n_rows - start]
        return self._write(index, block.astype(dtype))

    def _write(self, index: int, block: np.ndarray) -> str:
        return write_chunk(self._location, self._key, index, block, self._chunk_rows)

    def _array(self, dtype: np.dtype, checksums: str, first: int = 0) -> ChunkedArray:
        shape = (self.n_rows, *self._row_shape)
        return ChunkedArray(
            self._location, self._key, dtype, shape, self._chunk_rows, checksums, first
        )


class SparseWriter:
    """Writes one CSR matrix, laid out as AnnData does. It is as wide as its widest block."""

    def __init__(self, location: Location, key: str, chunk_rows: int, per_row: float) -> None:
        values = math.ceil(per_row * chunk_rows / _VALUE_CHUNKS_PER_ROW_CHUNK)
        values = max(values, min(_FEWEST_VALUES_PER_CHUNK, 4 * chunk_rows))
        self._location = location
        self._key = key
        self._chunk_rows = chunk_rows
        self._data = DenseWriter(location, f"{key}/data", values)
        self._indices = DenseWriter(location, f"{key}/indices", values)
        self._indptr = DenseWriter(location, f"{key}/indptr", chunk_rows)
        self._offsets: list[int] = []
        self._width = 0

    def append(self, block: Any) -> None:
        if not sparse.issparse(block):  # SciPy has no sparse float16.
            block = sparse.csr_array(block.astype("f4") if block.dtype == np.float16 else block)
        starts = block.indptr[:-1].astype(np.int64) + self._data.n_rows
        self._offsets += starts[
            -self._indptr.n_rows % self._chunk_rows :: self._chunk_rows
        ].tolist()
        self._width = max(self._width, block.shape[1])
        self._indptr.append(starts)
        self._data.append(block.data[: block.nnz])
        self._indices.append(block.indices[: block.nnz].astype(np.int32, copy=False))

    def finish(self) -> Manifest:
        shape = [self._indptr.n_rows, self._width]
        self._indptr.append(np.array([self._data.n_rows], np.int64))
        attributes = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": shape}
        self._location.write(f"{self._key}/{ROOT}", group_document(attributes))
        return {
            "shape": shape,
            "chunk_rows": self._chunk_rows,
            "offsets": [*self._offsets, self._data.n_rows],
            "data": self._data.finish(),
            "indices": self._indices.finish(),
            "indptr": self._indptr.finish(),
        }


def _storable(block: np.ndarray) -> np.ndarray:
    """Return a block in a type that reads the same on every machine."""
    if block.dtype.kind == "U":
        return block.astype(TEXT)
    if block.dtype == TEXT:  # The codec takes no subclass of str, such as NumPy's.
        return np.array([str.__str__(text) for text in block.flat], TEXT).reshape(block.shape)
    if block.dtype == np.longdouble:
        return block.astype(np.float64)
    return block.astype(block.dtype.newbyteorder("<"), copy=False)
