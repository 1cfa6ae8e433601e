"""Placement, the cache, read-ahead and the local pool, each on its own."""

import subprocess
import sys
import threading
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dtrace._data import as_dataset
from dtrace._engine import local_map, local_threads
from dtrace._engine.cache import ChunkCache
from dtrace._engine.execution.collection import share_work
from dtrace._engine.execution.placement import assign, split
from dtrace._engine.execution.reading import read_ahead

sizes = st.lists(st.integers(1, 1000), min_size=1, max_size=60)
crews = st.dictionaries(st.sampled_from("abcdef"), st.integers(1, 4), min_size=1)


def parts_of(counts):
    starts = np.cumsum([0, *counts])
    return [SimpleNamespace(start=starts[i], count=n, kind="stored") for i, n in enumerate(counts)]


def rows(parts):
    return sum(part.count for part in parts)


@given(sizes, st.integers(1, 9))
def test_split_is_in_order_and_balanced_by_rows(counts, threads):
    parts = parts_of(counts)
    shares = split(parts, threads)
    assert [part for share in shares for part in share] == parts
    assert len(shares) <= threads and all(shares)
    assert max(map(rows, shares)) <= sum(counts) / threads + max(counts)


@given(sizes, crews, crews)
def test_assign_gives_each_part_one_owner_and_no_worker_too_much(counts, before, after):
    parts = parts_of(counts)
    owned = assign(parts, after, assign(parts, before, {}))
    assert sorted((p for held in owned.values() for p in held), key=lambda p: p.start) == parts
    for worker, held in owned.items():
        assert rows(held) <= sum(counts) * after[worker] / sum(after.values()) + max(counts)


def test_only_the_parts_that_must_move_do():
    parts = parts_of([10] * 24)
    three = assign(parts, dict.fromkeys("abc", 1), {})
    for crew in ("ac", "abcd"):
        changed = assign(parts, dict.fromkeys(crew, 1), three)
        for worker in "ac":
            smaller, larger = sorted([three[worker], changed[worker]], key=len)
            assert all(part in larger for part in smaller)
        assert {len(held) for held in changed.values()} == {24 // len(crew)}


def test_fits_share_one_budget_equally():
    def scan(cache):
        cache.make_room()
        for key in range(20):
            cache.offer(key, np.empty(10, np.uint8))
            assert first.nbytes + second.nbytes <= 100
        return cache.nbytes

    first, second = ChunkCache(100), ChunkCache(100)
    assert [scan(cache) for cache in (first, second, first, second)] == [100, 0, 50, 50]
    first.keep_only()
    assert scan(second) == 100


def test_the_next_part_is_read_while_this_one_is_used():
    started = [threading.Event() for _ in range(4)]
    loaded = read_ahead(lambda part: started[part.start].set(), parts_of([1] * 4))
    next(loaded)
    assert started[1].wait(30) and not started[2].is_set()
    loaded.close()


def test_collections_that_share_work_are_told_from_those_that_do_not():
    X = da.ones((200, 4), chunks=(10, 2))
    assert not share_work(as_dataset(2 * X + 1, chunk_rows=10)._parts)
    assert share_work(as_dataset(X - X.mean(axis=0), chunk_rows=10)._parts)


def test_local_map_keeps_order_and_may_be_nested():
    with dask.config.set(num_workers=2):
        assert local_threads() == 2
        assert local_map(lambda n: sum(local_map(abs, range(n))), range(5)) == [0, 0, 1, 3, 6]
    with dask.config.set(scheduler="synchronous"):
        assert set(local_map(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}


def test_local_rounds_do_not_import_distributed():
    program = """
import operator, sys, numpy
from dtrace._data import as_dataset
from dtrace._engine import Engine
with Engine(as_dataset(numpy.ones((9, 2)), chunk_rows=2)) as engine:
    assert len(engine.map_reduce(list, operator.add, name="rows")) == 5
assert "distributed" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
