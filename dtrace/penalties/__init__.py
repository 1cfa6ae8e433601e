"""Penalties. Pass one as `penalty=`, or subclass `Penalty` to add your own."""

from dtrace.penalties._base import Penalty
from dtrace.penalties._sparse import L1, Group
from dtrace.penalties._trace import Trace

__all__ = ["L1", "Group", "Penalty", "Trace"]
