"""What all the tests share: a real cluster, and repeatable property tests."""

import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.processes import Processes
from dtrace._engine import local_cluster

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. Not the default client: pass it to use it."""
    with local_cluster(2, threads_per_worker=1) as client:
        yield client


@pytest.fixture
def cluster():
    """A scheduler of this test's own, with no workers yet."""
    with Processes() as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
