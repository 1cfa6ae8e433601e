#!/usr/bin/env python3
"""Train on workers that run as SLURM jobs. The arguments after -- go to `dtrace-learn fit`."""

import argparse
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

try:
    from dask_jobqueue import SLURMCluster
    from distributed import Security
except ImportError:
    sys.exit('This launcher needs dask-jobqueue. Run: pip install "dtrace-learn[slurm]"')

# Dask's status pages have no authentication.
NO_STATUS_PAGE = "127.0.0.1:0"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--interface", required=True, help="the private network's interface, such as ib0")
    add("--certificates", required=True, type=Path, help="made by deploy/tls/certificates.sh")
    add("--jobs", type=int, default=4, help="workers to keep running (default 4)")
    add("--cores", type=int, default=8, help="of each worker (default 8)")
    add("--memory", default="32GB", help="of each worker (default 32GB)")
    add("--minutes", type=int, default=60, help="wall time of each job (default 60)")
    add("--partition")
    add("--account")
    add("--wait", default="2h", help="how long to go on with no worker running (default 2h)")
    add("--logs", default="slurm-logs", help="folder for the workers' logs (default slurm-logs)")
    add("--print-script", action="store_true", help="show the job script and submit nothing")
    add("fit", nargs="*", metavar="FIT_ARGUMENT")
    options = parser.parse_args()

    options.certificates = options.certificates.resolve()
    if not (options.certificates / "ca.pem").is_file():
        parser.error(f"{options.certificates} has no ca.pem: run deploy/tls/certificates.sh")
    if min(options.jobs, options.cores, options.minutes) < 1:
        parser.error("--jobs, --cores and --minutes must be at least 1")
    if not options.fit and not options.print_script:
        parser.error("give the fit's arguments: -- DATA --output MODEL")
    for name in ("certificates", "interface", "partition", "account", "logs"):
        # dask-jobqueue writes these into a shell script without quoting them.
        if (value := getattr(options, name)) and shlex.quote(str(value)) != str(value):
            parser.error(f"--{name} cannot hold spaces or shell characters: {value}")
    return options


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    keys, seconds = options.certificates, 60 * options.minutes
    files = {
        f"tls_{role}_{kind}": str(keys / f"{role}.{suffix}")
        for role in ("scheduler", "worker", "client")
        for kind, suffix in (("cert", "pem"), ("key", "key"))
    }
    return SLURMCluster(
        job_name="dtrace-worker",
        queue=options.partition,
        account=options.account,
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=f"{options.minutes // 60:02}:{options.minutes % 60:02}:00",
        log_directory=options.logs,
        interface=options.interface,
        protocol="tls://",
        security=Security(require_encryption=True, tls_ca_file=str(keys / "ca.pem"), **files),
        scheduler_options={"dashboard": False, "dashboard_address": NO_STATUS_PAGE},
        # Workers leave before SLURM kills them, and not all at once.
        worker_extra_args=[
            *(
                "--lifetime",
                f"{seconds * 0.9:.0f}s",
                "--lifetime-stagger",
                f"{seconds * 0.05:.0f}s",
            ),
            *("--no-dashboard", "--dashboard-address", NO_STATUS_PAGE),
        ],
    )


def fit(options: argparse.Namespace, address: str) -> int:
    keys = options.certificates
    command = [
        *(sys.executable, "-m", "dtrace", "fit", *options.fit, "--scheduler", address),
        *("--tls-ca-file", keys / "ca.pem"),
        *("--tls-cert", keys / "client.pem", "--tls-key", keys / "client.key"),
    ]
    environment = {**os.environ, "DASK_DTRACE__TIMEOUT": options.wait}
    # In a session of its own the fit gets each signal once, from here, and saves its checkpoint.
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: process.terminate())
    return process.returncode


def main() -> int:
    options = parse()
    with make_cluster(options) as cluster:
        if options.print_script:
            print(cluster.job_script())
            return 0
        # Unlike `scale`, this submits a new job for each one that ends.
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        return fit(options, cluster.scheduler_address)


if __name__ == "__main__":
    sys.exit(main())
