"""Recognising a library's objects without paying to import it."""

import sys
from importlib import import_module
from typing import Any


def if_imported(name: str) -> Any:
    """The module, or None if it is not in use. If another thread is importing it, this waits."""
    return sys.modules.get(name) and import_module(name)
