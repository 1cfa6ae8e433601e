"""The parts of a Dask collection: whether each can be computed alone, and what if not."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dask.base import compute
from dask.core import get_dependencies
from dask.utils import ensure_dict

# Misaligned blocks make neighbours share a little work. A column mean or a shuffle shares it all.
_TOLERATED_REPEATS = 3


@dataclass(frozen=True)
class ComputedPart:
    """A part of a Dask collection, with the blocks that Dask computed for it."""

    part: Any
    blocks: tuple[Any, ...]
    kind = "memory"

    @property
    def start(self) -> int:
        return self.part.start

    @property
    def count(self) -> int:
        return self.part.count

    def load(self, features: bool = True) -> Any:
        return self.part.assemble(*self.blocks, features=features)


def compute_together(parts: Sequence[Any]) -> list[ComputedPart]:
    [blocks] = compute([part.inputs for part in parts], scheduler="threads")
    return [ComputedPart(part, own) for part, own in zip(parts, blocks, strict=True)]


def are_persisted(parts: Sequence[Any]) -> bool:
    """Whether the parts rest on results that a cluster holds."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and bool(distributed.futures_of(_graph(parts)))


def share_work(parts: Sequence[Any]) -> bool:
    """Whether computing the parts one at a time would repeat much of their graph."""
    graph = _graph(parts)
    needed: set[Any] = set()
    steps = 0
    for part in parts:
        ancestors = _ancestors(graph, {task.key for task in part.inputs})
        needed |= ancestors
        steps += len(ancestors)
        if steps > _TOLERATED_REPEATS * len(graph):
            return True
    return steps > _TOLERATED_REPEATS * len(needed)


def _graph(parts: Sequence[Any]) -> dict[Any, Any]:
    graphs = {id(task.dask): task.dask for part in parts for task in part.inputs}
    return {key: task for graph in graphs.values() for key, task in ensure_dict(graph).items()}


def _ancestors(graph: dict[Any, Any], keys: set[Any]) -> set[Any]:
    found, frontier = set(keys), list(keys)
    while frontier:
        new = set(get_dependencies(graph, frontier.pop())) - found
        found |= new
        frontier.extend(key for key in new if key in graph)
    return found
