"""Finding files, opening them whatever their compression, and telling their format."""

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

from dtrace._redaction import redact

_SVMLIGHT_LINE = re.compile(rb"[-+.,\deE]*([ \t]+(qid|\d+):[-+.\w]+)+\s*(#.*)?")
_ARFF_START = re.compile(rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*[\r\n])*@relation\s")
_SVMLIGHT_SUFFIXES = {".svm", ".svmlight", ".libsvm"}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    b"\x89HDF": "an HDF5 file, which must be the only DATA, and be named by its own path",
    b"ARROW1": "an Arrow file: save it as Parquet",
    b"\x80\x04": "a pickle, which is never loaded: save it as Parquet or .npz",
    b"\x80\x05": "a pickle, which is never loaded: save it as Parquet or .npz",
}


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
                raise ValueError(f"{self.name} is an Excel workbook: save it as CSV")
            if len(members) != 1:
                raise ValueError(f"{self.name} holds {len(members)} files: unpack it first")
            return archive.open(members[0])
        return raw

    def detect_format(self) -> str:
        """Go by the content, since names such as data.txt and a9a say nothing."""
        with self.open() as raw:
            magic = raw.read(64)
        if magic.startswith(b"PAR1"):
            return "parquet"
        if magic.startswith(b"\x93NUMPY"):
            return "numpy"
        suffixes = {suffix.lower() for suffix in PurePosixPath(self.path).suffixes}
        if magic.startswith(b"PK\x03\x04") and (b".npy" in magic or ".npz" in suffixes):
            return "numpy"
        for signature, what in _OTHER_FORMATS.items():
            if magic.startswith(signature):
                raise ValueError(f"{self.name} is {what}")
        with self.decompressed() as (content, _):
            start = content.read(2**16)
        if ".arff" in suffixes or _ARFF_START.match(start):
            return "arff"
        lines = start.splitlines()[:20]
        # The last field may have been cut short by the read.
        fields = (b" ".join(line.split(b" ")[:100]) for line in lines)
        if suffixes & _SVMLIGHT_SUFFIXES or any(map(_SVMLIGHT_LINE.fullmatch, fields)):
            return "svmlight"
        return "csv"


def find_files(patterns: Sequence[str], storage_options: Mapping[str, Any]) -> list[File]:
    """The files named by paths, URLs, globs and folders, each glob's in natural order."""
    files: dict[str, File] = {}
    for pattern in patterns:
        is_url = "://" in pattern
        if is_url:
            filesystem, path = fsspec.core.url_to_fs(pattern, **storage_options)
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
            inside = filesystem.find(match)
            found += [name for name in inside if not _is_incidental(name[len(match) :])]
        else:
            found.append(match)
    if not found:
        raise FileNotFoundError(f"no file matches {shown}")
    return sorted(found, key=_natural_order)


def _is_incidental(name: str) -> bool:
    """Folders, and the marks that Spark and macOS leave beside data, such as _SUCCESS."""
    return name.endswith("/") or any(part.startswith((".", "_")) for part in name.split("/"))


def _natural_order(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _shortened(path: str) -> str:
    local = Path(path)
    return str(local.relative_to(Path.cwd()) if local.is_relative_to(Path.cwd()) else local)
