"""Find features, targets and names in a zarr store or an HDF5 file that dtrace did not write."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtrace._data.cells.members import Cells, listed
from dtrace._data.columns import COMPANIONS, Column
from dtrace._data.containers.memory import memory_column
from dtrace._data.dataset import Dataset
from dtrace._data.errors import StoreError
from dtrace._data.foreign.conversions import hdf5_format, not_read
from dtrace._data.foreign.elements import child, frame_index, member, member_names
from dtrace._data.foreign.encodings import EncodedColumn, dimension_names, node_column
from dtrace._data.foreign.hdf5 import Hdf5Node
from dtrace._data.foreign.nodes import is_array, locate
from dtrace._data.inputs import build_dataset, cells_dataset, from_arrays
from dtrace._data.store.manifest import MEMBERS, checked_contents, kept_keys
from dtrace._data.store.reader import name_columns


def foreign_dataset(
    root: Any,
    name: str,
    wanted: dict[str, str | None],
    row_dimension: str | None,
    fills_missing: bool,
) -> Dataset:
    """Return the members of a group that `wanted` names, or a lone array as X."""
    if _is_anndata(root):
        dataset = cells_dataset(_StoredCells(root, name, fills_missing), wanted["X"])
        y, weight, task, offset = map(wanted.get, COMPANIONS)
        return from_arrays(dataset, y, weight, task, offset=offset)
    is_ours = "dtrace" in root.attrs  # Zipped, or it would have been opened as one.
    usual = dict.fromkeys(MEMBERS if is_ours else ())
    columns = _columns(root, usual | wanted, row_dimension, fills_missing)
    if not is_ours:
        columns["X"].annotations = _OtherMembers(root, fills_missing)
        return build_dataset(columns, name)
    contents = checked_contents(root.attrs["dtrace"], locate(root))
    name_columns(columns, contents)
    columns["X"].annotations = _OtherMembers(root, fills_missing, kept_keys(contents["attributes"]))
    return build_dataset(columns, name, attributes=contents["attributes"])


@dataclass(frozen=True, eq=False)
class _OtherMembers:
    """The arrays of a group, by their paths or else by the names that `paths` gives them."""

    root: Any
    fills_missing: bool
    paths: dict[str, str] | None = None

    def find(self, name: str) -> Column | None:
        path = name if self.paths is None else self.paths.get(name)
        node = member(self.root, path) if path else None
        if node is None:
            return None
        return node_column(node, f"Column {name!r}", fills_missing=self.fills_missing)

    def names(self) -> list[str]:
        return member_names(self.root) if self.paths is None else list(self.paths)


class _StoredCells(Cells):
    def __init__(self, root: Any, name: str, fills_missing: bool) -> None:
        self._root, self.name, self._fills_missing = root, name, fills_missing
        self.names_predictions = isinstance(root, Hdf5Node)
        self._found: dict[str, Any] = {}
        if is_array(self._required("obs")):
            raise StoreError(
                f"{name} is in the format of AnnData before 0.7. Read it with anndata, and write "
                "it again."
            )

    def keys(self, folder: str) -> list[str]:
        return member_names(self._member(folder))

    def has(self, path: str) -> bool:
        return self._member(path) is not None

    def column(self, path: str, role: str) -> Column:
        return node_column(self._required(path), role, fills_missing=self._fills_missing)

    def index(self, table: str) -> Column:
        frame = self._required(table)
        if (key := frame_index(frame)) is None:
            return memory_column(np.arange(frame.attrs["df:shape"][0]).astype(str), "id")
        return node_column(child(frame, key), "id", fills_missing=self._fills_missing)

    def _required(self, path: str) -> Any:
        if (node := self._member(path)) is None:
            raise StoreError(f"Array {path} of {self.name} is missing.")
        return node

    def _member(self, path: str) -> Any:
        """Each is looked up once, since at a URL that takes requests."""
        if path not in self._found:
            folder, _, rest = path.partition("/")
            self._found[path] = (
                member(self._member(folder), rest) if rest else member(self._root, folder)
            )
        return self._found[path]


def _is_anndata(root: Any) -> bool:
    if root.attrs.get("encoding-type") == "anndata":
        return True
    # Before version 0.8, AnnData did not mark its files.
    return isinstance(root, Hdf5Node) and {"obs", "var"} <= set(root.keys())


def _columns(
    root: Any, wanted: dict[str, str | None], row_dimension: str | None, fills_missing: bool
) -> dict[str, Column]:
    if is_array(root) or root.attrs.get("encoding-type") == "csr_matrix":
        if any(wanted.values()):
            raise ValueError(f"{locate(root)} is a single array, so it has no members to name.")
        nodes, root = {"X": root}, None
    else:
        nodes = _find_members(root, wanted)
    rows = _row_dimension(nodes, row_dimension)
    columns = {
        name: node_column(node, name, fills_missing=fills_missing, row_axis=_axis(node, rows))
        for name, node in nodes.items()
    }
    for name in ("X", "y", "offset"):
        if root is not None and name in columns and len(columns[name].shape) == 2:
            folder = (wanted[name] or name).strip("/").rpartition("/")[0]
            dimensions = dimension_names(nodes[name])
            across = dimensions and dimensions[1 - _axis(nodes[name], rows)]
            names = (
                _coordinate(member(root, f"{folder}/{across}"), fills_missing) if across else None
            )
            if names is not None and names.shape == columns[name].shape[1:]:
                columns[name].names = names
    return columns


def _find_members(root: Any, wanted: dict[str, str | None]) -> dict[str, Any]:
    nodes: dict[str, Any] = {}
    for name, given in wanted.items():
        path = given or name
        node = member(root, path)
        if node is None and (given or name == "X"):
            if format := hdf5_format(root):
                raise StoreError(not_read(locate(root), format))
            raise StoreError(
                f"{locate(root)} has no {path!r} to use as {name}: it holds "
                f"{listed(member_names(root))}. Choose one with {name}="
                + (", or --layer in a command." if name == "X" else ".")
            )
        # In xarray's world, a "y" that names a dimension is a coordinate, not a target.
        if node is not None and (given or dimension_names(node) != (name,)):
            nodes[name] = node
    return nodes


def _row_dimension(nodes: dict[str, Any], given: str | None) -> str | None:
    """Return the dimension that X shares with the others, where they have named dimensions."""
    dimensions = {name: found for name, node in nodes.items() if (found := dimension_names(node))}
    shared = [
        each
        for each in dimensions.get("X", ())
        if given in (None, each) and all(each in others for others in dimensions.values())
    ]
    if not shared and (given or "X" in dimensions):
        wanted = f"the dimension {given!r}" if given else "a dimension"
        raise StoreError(
            f"The arrays of {locate(nodes['X'])} do not share {wanted} for their rows: "
            f"their dimensions are {dimensions}."
        )
    return shared[0] if shared else None


def _axis(node: Any, dimension: str | None) -> int:
    names = dimension_names(node)
    return names.index(dimension) if len(names) == 2 and dimension in names else 0


def _coordinate(node: Any, fills_missing: bool) -> np.ndarray | None:
    """Return the text that xarray has along a matrix's other dimension."""
    if node is None:
        return None
    column = EncodedColumn(node, fills_missing=fills_missing)
    if column.dtype.kind not in "OTU" or len(column.shape) != 1 or not column.shape[0]:
        return None
    return np.array([str(name) for name in column.decode(0, column.shape[0])], dtype=object)
