"""The formats that are read. To add one, write its `Reader`, and list it here with its mark."""

import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import PurePosixPath

from dtrace._data.foreign.conversions import not_read
from dtrace._importer.files import File, require_pyarrow
from dtrace._importer.options import Options
from dtrace._importer.reader import Reader
from dtrace._importer.recipe import Recipe

# Imported when needed, because each format takes libraries that the others do without.
_READERS = {
    "csv": "delimited.DelimitedReader",
    "parquet": "parquet.ParquetReader",
    "arrow": "arrow.ArrowReader",
    "jsonl": "jsonl.JsonLinesReader",
    "fasttext": "fasttext.FastTextReader",
    "arff": "arff.ArffReader",
    "svmlight": "svmlight.SvmlightReader",
    "numpy": "arrays.ArrayReader",
    "safetensors": "arrays.ArrayReader",
}
_ARRAYS = ("numpy", "safetensors")
_BOM = rb"(?:\xef\xbb\xbf)?"
# What a file starts with, as it lies and once it is decompressed.
_BINARY_MARKS = {
    "parquet": rb"PAR1",
    "arrow": rb"ARROW1|\xff\xff\xff\xff",
    "numpy": rb"\x93NUMPY|PK\x03\x04.*\.npy",
    "safetensors": rb'....\0\0\0\0\{ *"',
}
_TEXT_MARKS = {
    "arff": rb"(?i)" + _BOM + rb"(\s|%[^\r\n]*[\r\n])*@relation\s",
    "jsonl": _BOM + rb'\s*\{[ \t]*"',
    "fasttext": _BOM + rb'\s*(__label__\S+[ \t\xc2]|[^\n,;"]*[ \t]__label__\S+[ \t]*\r?\n)',
}
_SVMLIGHT_LINE = re.compile(rb"([-+.,\deE]*|\?)([ \t]+(qid|\d+):[-+.\w]+)+\s*(#.*)?")
_SUFFIXES = {
    **dict.fromkeys([".svm", ".svmlight", ".libsvm"], "svmlight"),
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
    ".arff": "arff",
}
_NOT_READ = {
    "Excel": rb"\xd0\xcf\x11\xe0",
    "pickle": rb"\x80[\x02-\x05]",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "Matrix Market": rb"(?i)%%MatrixMarket",
    "JSON": _BOM + rb'\s*(\[\s*\{|\{\s*\n\s*")',
    "ORC": rb"ORC[\0-\x08\n\x0e-\x1f]",
    "Avro": rb"Obj\x01",
    "R": rb"(RD[XAB]\d\n)?X\n\0\0\0",
    "SQLite": rb"SQLite format 3\0",
}
_WIDE_TEXT = rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|([^\0]\0){4}|(\0[^\0]){4}"


def reader_for(file: File, options: Options, files: Sequence[File], like: Recipe | None) -> Reader:
    name = options.format or _detect(file, like, options.encoding)
    if options.layer and name not in _ARRAYS:
        raise ValueError(f"{file.name} is not a store or a file of arrays, which --layer is for")
    if name not in (*_ARRAYS, "svmlight"):
        require_pyarrow(file)
    module, reader = _READERS[name].split(".")
    return getattr(import_module(f"{__name__}.{module}"), reader)(file, options, files)


def _detect(file: File, like: Recipe | None, encoding: str | None) -> str:
    """Go by the content, since names such as data.txt and a9a say nothing."""
    with file.open() as raw:
        start = raw.read(64)
    suffixes = [suffix.lower() for suffix in PurePosixPath(file.path).suffixes]
    if name := _marked(start, _BINARY_MARKS):
        return name
    if start.startswith(b"PK") and ".npz" in suffixes:
        return "numpy"
    if start.startswith(b"\x89HDF"):
        raise ValueError(f"{file.name} is an HDF5 file, which cannot be mixed with other files")
    with file.decompressed() as (content, _):
        start = content.read(2**16)
    if name := _marked(start, _NOT_READ):
        raise ValueError(not_read(file.name, name))
    if name := _marked(start, _BINARY_MARKS):
        raise ValueError(f"{file.name} is a compressed {name} file: unpack it first")
    if not (encoding or re.match(_WIDE_TEXT, start)) and _is_binary(start):
        raise ValueError(f"{file.name} is a binary file, in none of: {', '.join(_READERS)}")
    if name := _marked(start, _TEXT_MARKS) or next(filter(None, map(_SUFFIXES.get, suffixes)), ""):
        return name
    if like is not None and like.format and not {".csv", ".tsv"}.intersection(suffixes):
        return like.format  # Lines of text without labels have no mark.
    # The last field may have been cut short by the read.
    fields = (b" ".join(line.split(b" ")[:100]) for line in start.splitlines()[:20])
    return "svmlight" if any(map(_SVMLIGHT_LINE.fullmatch, fields)) else "csv"


def _marked(start: bytes, marks: dict[str, bytes]) -> str | None:
    return next((name for name, mark in marks.items() if re.match(mark, start, re.DOTALL)), None)


def _is_binary(start: bytes) -> bool:
    """A tenth of random bytes are control characters. Text has a stray one, or NULs at its end."""
    content = start.rstrip(b"\0")
    if b"\0" not in content and content.isascii():
        return False
    return 50 * len(re.findall(rb"[\0-\x08\x0e-\x19]", content)) > len(content)
