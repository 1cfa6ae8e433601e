"""Starts each run in a process of one thread, and keeps what it reported in a cache folder."""

import json
import os
import signal
import subprocess
import sys
import tarfile
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any, Literal

from benchmarks.problems import SOURCES

ROOT = Path(__file__).resolve().parents[2]
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DASK_NUM_WORKERS")
DESCRIBE = ("git", "describe", "--always", "--dirty")
Side = Literal["ours", "release", "theirs"]


@dataclass(frozen=True)
class Run:
    """`status` is "finished", "capped", "failed", "not run", or why dtrace stopped short.

    Each step has the `seconds` and peak `bytes` so far, and most have an `objective`.
    """

    status: str
    seconds: float
    bytes: int
    steps: list[dict[str, Any]]
    facts: dict[str, Any]

    @property
    def finished(self) -> bool:
        return self.status == "finished"

    @property
    def lowest(self) -> float:
        return min(
            (step.get("objective", float("inf")) for step in self.steps), default=float("inf")
        )

    def arrival(self, best: float, error: float) -> dict[str, Any] | None:
        """The first step whose objective is within a relative error of the best."""
        steps = (step for step in self.steps if "objective" in step)
        return next((step for step in steps if step["objective"] <= best * (1 + error)), None)


@dataclass(frozen=True)
class Runner:
    """Only `sides` are run, and of the others what was kept is read.

    `again` discards dtrace's kept runs, each when it is first asked for. `release` is the commit
    whose package runs as the side of that name.
    """

    data: Path
    cache: Path
    quick: bool
    again: bool
    release: str
    sides: tuple[Side, ...]
    _fresh: set[Path] = field(default_factory=set)

    def run(
        self,
        side: Side,
        problem: str,
        method: str,
        cap: float,
        program: str = "benchmarks.real.child",
        python: str | None = None,
        **options: Any,
    ) -> Run:
        """A kept run serves if it had the same settings, and its cap did not cut it too short."""
        settings = {"side": side, "problem": problem, "method": method, "options": options}
        settings["quick"] = self.quick
        if source := SOURCES.get(problem):
            settings["ridge"] = source.ridge
            settings |= {} if side == "theirs" else {"alpha_ratio": source.alpha_ratio}
        if side == "release":
            settings["release"] = self.release
        file = self.cache / ("quick" if self.quick else "full") / side / f"{problem} {method}.json"
        kept = json.loads(file.read_text()) if file.exists() else None
        run = Run(**kept["run"]) if kept and kept["settings"].items() >= settings.items() else None
        if side not in self.sides:
            return run or Run("not run", 0.0, 0, [], {})
        stale = self.again and side == "ours" and file not in self._fresh
        if run and not stale and (run.status != "capped" or kept["cap"] >= cap):
            return run

        file.parent.mkdir(parents=True, exist_ok=True)
        file.unlink(missing_ok=True)
        commit = subprocess.run(DESCRIBE, cwd=ROOT, text=True, capture_output=True).stdout.strip()
        with TemporaryDirectory() as scratch:  # A killed run cannot tidy up after itself.
            command = [python or sys.executable, "-P", "-m", program]
            run = self._start(command, settings | {"cap": cap}, Path(scratch))
        print(f"{problem}, {side}, {method}: {run.status} after {run.seconds:.1f} s", flush=True)
        if run.status != "failed":
            settings["scikit-learn"] = version("scikit-learn")  # For the record.
            run.facts.update({"commit": commit} if side == "ours" else {})
            file.write_text(json.dumps({"settings": settings, "cap": cap, "run": vars(run)}))
            self._fresh.add(file)
        return run

    def _unpacked_release(self) -> Path:
        folder = self.cache.resolve() / self.release
        if not folder.exists():
            packed = subprocess.check_output(["git", "archive", self.release, "dtrace"], cwd=ROOT)
            with tarfile.open(fileobj=BytesIO(packed)) as files:
                files.extractall(unfinished := mkdtemp(dir=self.cache), filter="data")
            with suppress(OSError):  # Another job was first.
                Path(unfinished).rename(folder)
        return folder

    def _start(self, command: list[str], settings: dict[str, Any], scratch: Path) -> Run:
        log = scratch / "log"
        log.write_text("")
        arguments = [self.data.resolve(), log, json.dumps(settings)]
        paths = [self._unpacked_release(), ROOT] if settings["side"] == "release" else [ROOT]
        environment = {"PYTHONPATH": os.pathsep.join(map(str, paths))} | dict.fromkeys(THREADS, "1")
        environment["TMPDIR"] = str(scratch)
        code = subprocess.run([*command, *arguments], env=os.environ | environment).returncode
        lines = [json.loads(line) for line in log.read_text().splitlines()]
        steps = [line["step"] for line in lines if "step" in line]
        facts = {key: value for line in lines if "step" not in line for key, value in line.items()}
        if code == 0:
            return Run(facts.pop("status"), facts.pop("seconds"), facts.pop("bytes"), steps, facts)
        last = steps[-1] if steps else {"seconds": 0.0, "bytes": 0}
        if code == -signal.SIGPROF:
            return Run("capped", max(settings["cap"], last["seconds"]), last["bytes"], steps, facts)
        return Run("failed", last["seconds"], last["bytes"], steps, facts)
