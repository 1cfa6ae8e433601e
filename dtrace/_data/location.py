"""A local path or an fsspec URL, with credentials that never appear in text."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dtrace._data.errors import StoreError
from dtrace._redaction import passwords, redact

_PUBLIC_OPTIONS = ("endpoint_url", "region_name", "host")
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


@dataclass(frozen=True, repr=False)
class Location:
    """A folder of files. `url` is an absolute path if it is local."""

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
            if files.exists(target := f"{root}/{key}".rstrip("/")):
                files.rm(target, recursive=True)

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
            if isinstance(error, (PermissionError, ValueError, TypeError, *_ABSENT)):
                raise StoreError(message) from None
            if isinstance(error, OSError) and error.errno is not None:
                raise OSError(error.errno, message) from None
            raise OSError(message) from None

    def scrub(self, error: BaseException) -> str:
        """Return an error's text without this location's credentials."""
        secrets = [*_secrets(self.options), *passwords(self.url)]
        return redact(str(error) or type(error).__name__, secrets)

    def _connect(self) -> tuple[Any, str]:
        import fsspec

        files, root = fsspec.url_to_fs(self.url, **self.options)
        return files, root.rstrip("/")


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
