"""A folder from which an interrupted job goes on, having lost only the pass that was under way.

`state.npz` holds what the job is, the results of its finished stages, and the solver loop's state
at the top of its latest step. A step may take many passes, so their answers are kept too, one file
each. A resumed step asks the same questions again and gets those answers without reading the data.

What a job does once it has been cut short by its deadline is makeshift, so none of that is saved.
"""

import dataclasses
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dtrace._data.errors import StoreNotFoundError
from dtrace._data.storage.location import Location
from dtrace._formats import archive, lock
from dtrace._losses import Loss, LossSums
from dtrace._risks import EmpiricalRisk, Meter, Risk
from dtrace._risks.empirical import LazyGradient
from dtrace._solvers import Progress, Unverified

T = TypeVar("T")
KIND, VERSION = "dtrace checkpoint", 3
_STATE = "state.npz"
# Steps that need no pass, as on a Gram matrix, are saved this often.
_IDLE_SECONDS = 5.0
# What follows from the memory at hand, once the data and the settings are the same.
_SET_BY_MEMORY = {"the model's form"}
#: The setting `standardize` where targets have gaps. A checkpoint that says only True solved the
#: wrong problem, with variances over the measured entries, so its job begins again.
OVER_ROWS = "over rows"
_MODULES = ("dtrace._solvers.", "dtrace._risks.", "dtrace._linalg.", "dtrace.penalties.")
# Classes that only earlier versions name. Every evaluation of version 1 holds a Tally.
_RETIRED = {"Tally", "Guide", "SketchedState", "NewtonState"}
_DROPPED = object()


class Checkpoint:
    """`job` describes the data and settings. A checkpoint of any other job is refused."""

    def __init__(self, path: archive.PathOrUrl, job: dict[str, str], meter: Meter) -> None:
        self._folder, self._job, self._meter = Location.of(path), job, meter
        self._finished: dict[str, Any] = {}
        self._stage, self._progress, self._generation = "", None, 0
        self._waiting: list[dict[str, Any]] = []
        self._written, self._due, self._saved_at = 0, 0.0, 0
        self._risk: Risk | None = None
        self._check_folder()
        self._lock = lock.Lock(self._folder)
        try:
            if _STATE in self._names():
                self._load()
            else:
                self._save(stage="", progress=None)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Let another fit use the folder."""
        self._lock.release()

    def remember(self, stage: str, compute: Callable[[], T]) -> T:
        """The stage's result, computed only if no earlier attempt got that far."""
        if stage not in self._finished:
            self._finished[stage] = compute()
            is_waiting = self._risk is None  # The progress that was loaded is yet to be resumed.
            self._save(*((self._stage, self._progress) if is_waiting else ("", None)))
        return self._finished[stage]

    def has(self, stage: str) -> bool:
        return stage in self._finished

    def starting_with(self, prefix: str) -> dict[str, Any]:
        return {stage: each for stage, each in self._finished.items() if stage.startswith(prefix)}

    def is_at(self, stage: str) -> bool:
        return stage == self._stage

    def keep_piece(self, name: str, tree: Any) -> None:
        """A result among many, in a file of its own, so that the others are not written again."""
        archive.write(self._file(f"{name}.npz"), KIND, VERSION, tree)

    def piece(self, name: str) -> Any | None:
        try:
            return archive.read(self._file(f"{name}.npz"), KIND, VERSION)
        except StoreNotFoundError:
            return None

    def resume(self, stage: str, risk: Risk) -> Progress | Unverified | None:
        self._risk = risk
        return self._progress if stage == self._stage else None

    def reached(self, stage: str, progress: Progress) -> None:
        passed = self._meter.passes > self._saved_at or self._written > 0 or stage != self._stage
        is_due = time.monotonic() > self._due or not self._meter.deadline.seconds_left
        if progress is not self._progress and (passed or is_due):
            self._save(stage, progress)

    def recall(self, request: object) -> Any | None:
        if self._waiting:
            entry, key = self._waiting.pop(0), _fingerprint(request)
            # Other workers add in another order, so the same question may differ by rounding.
            known = entry["key"]
            if key.shape == known.shape and (np.abs(key - known) <= 1e-10 * known[:, :1]).all():
                self._written += 1
                return entry["answer"]
            self._waiting.clear()
        return None

    def note(self, request: object, answer: Any) -> None:
        if self._meter.deadline.has_struck:
            return
        entry = {"key": _fingerprint(request), "answer": answer, "spent": self._spent()}
        self._lock.check()
        archive.write(self._file(self._entry(self._written)), KIND, VERSION, entry)
        self._written += 1

    def _check_folder(self) -> None:
        names = self._names()
        others = {name for name in names if not name.startswith(f"{_STATE}.")} - {*lock.FILES}
        if others and _STATE not in names:
            raise ValueError(
                f"checkpoint {self._folder} exists and is not a dtrace "
                "checkpoint; name a new or empty folder"
            )

    def _load(self) -> None:
        state = archive.read(self._file(_STATE), KIND, VERSION, self._unpack)
        differences = [
            "it was made on other data" if name == "data" else f"{name} was {was} and is now {now}"
            for name, now in self._job.items()
            if (was := state["job"].get(name, now)) != now
        ]
        changed = {name for name, now in self._job.items() if state["job"].get(name, now) != now}
        units = state["job"].get("standardize"), self._job.get("standardize")
        if changed == {"standardize"} and units == ("True", repr(OVER_ROWS)):
            return self._save(stage="", progress=None)
        if changed and changed <= _SET_BY_MEMORY:
            raise ValueError(
                f"checkpoint {self._folder} was made with another amount of memory: "
                f"{'; '.join(differences)}. Give the workers and the driver the memory, and Dask "
                "the dtrace.dense-bytes, that they had, or delete it"
            )
        if differences:
            raise ValueError(
                f"checkpoint {self._folder} belongs to another job: "
                f"{'; '.join(differences)}. Delete it, or name another"
            )
        self._finished, self._stage = state["finished"], state["stage"]
        self._progress, self._generation = state["progress"], state["generation"]
        names = self._names()
        while (name := self._entry(len(self._waiting))) in names:
            self._waiting.append(archive.read(self._file(name), KIND, VERSION))
        self._meter.passes, self._meter.rounds = [state, *self._waiting][-1]["spent"]
        if isinstance(self._progress, Unverified):
            self._waiting.clear()

    def _save(self, stage: str, progress: Any) -> None:
        if self._meter.deadline.has_struck and self._generation:
            return
        state = {
            "job": self._job,
            "finished": self._finished,
            "stage": stage,
            "progress": progress,
            "generation": self._generation + 1,
            "spent": self._spent(),
        }
        self._lock.check()
        archive.write(self._file(_STATE), KIND, VERSION, state, _pack)
        self._stage, self._progress, self._generation = stage, progress, self._generation + 1
        self._waiting, self._written, self._due = [], 0, time.monotonic() + _IDLE_SECONDS
        self._saved_at = self._meter.passes
        for name in self._names():
            if name.startswith(("pass-", f"{_STATE}.")):
                self._folder.remove(name)

    def _unpack(self, tag: str, fields: dict[str, Any]) -> Any:
        if tag == "LazyGradient":
            return LazyGradient(self._bound_risk, fields["point"])
        if tag in _RETIRED or any(value is _DROPPED for value in fields.values()):
            return _migrate(tag, fields)
        return _classes()[tag](**fields)

    def _bound_risk(self) -> EmpiricalRisk:
        assert isinstance(self._risk, EmpiricalRisk)
        return self._risk

    def _names(self) -> list[str]:
        return self._folder.entries() or []

    def _entry(self, number: int) -> str:
        return f"pass-{self._generation}-{number}.npz"

    def _file(self, name: str) -> Location:
        return self._folder.sibling(f"/{name}")

    def _spent(self) -> list[int]:
        return [self._meter.passes, self._meter.rounds]


@contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM, unless the program has its own plan for it."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _migrate(tag: str, fields: dict[str, Any]) -> Any:
    """What is kept of a record that is retired, or that holds one: only the best points.

    Version 1 could certify a wrong answer, so its gradients, gaps and solver states are dropped.
    So are the states of version 2's Newton loops.
    """
    if tag == "Progress":
        return Unverified(fields["runs"], fields["double"])
    return fields["best"] if tag == "Run" else _DROPPED


def _pack(node: Any) -> tuple[str, Any]:
    if isinstance(node, LazyGradient):
        return "LazyGradient", {"point": node.point}
    if isinstance(node, LossSums):
        return "LossSums", node._asdict()
    # A field that is not compared is a cache, which its owner can fill again.
    names = [field.name for field in dataclasses.fields(node) if field.compare]
    return type(node).__name__, {name: getattr(node, name) for name in names}


def _classes() -> dict[str, Any]:
    """The only classes that a checkpoint may name: dtrace's own plain records."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(_MODULES)]
    found = (each for module in modules for each in vars(module).values())
    records = (each for each in found if isinstance(each, type) and dataclasses.is_dataclass(each))
    return {"LossSums": LossSums} | {each.__name__: each for each in records}


def _fingerprint(request: object) -> np.ndarray:
    """For each array in a request, its length and its projection on a fixed rough direction."""
    assert isinstance(request, partial)
    arguments = [each for each in request.args if not isinstance(each, Loss)]
    rows: list[Any] = [[len(request.func.__name__), 0.0]]
    for array in archive.flatten(arguments, _pack)[1]:
        flat = array.ravel().astype(float)
        rows.append(
            [np.linalg.norm(flat), flat @ np.cos(np.arange(flat.size)) / (flat.size + 1) ** 0.25]
        )
    return np.array(rows)
