"""Which chunks go to which worker and thread."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any


def split(parts: Sequence[Any], count: int) -> list[list[Any]]:
    """At most `count` runs of consecutive parts, none empty, with about equal numbers of rows."""
    if len(parts) <= count:
        return [[part] for part in parts]
    total, before = sum(part.count for part in parts), 0
    runs = []
    for part in parts:
        runs.append(count * (2 * before + part.count) // (2 * total))  # Where its middle falls.
        before += part.count
    grouped = groupby(zip(runs, parts, strict=True), key=lambda pair: pair[0])
    return [[part for _, part in run] for _, run in grouped]


def assign(
    parts: Sequence[Any],
    threads: Mapping[str, int],
    previous: Mapping[str, Sequence[Any]],
    excess: float = 0.0,
) -> dict[str, list[Any]]:
    """Deal parts to workers by rows per thread, moving as few as possible from `previous`.

    A part that moves must be read again, so a worker gives up only what exceeds its fair share,
    by more than the fraction `excess`.
    """
    rows_per_thread = sum(part.count for part in parts) / sum(threads.values())
    owned: dict[str, list[Any]] = {worker: [] for worker in threads}
    room = {worker: rows_per_thread * count for worker, count in threads.items()}

    def give(worker: str, part: Any) -> None:
        owned[worker].append(part)
        room[worker] -= part.count

    for worker in threads:
        for part in previous.get(worker, ()):
            if (
                room[worker] + excess * rows_per_thread * threads[worker] >= part.count
                or not owned[worker]
            ):
                give(worker, part)
    placed = {part.start for kept in owned.values() for part in kept}
    former = {part.start: worker for worker, held in previous.items() for part in held}
    worker = next(iter(threads))
    for part in parts:
        if part.start in placed:
            continue
        # Filling one worker at a time keeps neighbouring rows together.
        if room[worker] < part.count:
            worker = max(room, key=lambda name: (room[name], name == former.get(part.start)))
        give(worker, part)
    return {name: sorted(held, key=lambda part: part.start) for name, held in owned.items() if held}
