"""What all the tests share: a real cluster, and repeatable property tests."""

import pytest
from hypothesis import HealthCheck, settings

from dtrace._engine import local_cluster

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
