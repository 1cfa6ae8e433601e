"""Arrays and groups of an HDF5 file, as handles that any process can read a few rows from."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dtrace._data.errors import StoreError
from dtrace._data.foreign.hdf5_files import Hdf5File, is_hdf5_file, require_h5py
from dtrace._data.storage.location import Location

T = TypeVar("T")

# HDF5's own limit on the links that one path may follow.
_MOST_LINKS = 16


@dataclass(frozen=True, repr=False)
class Hdf5Node:
    """An array, or a group if `dtype` is None. It answers as zarr's arrays and groups do.

    `file` and `path` are where it really lies, whatever links led there.
    """

    file: Hdf5File
    path: str
    attrs: dict[str, Any]
    shape: tuple[int, ...] = ()
    dtype: Any = None
    chunks: tuple[int, ...] = ()
    #: A group's members that lie elsewhere in the file.
    links: dict[str, "Hdf5Node"] = field(default_factory=dict)

    def __repr__(self) -> str:
        return str(self.location)

    @property
    def location(self) -> Location:
        return self.file.location.sibling(self.path.rstrip("/"))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def keys(self) -> list[str]:
        return self.visit(list) if self.dtype is None else []

    def visit(self, action: Callable[[Any], T]) -> T:
        """Return `action` of h5py's own dataset or group."""
        return self.file.visit(lambda file, _: action(file[self.path]))

    def get(self, path: str, followed: int = 0) -> "Hdf5Node | None":
        """Return a member, or None if there is none. A link that leads nowhere is an error."""
        node: Hdf5Node | None = _root(self.file) if path.startswith("/") else self
        for name in path.split("/"):
            if node is not None and name not in ("", "."):
                node = node._member(name, followed)
        return node

    def _member(self, name: str, followed: int) -> "Hdf5Node | None":
        """Links are followed here: at a URL, HDF5 would take the same file for the other one."""
        if self.links or self.dtype is not None:
            return self.links.get(name)
        h5py = require_h5py()
        if (link := self.visit(lambda group: group.get(name, getlink=True))) is None:
            return None
        if isinstance(link, h5py.HardLink):
            return self.visit(lambda group: _describe(self.file, group[name]))
        origin, goal = self, link.path
        if isinstance(link, h5py.ExternalLink):
            goal = f"{link.path} in {link.filename}"
            if (other := self.file.named(link.filename, "HDF5_EXT_PREFIX")) is None:
                raise StoreError(f"{self}/{name} is a link to {goal}, a file that is missing.")
            origin = _root(other)
        if followed >= _MOST_LINKS:
            raise StoreError(f"{self}/{name} is one of a circle of links.")
        if (found := origin.get(link.path, followed + 1)) is None:
            raise StoreError(f"{self}/{name} is a link to {goal}, which is missing.")
        return found


def open_file(location: Location) -> Hdf5Node:
    return _root(Hdf5File.at(location))


def reopened(node: Any) -> Hdf5Node:
    """Return a handle on a dataset or group that the user has open in h5py."""
    if not node:
        raise ValueError("The HDF5 file has been closed: keep it open until the call returns.")
    location = Location.of(node.file.filename)
    if node.name is None or not _is_at(node.file, location):
        raise TypeError(
            f"{node.name} is in an HDF5 file that was not opened by its path, or is no longer "
            "there, so it cannot be read in chunks. Pass the file's path or URL to "
            "dtrace.open_dataset, or load the array."
        )
    if node.file.mode != "r":
        node.file.flush()
    return _describe(Hdf5File.at(location), node)


def _is_at(file: Any, location: Location) -> bool:
    """A name may lead to another file by now, as after a change of the working directory."""
    if file.driver in ("core", "fileobj") or not is_hdf5_file(location):
        return False
    if file.driver != "sec2" or os.name != "posix":
        return True
    return os.path.samestat(os.fstat(file.id.get_vfd_handle()), Path(location.url).stat())


def _root(file: Hdf5File) -> Hdf5Node:
    return file.visit(lambda root, _: _describe(file, root))


def _describe(file: Hdf5File, node: Any) -> Hdf5Node:
    h5py = require_h5py()
    attrs = {key: _plain(value) for key, value in node.attrs.items()}
    if not isinstance(node, h5py.Dataset):
        return Hdf5Node(file, node.name, attrs)
    _check_filters(file.location, node)
    is_text = h5py.check_string_dtype(node.dtype) is not None
    dtype = np.dtype(object) if is_text else node.dtype
    array = Hdf5Node(file, node.name, attrs, node.shape or (), dtype, node.chunks or ())
    if not isinstance(reference := node.attrs.get("categories"), h5py.Reference):
        return array
    # Before version 0.8, AnnData wrote a categorical column as codes that refer to their labels.
    links = {"codes": array, "categories": _describe(file, node.file[reference])}
    return Hdf5Node(file, node.name, {"encoding-type": "categorical"}, links=links)


def _check_filters(file: Location, array: Any) -> None:
    pipeline = array.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not require_h5py().h5z.filter_avail(code):
            raise StoreError(
                f"{array.name} of {file} is compressed by a filter that h5py lacks (number "
                f"{code}). For zstd, blosc or lz4: pip install hdf5plugin, on the workers too."
            )


def _plain(attribute: Any) -> Any:
    """Return an attribute as JSON would have it, or None if it refers to the open file."""
    values = np.asarray(attribute)
    if values.dtype.kind == "O" and all(isinstance(each, str) for each in values.flat):
        values = values.astype(str)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    if values.dtype.kind not in "biufU":
        return None
    return values.item() if values.size == 1 else values.tolist()
