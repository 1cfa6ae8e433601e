"""Read a dtrace store."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtrace._data.columns import Column, Piece
from dtrace._data.containers.memory import check_csr
from dtrace._data.dataset import Dataset
from dtrace._data.inputs import build_dataset
from dtrace._data.splitting import regular_edges
from dtrace._data.storage.location import Location
from dtrace._data.store.chunks import TEXT, ChunkedArray
from dtrace._data.store.manifest import (
    MEMBERS,
    Manifest,
    StoreWitness,
    checked_contents,
    described_array,
    digest,
    kept_keys,
)
from dtrace._data.validation import compact_text, csr_view


def open_store(location: Location, manifest: Manifest) -> Dataset:
    contents = checked_contents(manifest, location)
    witness = StoreWitness(location, manifest["digest"])
    columns: dict[str, Column] = {}
    for name in MEMBERS:
        if entry := contents["members"].get(name):
            column = (_SparseColumn if "offsets" in entry else _DenseColumn)(location, name, entry)
            column.witnesses = (witness,)
            columns[name] = column
    name_columns(columns, contents)
    columns["X"].annotations = _KeptColumns(location, contents)
    return build_dataset(columns, str(location), attributes=contents["attributes"])


def name_columns(columns: dict[str, Column], contents: Manifest) -> None:
    for name, key in (("X", "feature_names"), ("y", "target_names"), ("offset", "offset_names")):
        if contents.get(key) is not None:
            columns[name].names = np.array(contents[key], dtype=object)


@dataclass(frozen=True, eq=False)
class _KeptColumns:
    location: Location
    contents: Manifest

    def find(self, name: str) -> Column | None:
        key = kept_keys(self.contents["attributes"]).get(name)
        return _DenseColumn(self.location, key, self.contents["members"][key]) if key else None

    def names(self) -> list[str]:
        return list(kept_keys(self.contents["attributes"]))


class _StoreColumn(Column):
    kind = "stored"
    is_validated = True

    def __init__(self, entry: Manifest) -> None:
        self.shape = tuple(entry["shape"])
        self.edges = regular_edges(self.shape[0], entry["chunk_rows"])
        self._digest = digest(entry)

    def fingerprint(self) -> str:
        return self._digest


@dataclass(frozen=True)
class _DensePiece(Piece):
    array: ChunkedArray
    start: int
    stop: int

    def read(self, *computed: Any) -> Any:
        values = self.array.read(self.start, self.stop)
        return compact_text(values) if values.dtype == TEXT else values


class _DenseColumn(_StoreColumn):
    def __init__(self, location: Location, name: str, entry: Manifest) -> None:
        super().__init__(entry)
        self._array = described_array(location, name, entry)
        self.dtype = self._array.dtype

    def piece(self, start: int, stop: int) -> Piece:
        return _DensePiece(self._array.covering(start, stop), start, stop)


@dataclass(frozen=True)
class _SparsePiece(Piece):
    data: ChunkedArray
    indices: ChunkedArray
    indptr: ChunkedArray
    width: int
    start: int
    stop: int
    #: indptr[stop] where the manifest has it, which saves reading the next chunk of indptr.
    end: int | None

    def read(self, *computed: Any) -> Any:
        if self.end is None:
            indptr = self.indptr.read(self.start, self.stop + 1)
        else:
            indptr = np.append(self.indptr.read(self.start, self.stop), self.end)
        first, last = int(indptr[0]), int(indptr[-1])
        indices, indptr = self.indices.read(first, last), indptr - first
        check_csr(indices, indptr, self.width, f"The matrix in {self.data.location}")
        matrix = csr_view(self.data.read(first, last), indices, indptr, self.width)
        matrix.has_canonical_format = True
        return matrix


class _SparseColumn(_StoreColumn):
    is_sparse = True

    def __init__(self, location: Location, name: str, entry: Manifest) -> None:
        super().__init__(entry)
        self._data, self._indices, self._indptr = (
            described_array(location, f"{name}/{key}", entry[key])
            for key in ("data", "indices", "indptr")
        )
        self._offsets = np.array(entry["offsets"])
        self._chunk_rows = entry["chunk_rows"]
        self.dtype = self._data.dtype

    def piece(self, start: int, stop: int) -> Piece:
        first, last = self._enclosing_offsets(start, stop)
        ends_at_edge = stop % self._chunk_rows == 0 or stop == self.shape[0]
        return _SparsePiece(
            self._data.covering(first, last),
            self._indices.covering(first, last),
            self._indptr.covering(start, stop + 1),
            self.shape[1],
            start,
            stop,
            last if ends_at_edge else None,
        )

    def count_values(self, start: int, stop: int) -> int:
        first, last = self._enclosing_offsets(start, stop)
        enclosing_stop = min(stop + -stop % self._chunk_rows, self.shape[0])
        enclosing_rows = enclosing_stop - (start - start % self._chunk_rows)
        return (last - first) * (stop - start) // enclosing_rows

    def _enclosing_offsets(self, start: int, stop: int) -> tuple[int, int]:
        """Return where the values begin and end of the whole chunks that hold these rows."""
        first, last = start // self._chunk_rows, -(-stop // self._chunk_rows)
        return int(self._offsets[first]), int(self._offsets[last])
