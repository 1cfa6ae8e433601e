import pytest

from benchmarks.processes import Processes


@pytest.fixture
def cluster():
    """A scheduler of this test's own, with no workers yet."""
    with Processes() as cluster:
        yield cluster
