"""Mappers whose results show what the engine did, and ways to look inside a cluster."""

import os
import threading
import time
import uuid
from dataclasses import dataclass

import numpy as np

from dtrace._engine.cache import cached_bytes


@dataclass
class Chunk:
    start: int
    X: np.ndarray
    decoding: str

    @property
    def nbytes(self):
        return self.X.nbytes


@dataclass(frozen=True)
class Visit:
    start: int
    decoding: str
    process: int
    thread: int
    task: str
    total: float


def prepare(rows):
    return Chunk(rows.start, rows.X, uuid.uuid4().hex)


def visit(chunks, pause=0.0):
    """One `Visit` a chunk. Combine them with `operator.add`."""
    task, visits = uuid.uuid4().hex, []
    for chunk in chunks:
        time.sleep(pause)
        where = os.getpid(), threading.get_ident(), task
        visits.append(Visit(chunk.start, chunk.decoding, *where, float(chunk.X.sum())))
    return visits


def assert_complete(visits, X, chunk_rows):
    """Each chunk was seen exactly once, with the right values."""
    expected = {at: X[at : at + chunk_rows].sum() for at in range(0, len(X), chunk_rows)}
    assert sorted((each.start, each.total) for each in visits) == sorted(expected.items())


def whole_numbers(rows, columns=3, seed=0):
    """Features whose sums are exact in any order."""
    return np.random.default_rng(seed).integers(-99, 99, (rows, columns)).astype(float)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"{condition} never held"
        time.sleep(0.02)


def is_idle_and_empty(client):
    tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    held = client.run(lambda dask_worker: len(dask_worker.state.tasks) + cached_bytes())
    return tasks == 0 and not any(held.values())
