"""The store format: what the root document of a store says. The manual's formats.md has it."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtrace._data.columns import COMPANIONS
from dtrace._data.errors import StoreError
from dtrace._data.storage.location import Location
from dtrace._data.store.chunks import TEXT, ChunkedArray

#: Format 2 added features narrower than float32, NaN in a matrix of targets, and target names.
#: Format 3 added offsets. A store without them is still format 2, which earlier releases read.
FORMAT_VERSION, _WITHOUT_OFFSETS = 3, 2
ROOT = "zarr.json"
MEMBERS = ("X", *COMPANIONS, "id")
#: The group of the kept columns, and the attribute that lists their names.
KEPT, KEPT_COLUMNS = "kept", "kept_columns"

Manifest = dict[str, Any]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def kept_keys(attributes: dict[str, Any]) -> dict[str, str]:
    """Return where each kept column is. They are numbered, since a name may be any text."""
    return {name: f"{KEPT}/{at}" for at, name in enumerate(attributes.get(KEPT_COLUMNS, []))}


def group_document(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, allow_nan=False).encode()


def root_document(contents: Manifest | None) -> bytes:
    """Return the root of a complete store, or with None, of one that is being written."""
    has_offsets = contents is not None and "offset" in contents["members"]
    version = FORMAT_VERSION if has_offsets else _WITHOUT_OFFSETS
    manifest: Manifest = {"version": version, "complete": contents is not None}
    if contents is not None:
        contents = json.loads(json.dumps(contents))  # As a reader will see it: keys become text.
        manifest |= {"digest": digest(contents), "contents": contents}
    return group_document({"dtrace": manifest})


def read_json(location: Location, key: str) -> dict[str, Any] | None:
    content = location.read(key)
    if content is None:
        return None
    try:
        document = json.loads(content.tobytes())
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise StoreError(f"{key} of {location} is corrupt or half written: it is not valid JSON.")
    return document


def find_manifest(location: Location) -> Manifest | None:
    """Return a store's manifest, complete or not, or None where there is no dtrace store."""
    attributes = (read_json(location, ROOT) or {}).get("attributes")
    manifest = attributes.get("dtrace") if isinstance(attributes, dict) else None
    return manifest if isinstance(manifest, dict) and "version" in manifest else None


def checked_contents(manifest: Manifest, location: Location) -> Manifest:
    """Return what a manifest describes, if this release can read it and it is whole."""
    if manifest["version"] not in range(1, FORMAT_VERSION + 1):
        raise StoreError(
            f"{location} has store format {manifest['version']!r}, and this release of dtrace "
            f"reads formats up to {FORMAT_VERSION}. Upgrade dtrace-learn."
        )
    if manifest.get("complete") is not True:
        raise StoreError(
            f"{location} is incomplete: it is still being written, or its writer was stopped. "
            "Wait for the writer, or overwrite the store."
        )
    if digest(manifest.get("contents")) != manifest.get("digest"):
        raise StoreError(f"{ROOT} of {location} is corrupt or was edited: its digest is wrong.")
    return manifest["contents"]


def describe_array(array: ChunkedArray) -> Manifest:
    return {
        "dtype": "text" if array.dtype == TEXT else array.dtype.str,
        "shape": list(array.shape),
        "chunk_rows": array.chunk_rows,
        "checksums": array.checksums,
    }


def described_array(location: Location, key: str, entry: Manifest) -> ChunkedArray:
    """Return the array that a manifest lists, if zarr's own metadata still agrees."""
    metadata = read_json(location, f"{key}/{ROOT}")
    if metadata is None:
        raise StoreError(f"Array {key} of {location} is missing.")
    if metadata.get("shape") != entry["shape"]:
        raise StoreError(
            f"Array {key} of {location} has changed: it was written with shape {entry['shape']} "
            f"and now has {metadata.get('shape')}."
        )
    dtype = TEXT if entry["dtype"] == "text" else np.dtype(entry["dtype"])
    shape = tuple(entry["shape"])
    return ChunkedArray(location, key, dtype, shape, entry["chunk_rows"], entry["checksums"])


@dataclass(frozen=True)
class StoreWitness:
    """Reads the manifest's digest, which covers the checksum of every chunk."""

    location: Location
    expected: str

    def observe(self) -> str:
        manifest = find_manifest(self.location)
        if manifest is None:
            raise StoreError(f"There is no dtrace store at {self.location}.")
        checked_contents(manifest, self.location)
        return manifest["digest"]
