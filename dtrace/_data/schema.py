"""Where the pickles of release 0.1.0 look for this class."""

from dtrace._data.targets.schema import Schema

__all__ = ["Schema"]
