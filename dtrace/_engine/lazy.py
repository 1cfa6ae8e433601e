"""Whether the parts of a Dask collection can be computed one at a time."""

import sys
from collections.abc import Sequence
from typing import Any

from dask.core import get_dependencies
from dask.utils import ensure_dict

# Misaligned blocks make neighbours share a little work. A column mean or a shuffle shares it all.
_TOLERATED_REPEATS = 3


def are_independent(parts: Sequence[Any]) -> bool:
    """False if computing each part alone would repeat much work, or needs a cluster's futures."""
    graphs = {id(task.dask): task.dask for part in parts for task in part.inputs}
    graph: dict[Any, Any] = {}
    for each in graphs.values():
        graph.update(ensure_dict(each))
    distributed = sys.modules.get("distributed")
    if distributed is not None and distributed.futures_of(graph):
        return False
    needed: set[Any] = set()
    steps = 0
    for part in parts:
        ancestors = _ancestors(graph, {task.key for task in part.inputs})
        needed |= ancestors
        steps += len(ancestors)
        if steps > _TOLERATED_REPEATS * len(graph):
            return False
    return steps <= _TOLERATED_REPEATS * len(needed)


def _ancestors(graph: dict[Any, Any], keys: set[Any]) -> set[Any]:
    found, frontier = set(keys), list(keys)
    while frontier:
        new = set(get_dependencies(graph, frontier.pop())) - found
        found |= new
        frontier.extend(new & graph.keys())
    return found
