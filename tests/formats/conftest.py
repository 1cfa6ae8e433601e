import resource
from contextlib import contextmanager

import pytest


@pytest.fixture
def full_disk():
    """A context in which the system refuses to let any file grow beyond a few bytes."""

    @contextmanager
    def context():
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return context
