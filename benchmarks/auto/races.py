"""Which runs each job needs, and their caps in CPU seconds."""

from dataclasses import dataclass
from functools import partial
from math import ceil

from benchmarks.auto.problems import QUICK_STORE, STORE
from benchmarks.real.races import Runs
from benchmarks.real.runs import Run, Runner

SPARSE = "pbmc", "clinc", "bibtex", "chembl"
DENSE = "intents", "cifar", "omniglot", "aloi"
#: Release 624d305 does not finish these.
LARGE = "brown", "citeulike", "chembl-01"
SMALL = "intents-10shot", "cifar-10shot", "aloi-10shot", "school", "lenk190"
WHOLE = *SPARSE, *DENSE, *LARGE
REAL = *WHOLE, *SMALL
REFITS = {f"refit-{name}": name for name in ("intents", "clinc", "pbmc", "bibtex")}
#: The longest come first, so that jobs side by side end together.
JOBS = tuple(dict.fromkeys(["store", *LARGE, *reversed(DENSE), *REAL, "outputs", *REFITS]))
PROBED, TEXT = ("intents", "cifar"), ("clinc", "brown")
LIBLINEAR = "LinearSVC dual", "LinearSVC"

CAP = 900.0
MOST_BARE_PASSES = 400
# The release takes many minutes over these. It is stopped at this multiple of dtrace's time.
SLOW, LEAD = ("omniglot", "aloi", "aloi-10shot"), 2
LARGE_CAP = 60.0
# Caps are rounded up to this, so that a kept run still serves when dtrace's time moves a little.
CAP_STEP = 30


@dataclass(frozen=True)
class Race:
    """`torch` is a Python that has PyTorch. If `patient`, the release has as long as dtrace."""

    runner: Runner
    torch: str | None
    patient: bool

    def run(self, job: str) -> Runs:
        run = partial(self.runner.run, program="benchmarks.auto.child")
        if job == "store":
            sizes = list(QUICK_STORE if self.runner.quick else STORE)
            bare = run("ours", job, "bare pass", CAP, sizes=sizes)
            cap = max(MOST_BARE_PASSES * bare.facts.get("a_pass", 0), CAP_STEP)
            return {"bare pass": bare, "auto": run("ours", job, "from store", cap, sizes=sizes)}
        if job == "outputs":
            ours = run("ours", job, "auto", CAP, per_target=True)
            return {"auto": ours, "RidgeCV": run("theirs", job, "RidgeCV", CAP)}
        if job in REFITS:
            return {"refit": run("ours", REFITS[job], "refit", CAP)}

        runs = {"auto": run("ours", job, "auto", CAP)}
        runs["release"] = run("release", job, "auto", self._release_cap(job, runs["auto"]))
        runs["ridge"] = run("theirs", job, "tuned ridge", CAP)
        if job in PROBED:
            runs["AdamW"] = run("theirs", job, "AdamW", CAP, python=self.torch)
        if job in TEXT:
            runs |= {peer: self.runner.run("theirs", job, peer, CAP) for peer in LIBLINEAR}
        return runs

    def _release_cap(self, job: str, ours: Run) -> float:
        if job in LARGE and not self.patient:
            return LARGE_CAP
        if job in SLOW and ours.finished and not self.patient:
            return min(CAP, CAP_STEP * ceil(LEAD * ours.seconds / CAP_STEP))
        return CAP
