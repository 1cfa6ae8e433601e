"""The parts of a Dask collection: whether each can be computed alone, and what if not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dask.base import compute

from dtrace._data.containers import graphs


@dataclass(frozen=True)
class ComputedPart:
    """A part of a Dask collection, with the blocks that Dask computed for it."""

    part: Any
    blocks: Sequence[Any]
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


def persisted(parts: Sequence[Any]) -> list[Any]:
    """The futures on which the parts rest."""
    return graphs.futures_in(_tasks(parts))


def share_work(parts: Sequence[Any]) -> bool:
    return parts[0].kind == "lazy" and graphs.share_work([part.inputs for part in parts])


def need_scheduler(parts: Sequence[Any]) -> bool:
    """Whether a task cannot simply compute its own parts, so that Dask must, and keep them."""
    return bool(persisted(parts)) or graphs.are_restricted(_tasks(parts)) or share_work(parts)


def _tasks(parts: Sequence[Any]) -> list[Any]:
    return [task for part in parts for task in part.inputs] if parts[0].kind == "lazy" else []
