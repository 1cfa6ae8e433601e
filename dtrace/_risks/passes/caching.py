"""`cached_property` for values that may take a pass.

Python 3.11's holds one lock for all instances. A fit that waits for a shared pass inside it would
block the next fit, for which that pass waits in turn.
"""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:
    import functools
    from contextlib import nullcontext

    class cached_property(functools.cached_property):
        def __init__(self, func):
            super().__init__(func)
            self.lock = nullcontext()


__all__ = ["cached_property"]
