"""An fsspec file system for storage that may fail for a while."""

import io
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from glob import has_magic
from typing import IO, Any

from dtrace._data.retrying import may_pass, with_retries
from dtrace._redaction import redact


class RemoteFiles:
    """Has the methods of the file system that it wraps, and tries each again if it may help.

    fsspec's own `exists`, `isfile` and `isdir` answer False when the server is in trouble, and its
    `rm` takes brackets for a pattern. These do neither.
    """

    def __init__(self, system: Any) -> None:
        self._system = system

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFiles, (self._system,)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._system, name)
        return partial(_persistently, found) if callable(found) else found

    def exists(self, path: str) -> bool:
        return self._kind(path) is not None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory"

    def open(self, path: str, mode: str = "rb") -> IO[bytes]:
        if mode != "rb":
            raise ValueError("a remote file is written whole, since a stream cannot be repeated")
        return io.BufferedReader(_Download(partial(self._system.open, path, mode)))

    def rm(self, path: str, recursive: bool = True) -> None:
        """Delete a file or a folder, if it exists."""
        with suppress(FileNotFoundError):
            if not has_magic(path):
                _persistently(self._system.rm, path, recursive=recursive)
                return
            for file in self.find(path):
                with suppress(FileNotFoundError):  # An attempt that seemed to fail deleted it.
                    self.rm_file(file)
            if not self.async_impl and self.isdir(path):  # Object stores have no folders.
                for folder in sorted({path, *self.find(path, withdirs=True)}, reverse=True):
                    self.rmdir(folder)

    def replace(self, path: str, content: bytes, draft: str) -> None:
        """Write a file so that no reader sees a part of it, by way of `draft` if need be."""
        from fsspec import AbstractFileSystem

        # An object store's write is atomic, and the generic `mv` is a copy, which gains nothing.
        if self.async_impl or type(self._system).mv is AbstractFileSystem.mv:
            self.pipe_file(path, content)
        else:
            self.pipe_file(draft, content)
            self.mv(draft, path)

    def _kind(self, path: str) -> str | None:
        try:
            return self.info(path)["type"]
        except FileNotFoundError:
            return None


class _Download(io.RawIOBase):
    """A file that is opened again, at the same place, when a read fails."""

    def __init__(self, reopen: Callable[[], IO[bytes]]) -> None:
        self._reopen = reopen
        self._file: Any = None
        self._position = 0
        self._do(lambda file: None)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._do(lambda file: file.seek(offset, whence))
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._do(lambda file: file.read(len(buffer)))
        buffer[: len(content)] = content
        return len(content)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()

    def _do(self, action: Callable[[Any], Any]) -> Any:
        def attempt() -> Any:
            file, self._file = self._file or self._reopen(), None
            if file.tell() != self._position:
                file.seek(self._position)
            result = action(file)
            self._file, self._position = file, file.tell()
            return result

        return _persistently(attempt)


def _persistently(method: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call a method with retries. Trouble that lasts is an OSError, and never a missing file."""

    def attempt() -> Any:
        try:
            return method(*args, **options)
        except Exception as error:
            is_masked = isinstance(error, FileNotFoundError)
            if may_pass(error) and (is_masked or not isinstance(error, OSError)):
                reason = error.__cause__ if is_masked else error
                raise ConnectionError(redact(str(reason))) from None
            raise

    return with_retries(attempt)
