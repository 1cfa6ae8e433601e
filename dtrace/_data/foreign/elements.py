"""How AnnData lays out its elements on disk: the encodings that are known, and members by name."""

from typing import Any

import numpy as np

from dtrace._data.errors import StoreError
from dtrace._data.foreign.nodes import guarded, is_array, locate

#: The versions of each encoding that are read. Another may store the same arrays to mean otherwise.
_VERSIONS = {
    "anndata": ("0.1.0",),
    "raw": ("0.1.0",),
    "dict": ("0.1.0", "0.2.0"),
    "dataframe": ("0.1.0", "0.2.0", "0.3.0"),
    "array": ("0.2.0",),
    "string-array": ("0.2.0",),
    "csr_matrix": ("0.1.0",),
    "csc_matrix": ("0.1.0",),
    "categorical": ("0.2.0",),
    "nullable-boolean": ("0.1.0",),
    "nullable-integer": ("0.1.0",),
    "nullable-string-array": ("0.1.0",),
}
#: Groups that number their members: the attribute or else the array with their names, and the
#: prefix of their keys.
_NUMBERED = {
    ("dataframe", "0.3.0"): ("df:columns", "columns", "column"),
    ("dict", "0.2.0"): ("dict:keys", "keys", "item"),
}
_NOT_MEMBERS = ("_index", "__categories")


def encoding(node: Any) -> str:
    """Return the type of an element, or "" if it has none. One that is not known is refused."""
    kind, version = _declared(node)
    if kind and (kind not in _VERSIONS or version not in (None, *_VERSIONS[kind])):
        known = f"only version {' or '.join(_VERSIONS[kind])}" if kind in _VERSIONS else "none"
        raise StoreError(
            f"{locate(node)} has AnnData's encoding {kind!r}, version {version}, of which dtrace "
            f"reads {known}. Upgrade dtrace-learn, or load it with anndata and pass the object."
        )
    return kind


def child(group: Any, key: str) -> Any:
    """Return what a group stores under this very key."""
    if (node := _get(group, key)) is None:
        raise StoreError(f"Array {key} of {locate(group)} is missing.")
    return node


def member(group: Any, path: str) -> Any:
    """Return the element at a path of names, or None. Nothing is listed: a server may not."""
    if group is None or not path:
        return group
    if is_array(group):
        return None
    declared = named_keys(group)
    if path in declared:  # A name may have a slash in it.
        return child(group, declared[path])
    name, _, rest = path.partition("/")
    if name in declared:
        return member(child(group, declared[name]), rest)
    if not name or _declared(group) in _NUMBERED:
        return None if name else member(group, rest)
    node = _get(group, name)
    return None if node is None or _declared(node)[0] == "null" else member(node, rest)


def member_names(group: Any) -> list[str]:
    """Return the names of a group's members, as far as it or its server tells them."""
    if group is None or is_array(group):
        return []
    names = list(named_keys(group))
    if _declared(group) not in _NUMBERED:
        with locate(group).guard("read"):
            names += group.keys()
    return [name for name in dict.fromkeys(names) if name not in _NOT_MEMBERS]


def frame_index(frame: Any) -> str | None:
    """Return the key of a data frame's index, or None if its rows are only numbered."""
    encoding(frame)
    if (layout := _NUMBERED.get(_declared(frame))) is None:
        return frame.attrs.get("_index", "_index")
    position = frame.attrs.get("df:index")
    return None if position is None else f"{layout[2]}_{position}"


def named_keys(group: Any) -> dict[str, str]:
    """Return the key of each member that a group itself names, as a frame does its columns."""
    kind = _declared(group)[0]
    if kind in _VERSIONS:  # Another library's group, such as MuData's, may hold known elements.
        encoding(group)
    if (layout := _NUMBERED.get(_declared(group))) is None:
        names = group.attrs.get("column-order") if kind == "dataframe" else None
        return {name: name for name in _texts(names)}
    attribute, key, prefix = layout
    if (names := group.attrs.get(attribute)) is None:
        array = child(group, key)
        names = guarded(array, False).read(0, array.shape[0])
    index = group.attrs.get("df:index")
    return {name: f"{prefix}_{at}" for at, name in enumerate(_texts(names)) if at != index}


def _declared(node: Any) -> tuple[str, Any]:
    return node.attrs.get("encoding-type") or "", node.attrs.get("encoding-version")


def _texts(names: Any) -> list[str]:
    return [] if names is None else [str(name) for name in np.ravel(names).tolist()]


def _get(group: Any, key: str) -> Any:
    with locate(group).guard("read"):
        return group.get(key)
