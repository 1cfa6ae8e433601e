"""Outputs, local or at a URL: checked before the work starts, and in place only when whole."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dtrace._cli.flags import Storage
from dtrace._cli.terminal import without_credentials


class Output:
    """A file or, if it has a `mark`, a folder. Only a folder holding that file is ever replaced."""

    def __init__(
        self,
        path: str,
        overwrite: bool,
        storage: Storage,
        *,
        inputs: Sequence[str | None] = (),
        mark: str | None = None,
    ) -> None:
        import fsspec

        self.name = without_credentials(path)
        self._overwrite, self._mark = overwrite, mark
        self._local = None if "://" in path else Path(path).expanduser().resolve()
        location = str(self._local or path)
        self._filesystem: Any
        self._filesystem, self._path = fsspec.core.url_to_fs(location, **storage.options_for(path))
        for source in filter(None, inputs):
            inside = self._local and Path(source).expanduser().resolve().is_relative_to(self._local)
            if source == path or inside:
                raise ValueError(f"writing {self.name} would destroy {source}")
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
            if self._local.is_dir():
                self._local.rename(Path(scratch, "old"))
            elif draft.is_file():
                with draft.open("rb+") as written:
                    os.fsync(written.fileno())
            draft.replace(self._local)

    def _check_free(self) -> None:
        filesystem, path = self._filesystem, self._path
        if not filesystem.exists(path):
            return
        if not self._overwrite:
            raise FileExistsError(f"{self.name} exists: pass --overwrite to replace it")
        if self._mark is None:
            is_replaceable = filesystem.isfile(path)
        else:
            is_replaceable = filesystem.isfile(f"{path}/{self._mark}")
        if not is_replaceable:
            raise FileExistsError(f"{self.name} is not an output of this kind, so is not replaced")

    def _upload(self, draft: Path) -> None:
        if self._mark is None:
            self._filesystem.put_file(str(draft), self._path)
            return
        if self._filesystem.exists(self._path):
            self._filesystem.rm(self._path, recursive=True)
        files = [file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file()]
        # Object stores cannot rename, so the index at the top, which readers open, goes last.
        for name in sorted(files, key=lambda name: (-name.count("/"), name)):
            self._filesystem.makedirs(f"{self._path}/{name}".rpartition("/")[0], exist_ok=True)
            self._filesystem.put_file(str(draft / name), f"{self._path}/{name}")
