"""Dual coordinate ascent and label blocks on real workers, some of which die or lack numba."""

import sys

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import dtrace
from benchmarks.processes import DiesAtTask
from dtrace._data import as_dataset
from dtrace._jobs import label_blocks
from tests.solvers.test_dual import documents


@pytest.fixture(scope="module")
def sorted_rows():
    X, y = documents(n=6_000)
    order = np.argsort(y, kind="stable")
    return as_dataset(X[order], y[order], chunk_rows=750)


def ridge(**settings):
    return dtrace.LogisticRegression(1e-3, penalty="l2", **settings)


def assert_same_optimum(model, data):
    assert model.result_.certified
    expected = ridge(client="threads").fit(data).result_.objective
    assert model.result_.objective == pytest.approx(expected, rel=1e-4)


def test_a_sweep_is_one_round_and_the_same_layout_gives_the_same_model(client, sorted_rows):
    model, again = (ridge(client=client, solver="dual").fit(sorted_rows) for _ in range(2))
    assert_same_optimum(model, sorted_rows)
    result = model.result_
    assert result.counts.keys() == {"dual_sweeps"}
    assert result.rounds <= result.passes + 15 * len(result.history)
    np.testing.assert_array_equal(model.coef_, again.coef_)


def test_auto_leaves_rows_that_fit_one_worker_to_it(client, sorted_rows):
    with dask.config.set(num_workers=1):
        model, alone = (ridge(client=each).fit(sorted_rows) for each in (client, "threads"))
    assert model.result_.counts == alone.result_.counts
    np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "name", "count"),
    [("dual", "sweep", 3), ("dual", "certify", 1), ("auto", "sweep", 3)],
)
def test_a_lost_worker_costs_time_only(cluster, sorted_rows, solver, name, count):
    doomed = cluster.add_worker(plugins=[DiesAtTask(f"dtrace-{name}", count)], nthreads=2)
    cluster.add_worker()
    model = ridge(client=cluster.client, solver=solver).fit(sorted_rows)
    assert not doomed.process.is_alive()
    assert model.result_.counts.keys() == {"dual_sweeps"}
    assert_same_optimum(model, sorted_rows)


def test_workers_in_the_drivers_own_process(sorted_rows, monkeypatch):
    # Dask would name them after the interface that leads to a public address.
    monkeypatch.setattr("distributed.utils._get_ip", lambda *_, **__: "127.0.0.1")
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        LocalCluster(processes=False, n_workers=2, threads_per_worker=1, **loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        assert_same_optimum(ridge(client=client, solver="dual").fit(sorted_rows), sorted_rows)


def without_numba():
    sys.modules["numba"] = None


def test_a_worker_without_numba_does_its_share_in_numpy(cluster, sorted_rows):
    cluster.add_worker()
    cluster.add_worker(without_numba)
    model = ridge(client=cluster.client, solver="dual").fit(sorted_rows)
    assert "dual_sweeps" not in model.result_.counts
    assert_same_optimum(model, sorted_rows)


def test_label_blocks_outlast_a_worker(cluster, monkeypatch):
    monkeypatch.setattr("dtrace._jobs.route.BLOCKED_ENTRIES", 0)
    monkeypatch.setattr(label_blocks, "SPARSE_WIDTH", 3)
    X, y = documents(n=300, d=50)
    Y = np.eye(20, dtype=int)[y]
    cluster.add_worker()
    doomed = cluster.add_worker(plugins=[DiesAtTask("dtrace-labels", 3)])
    model = ridge(client=cluster.client).fit(X, Y)
    assert not doomed.process.is_alive() and model.result_.counts == {"label_blocks": 7}
    np.testing.assert_allclose(model.coef_, ridge(client="threads").fit(X, Y).coef_, atol=1e-5)
