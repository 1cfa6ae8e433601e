"""Trees of plain values and arrays, in one .npz file, written atomically and without pickle.

The member `manifest` is JSON. An array in the tree is `{"$array": NAME}`, where NAME is another
member, and other objects with a key that starts with `$` are the few types that JSON lacks. The zip
format's checksums catch corruption.
"""

import errno
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.errors import StoreNotFoundError
from dtrace._data.storage.location import Location
from dtrace._version import __version__

PathOrUrl = str | os.PathLike[str]
#: Turns an object that the archive does not know into a tag and its fields, and back.
Pack = Callable[[Any], tuple[str, Any]]
Unpack = Callable[[str, Any], Any]
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError


def write(file: Location, kind: str, version: int, tree: Any, pack: Pack | None = None) -> None:
    """Whatever goes wrong, a file that was there stays whole."""
    content, arrays = flatten(tree, pack)
    header = {"format": kind, "version": version, "written_by": __version__, "content": content}
    members: dict[str, Any] = {"manifest": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    members |= {f"a{number}": array for number, array in enumerate(arrays)}
    file.replace(lambda stream: np.savez(stream, **members))


def read(file: Location, kind: str, version: int, unpack: Unpack | None = None) -> Any:
    if (stream := file.open()) is None:
        if file.is_folder():
            raise ValueError(f"{file} is a folder, not a {kind}")
        raise StoreNotFoundError(f"there is no {kind} at {file}")
    try:
        with stream, np.lib.npyio.NpzFile(stream) as members:
            header = json.loads(members["manifest"].tobytes())
            found, written = header["format"], header["version"]
            arrays = {key: members[key] for key in members}
    except _DAMAGE as error:
        if getattr(error, "errno", None) in (errno.EIO, errno.ESTALE):  # The disk, not the file.
            raise
        raise ValueError(f"{file} is not a {kind}, or is damaged: {file.scrub(error)}") from None
    if found != kind:
        raise ValueError(f"{file} is a {found}, not a {kind}")
    if written > version:
        raise ValueError(
            f"{file} has format version {written}, written by dtrace {header['written_by']}; "
            f"this dtrace {__version__} reads up to version {version}, so upgrade it"
        )
    return _restore(header["content"], arrays, unpack)


def flatten(tree: Any, pack: Pack | None = None) -> tuple[Any, list[np.ndarray]]:
    """The tree as JSON, and the arrays that it refers to."""
    arrays: dict[int, tuple[int, np.ndarray]] = {}

    def visit(node: Any) -> Any:
        if isinstance(node, np.generic):
            node = node.item()
        if node is None or isinstance(node, str | int | float):
            return node
        if isinstance(node, np.ndarray):
            if node.dtype.kind in "OT":
                return {"$objects": visit(node.tolist())}
            return {"$array": f"a{arrays.setdefault(id(node), (len(arrays), node))[0]}"}
        if scipy.sparse.issparse(node):
            csr = scipy.sparse.csr_array(node)
            return {"$sparse": visit([csr.data, csr.indices, csr.indptr, csr.shape])}
        if type(node) is list:
            return [visit(item) for item in node]
        if type(node) is tuple:
            return {"$tuple": [visit(item) for item in node]}
        if isinstance(node, dict):
            if all(isinstance(key, str) and not key.startswith("$") for key in node):
                return {key: visit(value) for key, value in node.items()}
            return {"$dict": [[visit(key), visit(value)] for key, value in node.items()]}
        if pack is None:
            raise TypeError(f"cannot save {node!r}: only text, numbers and arrays can be stored")
        tag, fields = pack(node)
        return {"$object": [tag, visit(fields)]}

    return visit(tree), [array for _, array in arrays.values()]


def _restore(node: Any, arrays: dict[str, np.ndarray], unpack: Unpack | None) -> Any:
    if isinstance(node, list):
        return [_restore(item, arrays, unpack) for item in node]
    if not isinstance(node, dict):
        return node
    inside = {key: _restore(value, arrays, unpack) for key, value in node.items()}
    match inside:
        case {"$array": name}:
            return arrays[name]
        case {"$objects": items}:
            return np.array(items, dtype=object)
        case {"$sparse": [data, indices, indptr, shape]}:
            return scipy.sparse.csr_array((data, indices, indptr), shape)
        case {"$tuple": items}:
            return tuple(items)
        case {"$dict": pairs}:
            return dict(pairs)
        case {"$object": [tag, fields]} if unpack is not None:
            return unpack(tag, fields)
    return inside
