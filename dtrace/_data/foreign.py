"""Find features, targets and names in a zarr store that dtrace did not write."""

from typing import Any

import numpy as np
import zarr
from zarr.errors import GroupNotFoundError, NodeNotFoundError
from zarr.storage import ZipStore

from dtrace._data.columns import Column
from dtrace._data.encodings import ZarrColumn, dimension_names, list_names
from dtrace._data.errors import StoreError, StoreNotFoundError
from dtrace._data.location import Location
from dtrace._data.memory import memory_column
from dtrace._data.zarr_arrays import locate


def open_node(location: Location) -> Any:
    """Open an array or group for reading. Never creates one."""
    options = None if location.is_local else location.options
    is_zip = location.is_local and location.url.endswith(".zip") and location.entries()
    with location.guard("open"):
        try:
            store = ZipStore(location.url, mode="r") if is_zip else location.url
            return _open(store, options or None)
        except (FileNotFoundError, NotADirectoryError, GroupNotFoundError, NodeNotFoundError):
            pass
    raise StoreNotFoundError(f"There is no dtrace store, zarr array or zarr group at {location}.")


def zarr_column(node: Any, name: str, *, fills_missing: bool = False, row_axis: int = 0) -> Column:
    column = ZarrColumn(node, fills_missing=fills_missing, row_axis=row_axis)
    if column.is_in_memory and column.shape:
        # Every chunk's handle would otherwise carry the whole store to the workers.
        return memory_column(column.decode(0, column.shape[0]), name)
    return column


def foreign_columns(
    root: Any, wanted: dict[str, str | None], row_dimension: str | None, fills_missing: bool
) -> dict[str, Column]:
    """Return the members of a group that `wanted` names, or a lone array as X."""
    if isinstance(root, zarr.Array) or root.attrs.get("encoding-type") == "csr_matrix":
        if any(wanted.values()):
            raise ValueError(f"{locate(root)} is a single array, so it has no members to name.")
        nodes, root = {"X": root}, None
    else:
        nodes = _find_members(root, wanted)
    rows = _row_dimension(nodes, row_dimension)
    columns = {
        name: zarr_column(node, name, fills_missing=fills_missing, row_axis=_axis(node, rows))
        for name, node in nodes.items()
    }
    for name in ("X", "y"):
        if root is not None and name in columns and len(columns[name].shape) == 2:
            path = (wanted[name] or name).strip("/")
            names = _feature_names(root, path, _axis(nodes[name], rows), fills_missing)
            is_match = names is not None and names.shape == columns[name].shape[1:]
            columns[name].names = names if is_match else None
    return columns


def _open(store: Any, options: dict[str, Any] | None) -> Any:
    try:
        return zarr.open_array(store, mode="r", storage_options=options)
    except (FileNotFoundError, ValueError):
        # Consolidated metadata can be stale, and would then describe other arrays.
        return zarr.open_group(store, mode="r", storage_options=options, use_consolidated=False)


def _find_members(root: Any, wanted: dict[str, str | None]) -> dict[str, Any]:
    is_anndata = root.attrs.get("encoding-type") == "anndata"
    nodes: dict[str, Any] = {}
    for name, given in wanted.items():
        path = given or name
        with locate(root).guard("read"):
            node = root.get(f"obs/{path}") if is_anndata and given and name != "X" else None
            node = root.get(path) if node is None else node
        if node is None and (given or name == "X"):
            place = root["obs"] if is_anndata and name != "X" else root
            raise StoreError(
                f"{locate(place)} has no {path!r} to use as {name}: it holds {list_names(place)}. "
                f"Choose one with {name}=."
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


def _feature_names(root: Any, path: str, row_axis: int, fills_missing: bool) -> np.ndarray | None:
    """Return AnnData's variable names, or the coordinate of xarray's other dimension."""
    folder = path.rpartition("/")[0]
    node = None
    if root.attrs.get("encoding-type") == "anndata":
        table = root.get("raw/var" if folder == "raw" else "var")
        if table is not None and folder in ("", "layers", "raw"):
            node = table.get(table.attrs.get("_index", "_index"))
    elif dimensions := dimension_names(root[path]):
        node = root.get(f"{folder}/{dimensions[1 - row_axis]}".lstrip("/"))
    if node is None:
        return None
    column = ZarrColumn(node, fills_missing=fills_missing)
    if column.dtype.kind not in "OTU" or len(column.shape) != 1 or not column.shape[0]:
        return None
    return np.array([str(name) for name in column.decode(0, column.shape[0])], dtype=object)
