"""Whole fits through failures, each held to the independent judge."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import dtrace
from benchmarks import faults
from benchmarks.judge import certify
from benchmarks.processes import DiesAtTask, Processes
from tests.probes import is_idle_and_empty, wait_until

X, y = faults.make_problem(np.random.default_rng(1), 4_000)


@pytest.fixture
def store(tmp_path):
    return dtrace.write_dataset(tmp_path / "store", X, y, chunk_rows=250)


def assert_certified(model):
    assert certify(X, y, model.coef_, model.intercept_, model.alpha_)[1] <= model.tol


def test_a_worker_dies_in_every_phase_and_only_the_time_changes(cluster, store):
    cluster.add_worker()
    phases = [("parts", 1), ("cache", 1), ("labels", 1), ("statistics", 1), ("gradient", 2)]
    doomed = [cluster.add_worker(plugins=[DiesAtTask(f"dtrace-{name}", n)]) for name, n in phases]
    model = dtrace.LogisticRegression(client=cluster.client).fit(store)
    assert not any(worker.process.is_alive() for worker in doomed)
    assert_certified(model)
    calm = dtrace.LogisticRegression(client="threads").fit(store)
    assert model.result_.passes == calm.result_.passes
    wait_until(partial(is_idle_and_empty, cluster.client))


def test_a_step_goes_on_when_a_worker_dies_with_its_share_of_the_sketch(cluster, store):
    cluster.add_worker()
    doomed = cluster.add_worker(plugins=[DiesAtTask("dtrace-sketch", 6)])
    with faults.sketches_on_workers():
        hit, calm = (
            dtrace.LogisticRegression(client=client, random_state=0).fit(store)
            for client in (cluster.client, "threads")
        )
    assert not doomed.process.is_alive()
    assert (hit.result_.passes, hit.result_.counts) == (calm.result_.passes, calm.result_.counts)
    np.testing.assert_allclose(hit.coef_, calm.coef_, atol=1e-5)


def test_r1d_recomputes_the_projections_that_a_dead_worker_held(cluster, store):
    cluster.add_worker()
    doomed = cluster.add_worker(plugins=[DiesAtTask("dtrace-weights", 2)])
    model = dtrace.LogisticRegression(
        solver="r1d", alpha_ratio=0.7, tol=0.02, client=cluster.client
    )
    assert_certified(model.fit(store))
    assert not doomed.process.is_alive()


def test_two_fits_share_a_cluster(client, store):
    models = [dtrace.LogisticRegression(alpha_ratio=ratio, client=client) for ratio in (0.3, 0.01)]
    with ThreadPoolExecutor(2) as pool:
        for model in pool.map(lambda model, data: model.fit(*data), models, [(store,), (X, y)]):
            assert_certified(model)
    wait_until(partial(is_idle_and_empty, client))


def test_a_fit_resumes_on_a_new_cluster_after_its_scheduler_is_killed(cluster, store, tmp_path):
    cluster.add_worker(plugins=[DiesAtTask("dtrace-gradient", 4)])
    driver = cluster.start(faults.drive, cluster.scheduler.address, tmp_path)
    wait_until(lambda: not cluster.client.nthreads(), 120)
    cluster.scheduler.kill()
    driver.kill()
    with Processes() as fresh:
        fresh.add_worker()
        faults.drive(fresh.scheduler.address, tmp_path)
        gradients = fresh.client.run_on_scheduler(count_gradients)
    model = dtrace.load(tmp_path / "model")
    assert_certified(model)
    calm = dtrace.LogisticRegression(client="threads").fit(store)
    # The statistics pass and three gradients were done, and at most two passes are repeated.
    assert gradients <= calm.result_.passes - 4 + 2


class Interrupted(Exception):
    pass


def interrupt(record, _):
    if record.passes >= 3:
        raise Interrupted


def test_a_checkpoint_resumes_on_smaller_workers_or_names_memory(tmp_path):
    wide = np.pad(X[::20], [(0, 0), (0, 1_000)]), y[::20]
    store = dtrace.write_dataset(tmp_path / "store", *wide)
    job = partial(dtrace.LogisticRegression, alpha_ratio=0.3, checkpoint=tmp_path / "run")
    model = job(client="threads")
    model._observer = interrupt
    with pytest.raises(Interrupted):
        model.fit(store)
    unmanaged = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
    with Processes(unmanaged) as cluster:
        too_small_for_the_model = cluster.add_worker(memory_limit=100_000)
        with pytest.raises(ValueError, match="another amount of memory"):
            job(client=cluster.client).fit(store)
        too_small_for_the_model.kill()
        wait_until(lambda: not cluster.client.nthreads())
        cluster.add_worker(memory_limit=500_000_000)
        model = job(client=cluster.client).fit(store)
    assert certify(*wide, model.coef_, model.intercept_, model.alpha_)[1] <= model.tol


def count_gradients(dask_scheduler):
    return dask_scheduler.task_prefixes["dtrace-gradient"].state_counts["processing"]


def test_a_fit_under_random_fire_is_certified():
    kills, gap = faults.trial(seed=0)
    assert kills and gap <= faults.TOL
