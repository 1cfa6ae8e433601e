"""A fit across four hosts, made as network namespaces, one of which is cut off mid-fit.

Needs Linux, root and iproute2. The hosts are wired only to each other, and are removed at the end.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import dtrace
from benchmarks.faults import is_under_way, make_problem
from benchmarks.harness import publish, table
from benchmarks.judge import certify

WORKERS = 3
TOL = 1e-6
SCHEDULER = "tcp://10.77.0.1:8786"
NO_DASHBOARD = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Network:
    """Host 0 has the bridge, and each other host a cable to it. Host n is 10.77.0.(n + 1)."""

    def __init__(self, hosts: int, logs: Path, cleanup: ExitStack) -> None:
        self._names = [f"dtrace-{os.getpid()}-{host}" for host in range(hosts)]
        self._logs, self._cleanup = logs, cleanup
        for host, name in enumerate(self._names):
            subprocess.run(["ip", "netns", "add", name], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
            if host == 0:
                self._ip(0, "link add lan type bridge")
            else:
                self._ip(0, f"link add port{host} type veth peer name lan netns {name}")
                self._ip(0, f"link set port{host} master lan up")
            self._ip(host, f"address add 10.77.0.{host + 1}/24 dev lan")
            self._ip(host, "link set lan up")
            self._ip(host, "link set lo up")

    def cut(self, host: int) -> None:
        """Packets vanish from now on: no connection is closed."""
        self._ip(0, f"link set port{host} down")

    def start(self, host: int, log: str, *arguments: object) -> subprocess.Popen:
        command = ["ip", "netns", "exec", self._names[host], sys.executable, "-m", *arguments]
        with (self._logs / log).open("w") as file:
            process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file)
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        return process

    def _ip(self, host: int, command: str) -> None:
        subprocess.run(["ip", "-n", self._names[host], *command.split()], check=True)


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.02)


def run(folder: Path, network: Network) -> float:
    """Train, cut a host off, and return the seconds until the scheduler dropped its worker."""

    def said(words: str) -> list[str]:
        return [line for line in (folder / "scheduler").read_text().splitlines() if words in line]

    network.start(0, "scheduler", "dask", "scheduler", "--host", SCHEDULER, *NO_DASHBOARD)
    for host in range(1, WORKERS + 1):
        flags = "--nthreads", 1, "--no-nanny", "--local-directory", folder, *NO_DASHBOARD
        network.start(host, f"worker{host}", "dask", "worker", SCHEDULER, *flags)
    wait_until(lambda: len(said("Register worker")) == WORKERS, "the workers")

    flags = "--output", folder / "model", "--checkpoint", folder / "checkpoint", "--tol", TOL
    fit = network.start(
        0, "fit", "dtrace", "fit", folder / "store", "--scheduler", SCHEDULER, *flags
    )
    wait_until(lambda: is_under_way(folder / "checkpoint") or fit.poll() is not None, "a pass")
    network.cut(WORKERS)
    cut_at = time.monotonic()
    wait_until(lambda: said("Remove worker") or fit.poll() is not None, "the loss")
    noticed = time.monotonic() - cut_at
    if fit.poll() is not None:
        raise SystemExit(
            f"the fit ended before the cut could matter:\n{(folder / 'fit').read_text()}"
        )
    if fit.wait(600):
        raise SystemExit(f"the fit failed:\n{(folder / 'fit').read_text()}")
    [removal] = said("Remove worker")
    assert f"10.77.0.{WORKERS + 1}:" in removal
    return noticed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    if sys.platform != "linux" or os.geteuid() != 0:
        parser.error("making network namespaces needs Linux and root")

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # So that the hosts are removed.
    X, y = make_problem(np.random.default_rng(0), 60_000)
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        dtrace.write_dataset(folder / "store", X, y, chunk_rows=2_000)
        noticed = run(folder, Network(WORKERS + 1, folder, cleanup))
        model = dtrace.load(folder / "model")
    _, gap = certify(X, y, model.coef_, model.intercept_, model.alpha_)
    header = ["hosts", "cut off", "seconds until Dask dropped it", "passes", "tol", "judge's gap"]
    row = [WORKERS + 1, 1, round(noticed), model.result_.passes, TOL, gap]
    publish("namespaces", table(header, [row]), write=options.write)
    if gap > TOL:
        raise SystemExit("the fit was not certified")


if __name__ == "__main__":
    main()
