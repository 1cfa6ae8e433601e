"""Outputs, local or at a URL: checked before the work starts, and in place only when whole."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from dtrace._cli.flags import Storage
from dtrace._redaction import redact


@dataclass(frozen=True)
class Folder:
    """A kind of output folder: it has the file `mark`, and its entries all match `names`."""

    mark: str
    names: str


class Output:
    """A file, or a folder of the given `kind`. An input, or any other folder, is never replaced."""

    def __init__(
        self,
        path: str,
        overwrite: bool,
        storage: Storage,
        *,
        inputs: Sequence[str | None] = (),
        kind: Folder | None = None,
    ) -> None:
        import fsspec

        self.name = redact(path)
        self._overwrite, self._kind = overwrite, kind
        self._local = None if "://" in path else Path(path).expanduser().resolve()
        location = str(self._local or path)
        self._filesystem: Any
        self._filesystem, self._path = fsspec.core.url_to_fs(location, **storage.options_for(path))
        for source in filter(None, inputs):
            if _overlaps(path, source, self._filesystem.exists(self._path)):
                raise ValueError(f"writing {self.name} would destroy {redact(source)}")
        self._check_free()
        if self._local and not self._local.parent.is_dir():
            raise FileNotFoundError(f"cannot write {self.name}: its folder does not exist")
        if self._local and not os.access(self._local.parent, os.W_OK | os.X_OK):
            raise PermissionError(f"cannot write {self.name}: no permission to write in its folder")

    @property
    def folder(self) -> Path | None:
        return self._local and self._local.parent

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A local path to write to, which becomes the output if the block ends well."""
        with tempfile.TemporaryDirectory(prefix=".dtrace-", dir=self.folder) as scratch:
            draft = Path(scratch, "new")
            yield draft
            self._check_free()
            if self._local is None:
                self._upload(draft)
                return
            if draft.is_file():
                with draft.open("rb+") as written:
                    os.fsync(written.fileno())
            old = Path(scratch, "old")
            try:
                if self._local.is_dir():
                    self._local.rename(old)
                draft.replace(self._local)
            finally:
                if old.exists() and not self._local.exists():
                    old.rename(self._local)

    def _check_free(self) -> None:
        filesystem, path = self._filesystem, self._path
        if not filesystem.exists(path):
            return
        if not self._overwrite:
            raise FileExistsError(f"{self.name} exists: pass --overwrite to replace it")
        if not filesystem.isfile(path if self._kind is None else f"{path}/{self._kind.mark}"):
            raise FileExistsError(f"{self.name} is not an output of this kind, so is not replaced")
        if self._kind is None:
            return
        for entry in sorted(filesystem.ls(path, detail=False)):
            name = entry.rstrip("/").removeprefix(path.rstrip("/")).lstrip("/")
            if name not in ("", ".DS_Store") and not re.fullmatch(self._kind.names, name):
                raise FileExistsError(
                    f"{self.name} holds {name}, which would be lost: move it, or choose another "
                    "output"
                )

    def _upload(self, draft: Path) -> None:
        if self._kind is None:
            self._filesystem.put_file(str(draft), self._path)
            return
        if self._filesystem.exists(self._path):
            self._filesystem.rm(self._path, recursive=True)
        files = [file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file()]
        # Object stores cannot rename, so the index at the top, which readers open, goes last.
        for name in sorted(files, key=lambda name: (-name.count("/"), name)):
            self._filesystem.makedirs(f"{self._path}/{name}".rpartition("/")[0], exist_ok=True)
            self._filesystem.put_file(str(draft / name), f"{self._path}/{name}")


def _overlaps(output: str, source: str, exists: bool) -> bool:
    """Whether the output holds an input, or is a file that a folder or a glob makes an input."""
    from dtrace._data import Location

    written, read = (Location.of(each).url.split("/") for each in (output, source))
    if read[: len(written)] == written:
        return True
    pairs = zip(written, read, strict=False)
    is_match = all(name == pattern or fnmatchcase(name, pattern) for name, pattern in pairs)
    return exists and is_match and len(written) >= len(read)
