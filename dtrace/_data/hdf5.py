"""Arrays and groups of an HDF5 file, as handles that any process can read a few rows from."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dtrace._data.errors import StoreError, StoreNotFoundError
from dtrace._data.location import Location

SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True, repr=False)
class Hdf5Node:
    """An array, or a group if `dtype` is None. It answers as zarr's arrays and groups do.

    It holds no open file: one cannot be pickled, and opening costs little beside a chunk's read.
    """

    file: Location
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
        return self.file.sibling(self.path.rstrip("/"))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def array(self) -> "Hdf5Node":
        return self

    def keys(self) -> list[str]:
        with _opened(self.file) as file:
            return list(file[self.path]) if self.dtype is None else []

    def get(self, key: str) -> "Hdf5Node | None":
        if self.links or self.dtype is not None:
            return self.links.get(key)
        with _opened(self.file) as file:
            found = file[self.path].get(key)
            return None if found is None else _describe(self.file, found)

    def read(self, start: int, stop: int, axis: int = 0) -> np.ndarray:
        with _opened(self.file) as file:
            array = file[self.path]
            is_text = self.dtype.kind == "O"
            return (array.asstr("utf-8") if is_text else array)[
                (slice(None),) * axis + (slice(start, stop),)
            ]


@dataclass(frozen=True)
class FileWitness:
    """A file's size and its time or ETag, for want of checksums on record."""

    file: Location
    expected: str

    @classmethod
    def of(cls, file: Location) -> "FileWitness":
        return cls(file, _stamp(file))

    def observe(self) -> str:
        return _stamp(self.file)


def is_hdf5_file(location: Location) -> bool:
    """Go by the content of a local file, and by the name of a URL, which saves a request."""
    if not location.is_local:
        return location.url.partition("?")[0].lower().endswith((".h5ad", ".h5", ".hdf5"))
    with location.guard("read"):
        if not Path(location.url).is_file():
            return False
        with Path(location.url).open("rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE


def open_file(location: Location) -> Hdf5Node:
    with _opened(location) as file:
        return _describe(location, file)


def reopened(node: Any) -> Hdf5Node:
    """Return a handle on a dataset or group that the user has open in h5py."""
    if not node:
        raise ValueError("The HDF5 file has been closed: keep it open until the call returns.")
    location = Location.of(node.file.filename)
    if node.file.driver in ("core", "fileobj") or not is_hdf5_file(location):
        raise TypeError(
            f"{node.name} is in an HDF5 file that was not opened by its path, so it cannot be read "
            "in chunks. Pass the file's path or URL to dtrace.open_dataset, or load the array."
        )
    if node.file.mode != "r":
        node.file.flush()
    return _describe(location, node)


def _describe(file: Location, node: Any) -> Hdf5Node:
    h5py = _h5py()
    attrs = {key: _plain(value) for key, value in node.attrs.items()}
    if not isinstance(node, h5py.Dataset):
        return Hdf5Node(file, node.name, attrs)
    _check_filters(file, node)
    is_text = h5py.check_string_dtype(node.dtype) is not None
    dtype = np.dtype(object) if is_text else node.dtype
    array = Hdf5Node(file, node.name, attrs, node.shape, dtype, node.chunks or ())
    if not isinstance(reference := node.attrs.get("categories"), h5py.Reference):
        return array
    # Before version 0.8, AnnData wrote a categorical column as codes that refer to their labels.
    links = {"codes": array, "categories": _describe(file, node.file[reference])}
    return Hdf5Node(file, node.name, {"encoding-type": "categorical"}, links=links)


def _check_filters(file: Location, array: Any) -> None:
    pipeline = array.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not _h5py().h5z.filter_avail(code):
            raise StoreError(
                f"{array.name} of {file} is compressed by a filter that h5py lacks (number "
                f"{code}). For zstd, blosc or lz4: pip install hdf5plugin, on the workers too."
            )


def _plain(attribute: Any) -> Any:
    """Return an attribute as JSON would have it, or None if it refers to the open file."""
    values = np.asarray(attribute)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    if values.dtype.kind not in "biufU":
        return None
    return values.item() if values.size == 1 else values.tolist()


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    h5py = _h5py()
    with location.guard("read"), ExitStack() as stack:
        source: Any = location.url
        if not location.is_local:
            files, path = location._connect()
            source = stack.enter_context(files.open(path, "rb"))
        try:
            yield stack.enter_context(_open_unlocked(h5py, source))
        except OSError as error:
            if error.errno is not None or not location.is_local:
                raise
            raise StoreError(f"{location} is cut short or damaged: {error}") from None


def _open_unlocked(h5py: Any, source: Any) -> Any:
    try:
        return h5py.File(source, "r")
    except BlockingIOError:  # The user's own process has it open, with leave to write.
        return h5py.File(source, "r", locking=False)


def _stamp(file: Location) -> str:
    with file.guard("read"):
        files, path = file._connect()
        files.invalidate_cache()
        try:
            info = files.info(path)
        except FileNotFoundError:
            raise StoreNotFoundError(f"There is no HDF5 file at {file}.") from None
    return " ".join(str(info.get(key)) for key in ("size", "ETag", "etag", "mtime"))


@cache
def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError("HDF5 needs h5py: pip install 'dtrace-learn[cells]'") from None
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 - Importing it registers its filters.
    return h5py
