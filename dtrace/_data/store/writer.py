"""Write a dtrace store in bounded memory."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np
from scipy import sparse

from dtrace._data.annotations import check_length, take_columns
from dtrace._data.containers.memory import memory_column
from dtrace._data.dataset import Dataset
from dtrace._data.errors import DataError, StoreError
from dtrace._data.inputs import build_dataset
from dtrace._data.opening import as_dataset, open_dataset
from dtrace._data.part import load_in_order
from dtrace._data.rows import Rows, bytes_of
from dtrace._data.splitting import CHUNK_BYTES, check_chunk_rows, store_chunk_rows
from dtrace._data.storage.destination import Destination
from dtrace._data.storage.location import Location
from dtrace._data.store.batches import are_batches, arguments_of
from dtrace._data.store.manifest import KEPT, KEPT_COLUMNS, MEMBERS, ROOT, group_document, kept_keys
from dtrace._data.store.members import DenseWriter, SparseWriter
from dtrace._data.validation import family_of

# This much is held back before the chunk size is fixed: enough to measure the rows, and to see
# the end of a small data set, which gets smaller chunks so that every worker has some.
_TRIAL_BYTES = 4 * CHUNK_BYTES


def write_dataset(
    path: str | os.PathLike[str],
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    task: Any = None,
    chunk_rows: int | None = None,
    *,
    offset: Any = None,
    keep_columns: Sequence[str] | Mapping[str, Any] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Dataset:
    """Write a data set to a checksummed zarr store, a few chunks at a time, and open it.

    Parameters
    ----------
    path : str or path-like
        A folder, or an fsspec URL such as "s3://bucket/train.zarr".
    X : array, sparse matrix, data frame, zarr array, Dask collection, Dataset or iterator
        Sparse features stay sparse, dense float16 and 8-bit ones keep their width, and a data
        frame's column names are kept. An iterator or a data loader gives batches: each is X, or a
        tuple or dict of X, y, sample_weight, task and offset.
    y : vector of labels or numbers, or a matrix, optional
        A matrix may have NaN for entries that were not measured.
    sample_weight, task : vector, optional
    chunk_rows : int, optional
        Rows in a chunk. By default, as many as take 8 MiB, or fewer for a small data set.
    offset : vector or matrix, optional
        Numbers to add to the scores: one for each row, or for each row and column.
    keep_columns : list of str, or dict of vectors, optional
        Text, numbers or dates to keep beside the rows, such as donors, which `groups=` may then
        name. A list names columns of a data frame, which are then not features, or of `obs`.
        By default, those that X keeps if it is a store.
    overwrite : bool
        Replace an existing dtrace store, once the new one is whole. Nothing else is ever replaced.
    storage_options : dict, optional
        Passed to fsspec. They are not saved.
    """
    if not are_batches(X):
        X, keep_columns = take_columns(X, keep_columns)
        source = as_dataset(X, y, sample_weight, task, offset=offset)
        batches, attributes = [source], source._attributes
    elif isinstance(keep_columns, Mapping):
        raise TypeError("X gives batches, so keep_columns must name columns that each of them has.")
    elif all(each is None for each in (y, sample_weight, task, offset)):
        batches, attributes = X, None
    else:
        raise TypeError("X gives batches, so each must bring the rest, as in the tuple (X, y).")
    with DatasetWriter(
        path,
        chunk_rows=chunk_rows,
        overwrite=overwrite,
        storage_options=storage_options,
        attributes=attributes,
    ) as writer:
        for number, batch in enumerate(batches):
            writer.append(**arguments_of(batch, number), keep_columns=keep_columns)
    return open_dataset(path, storage_options=storage_options)


class DatasetWriter:
    """Writes a store from any number of blocks of rows. It is complete only on a clean exit.

    Blocks may differ in numeric type, and sparse ones in width: the store gets the widest.
    `feature_names`, `target_names` and `attributes` (JSON) may be changed until the end.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        feature_names: Sequence[str] | np.ndarray | None = None,
        chunk_rows: int | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        check_chunk_rows(chunk_rows)
        self.feature_names = feature_names
        self.target_names: Sequence[str] | np.ndarray | None = None
        self.attributes = dict(attributes or {})
        json.dumps(self.attributes, allow_nan=False)  # Fail now, not after hours of writing.
        self.n_rows = 0
        self._target = Location.of(path, storage_options)
        self._overwrite = overwrite
        self._chunk_rows = None if chunk_rows is None else int(chunk_rows)
        self._destination: Destination | None = None
        self._has_failed = False
        self._kept_keys: dict[str, str] = {}
        self._offset_names: np.ndarray | None = None
        self._layout: dict[str, str] = {}
        self._sparse: set[str] = set()
        self._trial: list[dict[str, Any]] = []
        self._trial_bytes = 0
        self._members: dict[str, DenseWriter | SparseWriter] = {}

    def __enter__(self) -> Self:
        if self.n_rows or self._destination:
            raise ValueError("A DatasetWriter writes one store, once.")
        self._destination = Destination(self._target, self._overwrite)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        destination = self._opened()
        try:
            contents = self._finish() if kind is None else None
        except BaseException:
            destination.discard()
            raise
        finally:
            self._destination = None
        if contents is None:
            destination.discard()
        else:
            destination.commit(contents)

    def append(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
        ids: Any = None,
        keep_columns: Sequence[str] | Mapping[str, Any] | None = None,
    ) -> None:
        """Add rows, given as to `fit`, and optionally an identifier for each, as numbers or text.

        A DataError counts rows from the start of the store.
        """
        self._opened()
        try:
            others = (y, sample_weight, task, offset)
            if _is_empty(X) and all(each is None or _is_empty(each) for each in others):
                return
            X, keep_columns = take_columns(X, keep_columns)
            source = as_dataset(X, y, sample_weight, task, offset=offset)
            kept = self._kept(keep_columns, source.n_rows)
            if ids is not None:
                columns = source._columns | {"id": memory_column(ids, "id")}
                source = build_dataset(columns, source._name)
            self.feature_names = self._agreed("X", self.feature_names, source.feature_names)
            self.target_names = self._agreed("y", self.target_names, source._target_names)
            if source._has_offsets:
                names = source._columns["offset"].names
                self._offset_names = self._agreed("offset", self._offset_names, names)
            # Whether a matrix of targets may have gaps is for the fit to say.
            source = source._read_as(
                narrow_features=True,
                sparse_targets=True,
                missing_targets=bool(source._target_shape),
            )
            if self.n_rows == 0:
                members = source._columns.keys() & {"X", "y"}
                self._sparse = {name for name in members if source._columns[name].is_sparse}
            first_row = self.n_rows
            for rows in load_in_order(source._parts, first_row):
                start = rows.start - first_row
                beside = {key: each[start : start + rows.count] for key, each in kept.items()}
                self._add(rows, source._ids(start, rows.count), beside)
        except BaseException:
            self._has_failed = True  # Some of the rows may be in, so the store cannot be trusted.
            raise

    def _opened(self) -> Destination:
        if self._destination is None:
            raise ValueError("A DatasetWriter works only inside its `with` block.")
        return self._destination

    def _agreed(self, member: str, known: Any, names: np.ndarray | None) -> Any:
        """Return the names of a member's columns, which every block that has any must share."""
        if known is None:
            return names
        if names is not None and list(names) != list(known):
            raise DataError(
                f"The columns of {member} from row {self.n_rows} on differ from the store's, "
                f"in their names or order: {list(names)!r:.200}.",
                self.n_rows,
            )
        return known

    def _kept(self, columns: dict[str, np.ndarray], n_rows: int) -> dict[str, np.ndarray]:
        """Return the columns to keep by their keys in the store. All blocks must have the same."""
        if self.n_rows == 0:
            self._kept_keys = kept_keys({KEPT_COLUMNS: list(columns)})
        if columns.keys() != self._kept_keys.keys():
            raise DataError(
                f"The kept columns are {list(columns)} from row {self.n_rows} on, but "
                f"{list(self._kept_keys)} before.",
                self.n_rows,
            )
        for name, values in columns.items():
            check_length(values.shape, name, n_rows)
        return {key: columns[name] for name, key in self._kept_keys.items()}

    def _add(self, rows: Rows, ids: np.ndarray | None, kept: dict[str, np.ndarray]) -> None:
        arrays = zip(
            MEMBERS, (rows.X, rows.y, rows.weight, rows.task, rows.offset, ids), strict=True
        )
        blocks = {name: block for name, block in arrays if block is not None} | kept
        layout = {name: self._describe(name, block) for name, block in blocks.items()}
        self._layout = self._layout or layout
        for name, key in [*zip(MEMBERS, MEMBERS, strict=True), *self._kept_keys.items()]:
            if layout.get(key) != self._layout.get(key):
                raise DataError(
                    f"{name} has {layout.get(key, 'no values')} from row {self.n_rows} on, "
                    f"but {self._layout.get(key, 'no values')} before.",
                    self.n_rows,
                )
        self.n_rows += rows.count
        if self._members:
            self._write(blocks)
            return
        self._trial.append({name: block.copy() for name, block in blocks.items()})
        self._trial_bytes += sum(map(bytes_of, blocks.values()))
        if sparse.issparse(y := rows.y):  # Scoring makes it dense, so a chunk needs room for that.
            self._trial_bytes += math.prod(y.shape) * y.dtype.itemsize - bytes_of(y)
        if self._trial_bytes >= _TRIAL_BYTES:
            self._end_trial(is_whole=False)

    def _describe(self, name: str, block: Any) -> str:
        """Say in words what must be the same in every block."""
        family = family_of(block.dtype)
        if block.ndim == 1:
            return family
        return (
            f"columns of {family}"
            if name in self._sparse
            else f"{block.shape[1]} columns of {family}"
        )

    def _end_trial(self, *, is_whole: bool) -> None:
        workspace = self._opened().workspace
        chunk_rows = self._chunk_rows or store_chunk_rows(
            self.n_rows, self._trial_bytes, is_whole=is_whole, is_sparse="X" in self._sparse
        )
        for name in self._layout:
            if name in self._sparse:
                values = sum(sparse.csr_array(blocks[name]).nnz for blocks in self._trial)
                self._members[name] = SparseWriter(
                    workspace, name, chunk_rows, values / self.n_rows
                )
            else:
                self._members[name] = DenseWriter(workspace, name, chunk_rows)
        while self._trial:
            self._write(self._trial.pop(0))

    def _write(self, blocks: dict[str, Any]) -> None:
        for name, block in blocks.items():
            self._members[name].append(block)

    def _finish(self) -> dict[str, Any]:
        if self._has_failed:
            raise StoreError(f"{self._target} was not written, because an append failed.")
        if self.n_rows == 0:
            raise DataError(f"{self._target} was not written, because there are no rows.")
        if not self._members:
            self._end_trial(is_whole=True)
        members = {name: member.finish() for name, member in self._members.items()}
        names = None if self.feature_names is None else [str(each) for each in self.feature_names]
        width = members["X"]["shape"][1]
        if names is not None and len(names) != width:
            raise DataError(f"There are {len(names)} feature names for {width} features.")
        targets = None if self.target_names is None else [str(each) for each in self.target_names]
        offsets = {} if self._offset_names is None else {"offset_names": list(self._offset_names)}
        attributes = {key: value for key, value in self.attributes.items() if key != KEPT_COLUMNS}
        if self._kept_keys:
            attributes[KEPT_COLUMNS] = list(self._kept_keys)
            self._opened().workspace.write(f"{KEPT}/{ROOT}", group_document({}))
        return offsets | {
            "members": members,
            "feature_names": names,
            "target_names": targets,
            "attributes": attributes,
        }


def _is_empty(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return not values
    return not hasattr(values, "dask") and getattr(values, "shape", ())[:1] == (0,)
