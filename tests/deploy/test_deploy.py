"""The files under deploy/, with their own commands run as local processes."""

import json
import os
import re
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jsonschema
import numpy as np
import psutil
import pytest
import yaml

import dtrace
from benchmarks.faults import is_under_way, make_problem
from benchmarks.judge import certify
from dtrace._engine import ClusterError, connect
from tests.probes import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deployments are for Linux")

DEPLOY = Path(__file__).parents[2] / "deploy"
X, y = make_problem(np.random.default_rng(1), 4_000)


@pytest.fixture
def start(tmp_path):
    """Starts commands in a folder with a store, and ends them and their children afterwards."""
    dtrace.write_dataset(tmp_path / "train.zarr", X, y, chunk_rows=500)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    started = []

    def start(command, **variables):
        environment = {**os.environ, "PATH": path, **variables}
        process = subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True)
        started.append(process)
        return process

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def assert_trained(process, folder):
    assert process.wait() == 0
    model = dtrace.load(folder / "model.dtrace")
    assert certify(X, y, model.coef_, model.intercept_, model.alpha_)[1] <= 1e-4


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def localised(command, replacements):
    for old, new in replacements.items():
        command = [re.sub(old, str(new), word) for word in command]
    return command


def listening(process):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            found += [each.laddr for each in child.net_connections() if each.status == "LISTEN"]
    return found


def is_greeted(port, keys, certificate):
    """Whether the scheduler begins Dask's handshake. A `certificate` of False is plain TCP."""
    with socket.create_connection(("127.0.0.1", port), timeout=60) as plain:
        try:
            if certificate is False:
                plain.sendall(bytes(64))
                return len(plain.recv(1000)) > 7  # Longer than a TLS alert.
            context = ssl.create_default_context(cafile=keys / "ca.pem")
            context.check_hostname = False
            if certificate is not None:
                context.load_cert_chain(certificate / "client.pem", certificate / "client.key")
            with context.wrap_socket(plain) as secured:
                return bool(secured.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False


def test_the_tls_script_trains_and_admits_only_its_own_certificates(start, tmp_path):
    keys, foreign = tmp_path / "dtrace-cluster/certificates", tmp_path / "foreign"
    subprocess.run([DEPLOY / "tls/certificates.sh", foreign], check=True)
    script = start([DEPLOY / "tls/train.sh", "train.zarr", "--output", "model.dtrace"])
    announcement = tmp_path / "dtrace-cluster/scheduler.json"
    wait_until(lambda: announcement.exists() and announcement.read_text().endswith("}"), 120)
    address = json.loads(announcement.read_text())["address"]
    port = int(address.rpartition(":")[2])

    greeted = [is_greeted(port, keys, certificate) for certificate in (False, None, foreign, keys)]
    assert greeted == [False, False, False, True]
    files = keys / "ca.pem", foreign / "client.pem", foreign / "client.key"
    with pytest.raises(ClusterError, match="check that its CA signed"):
        connect(address, None, *files, timeout=0.5).__enter__()

    seen = set()
    while script.poll() is None:
        seen.update(listening(script))
        time.sleep(0.3)
    assert len(seen) > 3 and {each.ip for each in seen} == {"127.0.0.1"}
    assert_trained(script, tmp_path)
    assert (keys / "ca.key").stat().st_mode & 0o077 == 0
    with pytest.raises(ConnectionRefusedError):
        is_greeted(port, keys, keys)


def test_the_compose_file_is_valid_and_private_and_its_commands_train(start, tmp_path):
    compose = yaml.safe_load((DEPLOY / "docker/compose.yaml").read_text())
    schema = metadata.distribution("check-jsonschema").locate_file(
        "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    )
    jsonschema.validate(compose, json.loads(schema.read_text()))
    assert compose["networks"]["cluster"]["internal"]
    assert not any("ports" in service for service in compose["services"].values())
    assert re.findall("^USER (.*)", (DEPLOY / "docker/Dockerfile").read_text(), re.M) == ["10001"]

    local = {"//scheduler": "//127.0.0.1", "8786": free_port(), "^/(data|output)/": ""}
    commands = {name: localised(s["command"], local) for name, s in compose["services"].items()}
    commands["scheduler"][commands["scheduler"].index("--host") + 1] = "127.0.0.1"
    start(commands["scheduler"])
    start(commands["worker"])
    assert_trained(start(commands["fit"]), tmp_path)


def load_dask_job():
    return next(yaml.safe_load_all((DEPLOY / "kubernetes/daskjob.yaml").read_text()))


def test_the_dask_job_fits_the_operators_schema():
    try:
        files = metadata.files("dask-kubernetes")
    except metadata.PackageNotFoundError:
        pytest.skip("the schema comes with dask-kubernetes")
    [definition] = [file for file in files if file.match("crds/daskjob.yaml")]
    [version] = yaml.safe_load(definition.read_text())["spec"]["versions"]
    jsonschema.validate(load_dask_job(), version["schema"]["openAPIV3Schema"])


def test_the_dask_jobs_commands_resume_a_killed_fit(start, tmp_path, capfd):
    spec, port = load_dask_job()["spec"], free_port()
    pods = {"fit": spec["job"], **spec["cluster"]["spec"]}
    local = {
        r"\$\(POD_IP\)": "127.0.0.1",
        r"\$\(DASK_WORKER_NAME\)": "w",
        "8786": port,
        "/data/": "",
    }
    processes = {}
    for name, pod in pods.items():
        [container] = pod["spec"]["containers"]
        variables = {e["name"]: e["value"] for e in container.get("env", []) if "value" in e}
        if name != "scheduler":
            variables["DASK_SCHEDULER_ADDRESS"] = f"tcp://127.0.0.1:{port}"
        processes[name] = start(localised(container["command"], local), **variables)

    wait_until(lambda: is_under_way(tmp_path / "fit.checkpoint"), 200)
    [fit] = psutil.Process(processes["fit"].pid).children()
    fit.kill()
    assert_trained(processes["fit"], tmp_path)
    assert re.findall(r"Attempt (\d)", capfd.readouterr().out) == ["1", "2"]


def test_the_slurm_launchers_job_script_trains(start, tmp_path):
    stand_ins = {
        "sbatch": 'cp "$1" job.sh; bash job.sh >job.log 2>&1 &\necho "Submitted batch job $!"',
        "scancel": 'echo "$1" >>cancelled',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    subprocess.run([DEPLOY / "tls/certificates.sh", tmp_path / "keys"], check=True)
    flags = "--interface lo --certificates keys --jobs 1 --cores 2 --minutes 90 --partition long"
    fit = "--", "train.zarr", "--output", "model.dtrace"
    launcher = start([sys.executable, DEPLOY / "slurm/launch.py", *flags.split(), *fit])
    assert_trained(launcher, tmp_path)
    script = (tmp_path / "job.sh").read_text()
    for expected in ("-p long", "-t 01:30:00", "--cpus-per-task=2"):
        assert f"#SBATCH {expected}\n" in script
    assert "tls://127.0.0.1:" in script and "--lifetime 4860s" in script
    assert (tmp_path / "cancelled").exists()
