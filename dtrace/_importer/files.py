"""Finding files, and opening them whatever their compression."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO, Any

import fsspec

from dtrace._data.foreign.conversions import not_read
from dtrace._data.storage.remote import RemoteFiles
from dtrace._redaction import redact

# Hugging Face writes these beside the Arrow files of a data set.
_DESCRIPTIONS = {"dataset_info.json", "state.json"}


@dataclass(frozen=True)
class File:
    """One input file. `name` is for messages, and has no credentials."""

    filesystem: Any
    path: str
    name: str
    size: int

    def open(self) -> IO[bytes]:
        return self.filesystem.open(self.path, "rb")

    @contextmanager
    def decompressed(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file's content, and the file itself, whose position tells the progress."""
        try:
            with self.open() as raw, self._decompress(raw) as content:
                yield content, raw
        except (
            EOFError,
            zlib.error,
            lzma.LZMAError,
            gzip.BadGzipFile,
            zipfile.BadZipFile,
        ) as error:
            raise ValueError(f"{self.name} is cut short or damaged: {error}") from error

    def _decompress(self, raw: IO[bytes]) -> Any:
        magic = raw.read(10)
        raw.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            return gzip.open(raw)
        if re.match(rb"BZh\d1AY&SY", magic):
            return bz2.open(raw)
        if magic.startswith(b"\xfd7zXZ\x00"):
            return lzma.open(raw)
        if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(magic[:4]):
            return require_pyarrow(self).CompressedInputStream(raw, codec)
        if magic.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(raw)
            members = [name for name in archive.namelist() if not _is_incidental(name)]
            if "xl/workbook.xml" in members:
                raise ValueError(not_read(self.name, "Excel"))
            if any(member.endswith("/data.pkl") for member in members):
                raise ValueError(not_read(self.name, "PyTorch"))
            if len(members) != 1:
                raise ValueError(f"{self.name} holds {len(members)} files: unpack it first")
            return archive.open(members[0])
        return raw


def find_files(patterns: Sequence[str], storage_options: Mapping[str, Any]) -> list[File]:
    """The files named by paths, URLs, globs and folders, each glob's in natural order."""
    files: dict[str, File] = {}
    for pattern in patterns:
        is_url = "://" in pattern
        if is_url:
            filesystem, path = fsspec.core.url_to_fs(pattern, **storage_options)
            filesystem = RemoteFiles(filesystem)
        else:
            filesystem, path = fsspec.filesystem("file"), Path(pattern).expanduser().absolute()
        for found in _expand(filesystem, str(path), redact(pattern)):
            name = redact(filesystem.unstrip_protocol(found)) if is_url else _shortened(found)
            if found in files:
                raise ValueError(f"{name} is named twice, so its rows would count twice")
            files[found] = File(filesystem, found, name, filesystem.size(found) or 0)
    return list(files.values())


def require_pyarrow(file: File) -> Any:
    try:
        return import_module("pyarrow")
    except ImportError:
        raise ImportError(
            f"reading {file.name} needs pyarrow: pip install 'dtrace-learn[tables]'"
        ) from None


def _expand(filesystem: Any, path: str, shown: str) -> list[str]:
    # A name that exists is never a pattern, whatever brackets it has.
    if filesystem.isfile(path):
        return [path]
    found = []
    for match in [path] if filesystem.isdir(path) else filesystem.glob(path):
        if filesystem.isdir(match):
            found += _inside(filesystem, match, shown)
        else:
            found.append(match)
    if not found:
        raise FileNotFoundError(f"no file matches {shown}")
    return sorted(found, key=_natural_order)


def _inside(filesystem: Any, folder: str, shown: str) -> list[str]:
    paths = [path for path in filesystem.find(folder) if not _is_incidental(path[len(folder) :])]
    names = {PurePosixPath(path).name.removesuffix(".gz") for path in paths}
    if "dataset_dict.json" in names:
        raise ValueError(f"{shown} holds several splits: name one, such as {shown}/train")
    if any(name.endswith("matrix.mtx") for name in names):
        raise ValueError(not_read(shown, "10x"))
    if names >= _DESCRIPTIONS:
        return [path for path in paths if re.search(r"/(?!cache-)[^/]*\.arrow$", path)]
    return paths


def _is_incidental(name: str) -> bool:
    """Folders, and the marks that Spark and macOS leave beside data, such as _SUCCESS."""
    return name.endswith("/") or any(part.startswith((".", "_")) for part in name.split("/"))


def _natural_order(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _shortened(path: str) -> str:
    local = Path(path)
    return str(local.relative_to(Path.cwd()) if local.is_relative_to(Path.cwd()) else local)
