from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import dask

from dtrace._engine import local_map, local_threads


def test_a_thread_that_a_task_starts_does_not_wait_on_the_full_pool():
    def task(_):
        with ThreadPoolExecutor(1) as own:
            return own.submit(copy_context().run, local_threads).result()

    with dask.config.set(num_workers=2):
        assert local_map(task, range(2)) == [1, 1]
        assert local_threads() == 2
