"""The memory that the driver plans by."""

import resource
import subprocess
import sys

import psutil
import pytest

from dtrace._data import limits
from dtrace._engine import driver_memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 1000}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"}),
        ("4:cpu:/other\n3:memory:/job", {"memory/job/memory.limit_in_bytes": 1000}),
        ("3:memory:/hidden/by/docker", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_a_cgroup_at_any_level_is_the_limit(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    assert driver_memory() == psutil.virtual_memory().total
    for name, content in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (driver_memory(), limits.available_memory()) == (1000, 0)


def test_a_resource_limit_counts_and_distributed_is_not_imported():
    program = f"""
import resource, sys
resource.setrlimit({resource.RLIMIT_RSS}, (12345, 12345))
from dtrace._engine import driver_memory
assert driver_memory() == 12345 and "distributed" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
