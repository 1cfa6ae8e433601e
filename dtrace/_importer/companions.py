"""Targets, weights and the like in files of their own, one for each shard of the features."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from dtrace._importer.files import File, find_files
from dtrace._importer.options import Options

_SUFFIXES = (".npy", ".npz", ".safetensors")


def is_companion(name: str | None) -> bool:
    return name is not None and name.lower().endswith(_SUFFIXES)


def companions_of(options: Options) -> list[File]:
    names = filter(is_companion, [*options.target, *options.side_columns])
    return [file for name in names for file in find_files([str(name)], options.storage_options)]


def paired(files: Sequence[File], pattern: str, options: Options) -> dict[str, File]:
    """For the path of each of `files`, the one of the pattern's files that has its number."""
    others = find_files([pattern], options.storage_options)
    if len(files) == len(others) == 1:
        numbers = [_numbers(PurePosixPath(file.path).stem)[-1:] for file in (*files, *others)]
        if "*" not in pattern or not all(numbers) or numbers[0] == numbers[1]:
            return {files[0].path: others[0]}
        raise ValueError(f"{files[0].name} and {others[0].name} do not have the same number")
    if len(others) == 1 and "*" not in pattern:
        raise ValueError(
            f"{others[0].name} is one file, and the features are in {len(files)}. Name one for "
            "each by a pattern in quotes, such as 'labels_*.npy'"
        )
    own, theirs = _by_number(files), _by_number(others)
    for these, those, kind in ((own, theirs, pattern), (theirs, own, "the features")):
        if lone := [file for number, file in these.items() if number not in those]:
            raise ValueError(f"{lone[0].name} has no shard with its number among {kind}")
    return {file.path: theirs[number] for number, file in own.items()}


def _by_number(files: Sequence[File]) -> dict[tuple[int, ...], File]:
    """Only the numbers that differ among the files count: not the 768 of emb_768_1.npy."""
    numbers = [_numbers(file.path) for file in files]
    if len(set(map(len, numbers))) == 1:
        varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
        numbers = list(zip(*varying, strict=True)) or [each[-1:] for each in numbers]
    found = dict(zip(numbers, files, strict=True))
    if len(found) < len(files):
        raise ValueError(f"{files[0].name} and the files beside it need numbers to be paired by")
    return found


def _numbers(path: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"[0-9]+", path)))
