"""Columns over zarr and HDF5 arrays and groups, decoded as xarray and AnnData would.

anndata's own reader of rows, `sparse_dataset`, takes a missing chunk for zeros, passes on indices
that are out of range, and costs each worker that imports it over 100 MB. Its `read_elem` reads
whole columns, and takes a lost chunk of labels for the first category. The tests compare with them.
"""

import base64
import math
import struct
import warnings
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from dtrace._data.cells.members import listed
from dtrace._data.columns import Column, Piece, Witness
from dtrace._data.containers.memory import check_csr, memory_column
from dtrace._data.errors import DataError, StoreError
from dtrace._data.foreign.elements import child, encoding, member_names, named_keys
from dtrace._data.foreign.grids import grid_of
from dtrace._data.foreign.hdf5 import Hdf5Node
from dtrace._data.foreign.nodes import beside, guarded, is_array, is_in_memory, locate
from dtrace._data.limits import available_memory
from dtrace._data.store.manifest import digest
from dtrace._data.validation import compact_text, csr_view

# Past this, reading a tall chunk several times over is better than holding all its rows at once.
_LARGEST_UNSPLIT_BYTES = 256 << 20
# Turning a matrix from columns to rows takes two copies of it, and the fit needs room as well.
_SHARE_FOR_CSC = 1 / 4


class _Source(Protocol):
    @property
    def array(self) -> Any: ...

    @property
    def witnesses(self) -> tuple[Witness, ...]: ...

    def read(self, start: int, stop: int, axis: int = 0) -> np.ndarray: ...


class Decoder(Protocol):
    """Reads a range of rows. Small and picklable."""

    def __call__(self, start: int, stop: int) -> Any: ...


@dataclass(frozen=True)
class _Dense:
    """A plain array, or one packed by the CF conventions as xarray writes them."""

    source: _Source
    row_axis: int = 0
    #: Stored values that mean "missing".
    markers: tuple[Any, ...] = ()
    reinterpreted: np.dtype | None = None
    scale_and_offset: tuple[float, float] | None = None

    def __call__(self, start: int, stop: int) -> Any:
        values = self.source.read(start, stop, self.row_axis)
        values = values.T if self.row_axis else values
        if values.dtype.kind in "OT":
            values = values.astype(object)
            return compact_text(values) if set(map(type, values.flat)) == {str} else values
        is_missing = np.isin(values, self.markers) if self.markers else None
        if self.reinterpreted is not None:
            values = values.astype(self.reinterpreted)
        if self.scale_and_offset is not None:
            values = values.astype(np.float64) * self.scale_and_offset[0] + self.scale_and_offset[1]
        return values if is_missing is None else np.ma.masked_array(values, is_missing)


@dataclass(frozen=True)
class _Categorical:
    codes: _Source
    categories: Decoder
    count: int

    def __call__(self, start: int, stop: int) -> Any:
        codes = self.codes.read(start, stop)
        categories = self.categories(0, self.count)
        if codes.max() >= len(categories):
            raise StoreError(f"{self.codes} is corrupt: there is no category {codes.max()}.")
        if not len(categories):
            return np.full(len(codes), None)
        return np.ma.masked_array(categories[codes.clip(0)], codes < 0)


@dataclass(frozen=True)
class _Nullable:
    values: _Dense
    mask: _Source

    def __call__(self, start: int, stop: int) -> Any:
        return np.ma.masked_array(self.values(start, stop), self.mask.read(start, stop))


@dataclass(frozen=True)
class _Frame:
    columns: tuple[Decoder, ...]
    dtype: np.dtype

    def __call__(self, start: int, stop: int) -> Any:
        blocks = [column(start, stop).astype(self.dtype) for column in self.columns]
        is_masked = any(map(np.ma.is_masked, blocks))
        matrix = np.ma.column_stack(blocks)
        return matrix if is_masked else matrix.data


@dataclass(frozen=True)
class _Sparse:
    data: _Source
    indices: _Source
    indptr: _Source
    width: int

    def __call__(self, start: int, stop: int) -> Any:
        indptr = self.indptr.read(start, stop + 1).astype(np.int64)
        first, last = int(indptr[0]), int(indptr[-1])
        if not 0 <= first <= last <= min(self.data.array.shape[0], self.indices.array.shape[0]):
            raise StoreError(f"{self.indptr} is corrupt: it points outside the stored values.")
        indices, indptr = self.indices.read(first, last), indptr - first
        try:
            check_csr(indices, indptr, self.width, f"The matrix of {self.indices}")
        except DataError as error:
            raise StoreError(str(error)) from None
        if self.width <= np.iinfo(np.int32).max:
            # A large atlas has 64-bit indices, which would take half as much cache again.
            indices = indices.astype(np.int32, copy=False)
        return csr_view(self.data.read(first, last), indices, indptr, self.width)


@dataclass(frozen=True)
class _EncodedPiece(Piece):
    decode: Decoder
    start: int
    stop: int

    def read(self, *computed: Any) -> Any:
        return self.decode(self.start, self.stop)


class EncodedColumn(Column):
    """An array, or a group that encodes one. `row_axis` is 1 if it is stored transposed."""

    kind = "stored"

    def __init__(self, node: Any, *, fills_missing: bool = False, row_axis: int = 0) -> None:
        self._fills_missing = fills_missing
        self._row_axis = row_axis
        self._sources: list[_Source] = []
        self._stored_values: int | None = None
        self.decode = self._decoder(node)
        self.is_in_memory = is_in_memory(node)
        if not self.is_in_memory:
            self.witnesses = tuple(each for source in self._sources for each in source.witnesses)

    def piece(self, start: int, stop: int) -> Piece:
        return _EncodedPiece(self.decode, start, stop)

    def count_values(self, start: int, stop: int) -> int:
        if self._stored_values is None:
            return super().count_values(start, stop)
        return self._stored_values * (stop - start) // self.shape[0]

    def fingerprint(self) -> str:
        # Two arrays of one store may agree in their metadata and their files' sizes and times.
        paths = [source.array.path for source in self._sources]
        return digest([self._row_axis, paths, *(each.expected for each in self.witnesses)])

    def _guarded(self, array: Any, *, fills_missing: bool = False) -> _Source:
        encoding(array)
        self._sources.append(guarded(array, fills_missing or self._fills_missing))
        return self._sources[-1]

    def _dense(self, array: Any) -> _Dense:
        axis, attributes = self._row_axis, array.attrs
        self.shape = array.shape[::-1] if axis else array.shape
        self.dtype = array.dtype
        if grid := grid_of(array):
            edges = np.minimum(grid[axis], self.shape[0])
            row_bytes = math.prod(self.shape[1:]) * array.dtype.itemsize
            if int(np.diff(edges).max(initial=0)) * row_bytes <= _LARGEST_UNSPLIT_BYTES:
                self.edges = edges
        if array.dtype.kind not in "iuf":
            return _Dense(self._guarded(array), axis)
        reinterpreted = scale_and_offset = None
        if attributes.get("dtype") == "bool":
            self.dtype = reinterpreted = np.dtype(bool)
        elif attributes.get("_Unsigned") in ("true", "false") and array.dtype.kind in "iu":
            sign = "u" if attributes["_Unsigned"] == "true" else "i"
            self.dtype = reinterpreted = np.dtype(f"{sign}{array.dtype.itemsize}")
        if "scale_factor" in attributes or "add_offset" in attributes:
            self.dtype = np.dtype(np.float64)
            scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
            scale_and_offset = np.asarray(scale).item(), np.asarray(offset).item()
        return _Dense(self._guarded(array), axis, _markers(array), reinterpreted, scale_and_offset)

    def _decoder(self, node: Any) -> Decoder:
        if not is_array(node):
            return self._encoded(node)
        # Before version 0.8, AnnData's codes in a zarr store gave the path to their labels.
        labels = str(node.attrs.get("categories"))
        if labels.startswith("__categories/") and not isinstance(node, Hdf5Node):
            return self._categorical(node, beside(node, labels))
        return self._dense(node)

    def _categorical(self, codes: Any, categories: Any) -> _Categorical:
        decoder = self._decoder(categories)
        count, self.shape, self.edges = self.shape[0], codes.shape, None
        return _Categorical(self._guarded(codes), decoder, count)

    def _frame(self, frame: Any) -> _Frame:
        keys, decoders, dtypes, shapes = named_keys(frame), [], [], set()
        for key in keys.values():
            decoders.append(self._decoder(child(frame, key)))
            dtypes.append(self.dtype)
            shapes.add(self.shape)
        if len(shapes) != 1 or len(self.shape) != 1:
            raise StoreError(f"{locate(frame)} is a data frame with no columns of one length.")
        is_numeric = all(dtype.kind in "biuf" for dtype in dtypes)
        self.dtype = np.result_type(*dtypes) if is_numeric else np.dtype(object)
        self.shape, self.names = (self.shape[0], len(keys)), np.array(list(keys), object)
        return _Frame(tuple(decoders), self.dtype)

    def _encoded(self, group: Any) -> Decoder:
        kind = encoding(group)
        if kind == "dataframe":
            return self._frame(group)
        if kind == "csr_matrix":
            data, indices, indptr = (
                self._guarded(child(group, key)) for key in ("data", "indices", "indptr")
            )
            self.shape, self.dtype = tuple(group.attrs["shape"]), data.array.dtype
            self.is_sparse, self._stored_values = True, data.array.shape[0]
            if indptr.array.shape != (self.shape[0] + 1,):
                raise StoreError(f"{indptr} is corrupt: it does not fit the shape {self.shape}.")
            return _Sparse(data, indices, indptr, self.shape[1])
        if kind == "categorical":
            return self._categorical(child(group, "codes"), child(group, "categories"))
        if kind.startswith("nullable-"):
            # With nothing missing a mask is all False, so zarr writes none of its chunks.
            mask = self._guarded(child(group, "mask"), fills_missing=True)
            return _Nullable(self._dense(child(group, "values")), mask)
        if kind == "csc_matrix":
            raise StoreError(
                f"{locate(group)} is stored by columns (CSC), so it cannot be read by rows. "
                "Save it as CSR, or load it and pass the matrix itself."
            )
        raise StoreError(
            f"{locate(group)} is a group, not an array: it holds {listed(member_names(group))}. "
            "Pass one of those, or open the group with dtrace.open_dataset."
        )


def node_column(node: Any, role: str, *, fills_missing: bool = False, row_axis: int = 0) -> Column:
    if isinstance(node, Hdf5Node) and encoding(node) == "csc_matrix":
        return memory_column(_load_by_columns(node, fills_missing), role)
    column = EncodedColumn(node, fills_missing=fills_missing, row_axis=row_axis)
    if column.is_in_memory and column.shape:
        # Every chunk's handle would otherwise carry the whole store to the workers.
        loaded = memory_column(column.decode(0, column.shape[0]), role)
        loaded.names = column.names
        return loaded
    return column


def _load_by_columns(group: Hdf5Node, fills_missing: bool) -> Any:
    arrays = [child(group, key) for key in ("data", "indices", "indptr")]
    size = sum(array.shape[0] * array.dtype.itemsize for array in arrays)
    problem = f"{group} is stored by columns (CSC), so it cannot be read a few rows at a time"
    if size > _SHARE_FOR_CSC * available_memory():
        raise StoreError(f"{problem}, and it is too large to load. Save it as CSR.")
    warnings.warn(f"{problem}: all {size / 1e6:,.0f} MB of it are loaded.", stacklevel=2)
    parts = tuple(guarded(array, fills_missing).read(0, array.shape[0]) for array in arrays)
    matrix = sparse.csc_array(parts, shape=tuple(group.attrs["shape"]))
    matrix.check_format(full_check=True)
    return matrix


def dimension_names(node: Any) -> tuple[Any, ...]:
    """Return the names that xarray gave an array's dimensions, or () if it has none."""
    metadata = getattr(node, "metadata", None)  # HDF5 has none.
    names = node.attrs.get("_ARRAY_DIMENSIONS") or getattr(metadata, "dimension_names", None)
    return tuple(names) if names and all(names) else ()


def _markers(array: Any) -> tuple[Any, ...]:
    """Return the values that xarray would mask. NaN needs no marker."""
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, str):  # For format 3, xarray writes a float as base64.
        is_spelled = fill in ("NaN", "Infinity", "-Infinity")
        fill = float(fill) if is_spelled else struct.unpack("<d", base64.b64decode(fill))[0]
    if fill is None and dimension_names(array) and array.metadata.zarr_format == 2:
        fill = array.fill_value
    found = [fill, *np.ravel(array.attrs.get("missing_value", [])).tolist()]
    usable = [value for value in found if value is not None and math.isfinite(float(value))]
    # A float32 marker equals the stored value only after the same rounding.
    return tuple(np.array(usable, array.dtype if array.dtype.kind == "f" else None))
