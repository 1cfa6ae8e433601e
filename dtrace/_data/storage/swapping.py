"""Replace a local folder by two renames, and finish that if the writer is killed between them."""

import glob
import logging
import os
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dtrace._data.storage.location import Location

logger = logging.getLogger(__name__)

_TOKEN_BYTES = 4


def draft_of(target: Location) -> Location:
    """Return a new place beside the target, for what is to replace it."""
    return target.sibling(f".partial-{secrets.token_hex(_TOKEN_BYTES)}")


def swap(draft: Location, target: Location) -> None:
    """Put a whole `draft_of` the target in its place, and delete the old folder."""
    new, path = Path(draft.url), Path(target.url)
    old = Path(f"{path}.replaced-{new.name.rpartition('-')[2]}")
    with target.guard("replace"):
        _flush_to_disk(new)
        new.chmod(path.stat().st_mode)
        try:
            path.rename(old)
            _rename_once(new, path)
        finally:
            if not path.exists():
                old.rename(path)
    _delete_replaced(old)


def finish_swap(target: Location, is_whole: Callable[[Location], bool]) -> None:
    """Finish a swap whose writer was killed between its two renames, if there was one.

    The step is the one that the writer would take next, so it does no harm if that is still alive.
    """
    path = Path(target.url)
    if not target.is_local or os.path.lexists(path):
        return
    pattern = f"{glob.escape(path.name)}.replaced-{'[0-9a-f]' * 2 * _TOKEN_BYTES}"
    try:
        old = max(path.parent.glob(pattern), key=lambda each: each.stat().st_ctime_ns)
    except (ValueError, OSError):  # There is none, or its writer has just finished.
        return
    new = Path(f"{path}.partial-{old.name.rpartition('-')[2]}")
    for folder in (new, old):
        if is_whole(Location(str(folder))):
            with target.guard(f"move {folder}, where a stopped overwrite left it, to"):
                _rename_once(folder, path)
            _delete_replaced(old)
            which = "new" if folder == new else "old"
            logger.warning("An overwrite of %s was stopped; the %s one is there now", path, which)
            return


def _rename_once(folder: Path, target: Path) -> None:
    """Rename, unless another process has just done so."""
    try:
        folder.rename(target)
    except OSError:
        if folder.exists() or not target.exists():
            raise


def _delete_replaced(old: Path) -> None:
    """First take away its name, so that a half-deleted folder is never brought back."""
    name, _, token = str(old).rpartition(".replaced-")
    with suppress(FileNotFoundError):
        shutil.rmtree(old.rename(f"{name}.partial-{token}-old"))


def _flush_to_disk(folder: Path) -> None:
    """Make sure that a power cut just after the old folder is deleted does not take the new."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
