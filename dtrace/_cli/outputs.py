"""Outputs, local or at a URL: checked before the work starts, and in place only when whole."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from dtrace._cli.flags import Storage
from dtrace._redaction import redact

# Marks a folder at a URL while it is replaced, so that what a kill leaves can be overwritten.
_UNFINISHED = ".dtrace-unfinished"
_INDEX_SUFFIX = ".json"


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
        from dtrace._data import Location
        from dtrace._data.storage.swapping import finish_swap

        self.name = redact(path)
        self._overwrite, self._kind = overwrite, kind
        is_remote = not Location.of(path).is_local
        self._target = Location.of(path, storage.options_for(path) if is_remote else None)
        if kind is not None:
            finish_swap(self._target, lambda folder: folder.has_file(kind.mark))
        exists = self._target.exists()
        for source in filter(None, inputs):
            if _overlaps(path, source, exists):
                raise ValueError(f"writing {self.name} would destroy {redact(source)}")
        self._check_free()
        if self.folder and not self.folder.is_dir():
            raise FileNotFoundError(f"cannot write {self.name}: its folder does not exist")
        if self.folder and not os.access(self.folder, os.W_OK | os.X_OK):
            raise PermissionError(f"cannot write {self.name}: no permission to write in its folder")

    @property
    def folder(self) -> Path | None:
        return Path(self._target.url).parent if self._target.is_local else None

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A local path to write to, which becomes the output if the block ends well."""
        with tempfile.TemporaryDirectory(prefix=".dtrace-", dir=self.folder) as scratch:
            draft = Path(scratch, "new")
            yield draft
            if self._target.is_local:
                self._check_free()
                self._rename(draft)
                return
            try:
                self._check_free()
                self._upload(draft)
            except (OSError, ValueError) as error:
                # It may have taken hours to make.
                name = self.name.rstrip("/").rpartition("/")[2].partition("?")[0]
                kept = draft.rename(Path(tempfile.mkdtemp(prefix="dtrace-"), name or "output"))
                raise OSError(f"{error}. The output is kept at {kept}") from None

    def _check_free(self) -> None:
        target, kind = self._target, self._kind
        if not target.exists():
            return
        if not self._overwrite:
            raise FileExistsError(f"{self.name} exists: pass --overwrite to replace it")
        if not any(map(target.has_file, [kind.mark, _UNFINISHED] if kind else [""])):
            raise FileExistsError(f"{self.name} is not an output of this kind, so is not replaced")
        if kind is None:
            return
        for name in sorted(target.entries() or ()):
            if name not in (_UNFINISHED, ".DS_Store") and not re.fullmatch(kind.names, name):
                raise FileExistsError(
                    f"{self.name} holds {name}, which would be lost: move it, or choose another "
                    "output"
                )

    def _rename(self, draft: Path) -> None:
        from dtrace._data.storage.swapping import draft_of, swap

        if self._target.is_folder():
            beside = draft_of(self._target)
            try:
                draft.rename(beside.url)
                swap(beside, self._target)
            finally:
                beside.remove()
            return
        if draft.is_file():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(self._target.url)

    def _upload(self, draft: Path) -> None:
        """Object stores cannot rename, so a folder's index is the first to go and last to come."""
        target = self._target
        if self._kind is None:
            target.upload(draft)
            return
        target.write(_UNFINISHED, b"")
        old = set(target.entries() or ()) - {_UNFINISHED}
        for name in sorted(old, key=lambda name: not name.endswith(_INDEX_SUFFIX)):
            target.remove(name)
        files = [file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file()]
        for name in sorted(
            files, key=lambda name: (-name.count("/"), name.endswith(_INDEX_SUFFIX))
        ):
            target.upload(draft / name, name)
        target.remove(_UNFINISHED)


def _overlaps(output: str, source: str, exists: bool) -> bool:
    """Whether the output holds an input, or is a file that a folder or a glob makes an input."""
    from dtrace._data import Location

    written, read = (Location.of(each).url.split("/") for each in (output, source))
    if read[: len(written)] == written:
        return True
    pairs = zip(written, read, strict=False)
    is_match = all(name == pattern or fnmatchcase(name, pattern) for name, pattern in pairs)
    return exists and is_match and len(written) >= len(read)
