"""A local path or an fsspec URL, with credentials that never appear in text."""

import io
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from dtrace._data.errors import StoreError
from dtrace._data.retrying import http_status, in_place_of, may_pass, with_retries
from dtrace._data.storage.remote import RemoteFiles
from dtrace._redaction import passwords, redact

_PUBLIC_OPTIONS = ("endpoint_url", "region_name", "host")
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_REFUSALS = (PermissionError, ValueError, TypeError, *_ABSENT)


@dataclass(frozen=True, repr=False)
class Location:
    """A folder of files, or one file. `url` is an absolute path if it is local."""

    url: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Any, options: Mapping[str, Any] | None = None) -> "Location":
        """Resolve a path now: a worker has another working directory."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a path or a URL, not {type(path).__name__}.")
        url = re.sub(r"^(file|local)://", "", os.fspath(path))
        if not url:
            raise ValueError("path is empty.")
        if "://" in url:
            return cls(url.rstrip("/"), dict(options or {}))
        if options:
            raise ValueError(f"storage_options apply to URLs, but {url} is a local path.")
        return cls(str(Path(url).expanduser().resolve()))

    def __repr__(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def sibling(self, suffix: str) -> "Location":
        return Location(self.url + suffix, self.options)

    def read(self, key: str) -> np.ndarray | None:
        """Return a file's bytes, or None if there is no such file."""
        with self.guard(f"read {key} in"):
            try:
                if self.is_local:
                    return _read_file(Path(self.url, key))
                files, root = self._connect()
                return np.frombuffer(files.cat_file(f"{root}/{key}"), np.uint8)
            except _ABSENT:
                return None

    def write(self, key: str, *buffers: Any) -> None:
        with self.guard(f"write {key} in"):
            if self.is_local:
                path = Path(self.url, key)
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    file.writelines(buffers)
                return
            files, root = self._connect()
            if not files.async_impl:  # Object stores have no folders, and would make a bucket.
                files.makedirs(f"{root}/{key}".rpartition("/")[0], exist_ok=True)
            files.pipe_file(f"{root}/{key}", b"".join(buffers))

    def upload(self, file: Path, key: str = "") -> None:
        """Copy a local file to this URL, or to a key in it, without holding it in memory."""
        with self.guard("write"):
            files, root = self._connect()
            path = f"{root}/{key}".rstrip("/")
            if not files.async_impl:
                files.makedirs(path.rpartition("/")[0], exist_ok=True)
            files.put_file(str(file), path)

    def open(self) -> IO[bytes] | None:
        """Return the file at this very location, or None if there is none."""
        with self.guard("read"):
            try:
                if self.is_local:
                    return Path(self.url).open("rb")
                files, path = self._connect()
                return io.BytesIO(files.cat_file(path))
            except _ABSENT:
                return None

    def replace(self, fill: Callable[[IO[bytes]], object]) -> None:
        """Write the file at this very location. Whatever goes wrong, an old one stays whole."""
        if self.is_folder():
            raise StoreError(f"Cannot write {self}: it is a folder.")
        draft = self.sibling(f".{uuid.uuid4().hex[:8]}.partial")
        try:
            with self.guard("write"):
                if self.is_local:
                    Path(self.url).parent.mkdir(parents=True, exist_ok=True)
                    with Path(draft.url).open("wb") as file:
                        fill(file)
                        file.flush()
                        os.fsync(file.fileno())
                    Path(draft.url).replace(self.url)
                else:
                    files, path = self._connect()
                    fill(buffer := io.BytesIO())
                    files.replace(path, buffer.getvalue(), draft._connect()[1])
        except BaseException:
            with suppress(OSError, ValueError):
                with_retries(draft.remove, 0)
            raise

    def exists(self) -> bool:
        with self.guard("look at"):
            files, path = self._connect()
            files.invalidate_cache()
            return files.exists(path)

    def is_folder(self) -> bool:
        with self.guard("look at"):
            if self.is_local:
                return Path(self.url).is_dir()
            files, path = self._connect()
            files.invalidate_cache()
            return files.isdir(path)

    def has_file(self, key: str = "") -> bool:
        with self.guard("look at"):
            files, root = self._connect()
            return files.isfile(f"{root}/{key}".rstrip("/"))

    def entries(self) -> list[str] | None:
        """Return the names in the folder, or None if nothing is there. A file lists itself."""
        with self.guard("list"):
            try:
                if self.is_local:
                    path = Path(self.url)
                    return [each.name for each in ([path] if path.is_file() else path.iterdir())]
                files, root = self._connect()
                files.invalidate_cache()
                names = [name.rstrip("/") for name in files.ls(root, detail=False)]
                if files.isdir(root):
                    names = [name for name in names if name != root]
                return [name.rpartition("/")[2] for name in names]
            except FileNotFoundError:
                return None

    def remove(self, key: str = "") -> None:
        """Delete a file or a folder, by default this whole one, if it exists."""
        with self.guard("delete from"):
            if self.is_local:
                path = Path(self.url, key)
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
                return
            files, root = self._connect()
            files.invalidate_cache()
            files.rm(f"{root}/{key}".rstrip("/"))

    def copy_folder(self, key: str, destination: "Location") -> None:
        """Copy a folder to another URL of the same file system, without downloading it."""
        with self.guard("copy from"):
            files, root = self._connect()
            files.invalidate_cache()
            sources = files.find(f"{root}/{key}")
            new_root = destination._connect()[1]
            if sources:
                files.copy(sources, [new_root + name.removeprefix(root) for name in sources])

    @contextmanager
    def guard(self, action: str) -> Iterator[None]:
        """Turn a file system's errors into StoreError or, if trying again may help, OSError.

        The original is dropped from the traceback, as its text may hold credentials.
        """
        try:
            yield
        except (StoreError, MemoryError):
            raise
        except ImportError as error:
            hint = ' Run: pip install "dtrace-learn[s3]"' if "s3" in str(error).lower() else ""
            raise ImportError(f"Cannot {action} {self}: {self.scrub(error)}.{hint}") from None
        except Exception as error:
            message = f"Cannot {action} {self}: {self.scrub(error)}"
            is_refusal = isinstance(error, _REFUSALS) or http_status(error) is not None
            if is_refusal and not may_pass(error):
                raise StoreError(message) from None
            code = error.errno if isinstance(error, OSError) else None
            failure = OSError(message) if code is None else OSError(code, message)
            raise in_place_of(error, failure) from None

    def scrub(self, error: BaseException) -> str:
        """Return an error's text without this location's credentials."""
        secrets = [*_secrets(self.options), *passwords(self.url)]
        return redact(str(error) or type(error).__name__, secrets)

    def _connect(self) -> tuple[Any, str]:
        import fsspec

        files, root = fsspec.url_to_fs(self.url, **self.options)
        return files if self.is_local else RemoteFiles(files), root.rstrip("/")


def _read_file(path: Path) -> np.ndarray:
    """Read straight into the array that the caller keeps, without holding the GIL."""
    with path.open("rb") as file:
        content = np.empty(os.fstat(file.fileno()).st_size, np.uint8)
        return content[: file.readinto(content.data)]


def _secrets(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            if key not in _PUBLIC_OPTIONS:
                yield from _secrets(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets(item)
