"""Put a new store in place without ever losing what was there."""

import re
from contextlib import suppress
from pathlib import Path

from dtrace._data.errors import StoreError, StoreExistsError
from dtrace._data.storage.location import Location
from dtrace._data.storage.swapping import draft_of, finish_swap, swap
from dtrace._data.store.manifest import KEPT, MEMBERS, ROOT, Manifest, find_manifest, root_document

_NEXT_ROOT = f"{ROOT}.new"
_FOLDERS = (*MEMBERS, KEPT)
_OWN_FILES = (*_FOLDERS, _NEXT_ROOT, ROOT)
_IGNORED = {".DS_Store"}


class Destination:
    """Claims a path. Chunks are written to `workspace`, then `commit` or `discard` is called.

    A new store is written in place, marked incomplete until the end. A replacement is written
    beside the old store, which stays readable until the new one is whole.
    """

    def __init__(self, target: Location, overwrite: bool) -> None:
        if not target.is_local and re.search(r"[*?\[]", str(target)):
            # fsspec reads these as patterns when it deletes, which could match other stores.
            raise StoreError(f"Cannot write to {target}: a URL must not contain *, ? or [.")
        recover(target)
        entries = target.entries()
        self._target = target
        self._is_replacing = bool(set(entries or ()) - _IGNORED)
        self._made_folder = entries is None or self._is_replacing
        self.workspace = target
        if self._is_replacing:
            self._check_replaceable()
            if not overwrite:
                raise StoreExistsError(
                    f"{target} already exists. To replace it, pass overwrite=True "
                    "(--overwrite on the command line)."
                )
            self.workspace = draft_of(target)
        self._claim()

    def commit(self, contents: Manifest) -> None:
        """Mark the store complete and put it in place. On failure, tidy up."""
        try:
            document = root_document(contents)
            self._write_root(document)
            if self._is_replacing:
                self._check_replaceable()
                if self._target.is_local:
                    swap(self.workspace, self._target)
        except BaseException:
            self.discard()
            raise
        if self._is_replacing and not self._target.is_local:
            self._copy_into_place(document)

    def discard(self) -> None:
        """Delete what was written. The root goes last, so that a remnant can be overwritten."""
        with suppress(OSError, StoreError):  # The error that brought us here matters more.
            for key in _OWN_FILES:
                self.workspace.remove(key)
            if self._made_folder and self.workspace.entries() == []:
                self.workspace.remove()

    def _check_replaceable(self) -> None:
        if find_manifest(self._target) is None:
            raise StoreExistsError(
                f"{self._target} exists and is not a dtrace store, so it is never overwritten. "
                "Choose another path, or remove it yourself."
            )
        if others := sorted(set(self._target.entries() or ()) - {*_OWN_FILES, *_IGNORED}):
            raise StoreExistsError(
                f"{self._target} exists and holds {others[0]}, which is no part of a dtrace store "
                "and would be lost. Move it out, or choose another path."
            )

    def _claim(self) -> None:
        if not self.workspace.is_local:
            self.workspace.write(ROOT, root_document(None))
            return
        folder = Path(self.workspace.url)
        with self.workspace.guard("write"):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                with (folder / ROOT).open("xb") as file:
                    file.write(root_document(None))
            except FileExistsError:
                raise StoreExistsError(f"{folder} is being written by another process.") from None
            except BaseException:
                self.discard()
                raise

    def _write_root(self, document: bytes) -> None:
        if self.workspace.is_local:
            self.workspace.write(_NEXT_ROOT, document)
            Path(self.workspace.url, _NEXT_ROOT).replace(Path(self.workspace.url, ROOT))
        else:
            self.workspace.write(ROOT, document)

    def _copy_into_place(self, document: bytes) -> None:
        """Object stores cannot rename, so the whole new copy is kept until the target is too."""
        try:
            self._target.write(ROOT, root_document(None))
            for key in _FOLDERS:
                self._target.remove(key)
                self.workspace.copy_folder(key, self._target)
            self._target.write(ROOT, document)
        except (OSError, StoreError) as error:
            raise OSError(f"{error}. The new store is complete at {self.workspace}.") from None
        self.discard()


def recover(target: Location) -> None:
    """Finish an overwrite of a store whose writer was killed between its two renames."""
    finish_swap(target, lambda store: bool((find_manifest(store) or {}).get("complete")))
