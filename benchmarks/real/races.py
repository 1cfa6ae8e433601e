"""Which runs each table needs of one problem, and their caps in CPU seconds."""

from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.real.runs import Run, Runner

#: The runs of one problem, by method.
Runs = dict[str, Run]

CAP, QUICK_CAP = 240.0, 5.0
RIDGE_ERROR = 1e-3
# A solver gets at least this long, so that one of them comes close to the optimum.
LEAST_CAP = 5.0
# "newton-cholesky" is left out for the size of its Hessian, and "saga" on the larger dense sets
# for the length of an epoch. LIBLINEAR has no multinomial loss.
FOR_LABELS = "liblinear", "liblinear dual", "newton-cg", "lbfgs"
SOLVERS = {
    "pbmc": ("newton-cg", "lbfgs", "saga"),
    "intents": ("newton-cg", "lbfgs", "saga"),
    "clinc": ("newton-cg", "lbfgs", "saga"),
    "bibtex": FOR_LABELS,
    "chembl": ("cholesky", "sparse_cg", "lsqr"),
    "cifar": ("newton-cg", "lbfgs"),
    "omniglot": ("newton-cg", "lbfgs"),
}
#: Each large problem's penalties with their caps, its peers, and theirs.
LARGE = {
    "aloi": ({"l2": CAP}, ("newton-cg", "lbfgs"), 200.0),
    "brown": ({"l2": CAP, "trace": CAP}, ("LinearSVC", "LinearSVC dual"), 900.0),
    "citeulike": ({"l2": CAP, "trace": 120.0}, FOR_LABELS, 40.0),
}
# On `citeulike`, the peers fit one label in so many.
EVERY = 20
PROBLEMS = (*SOLVERS, *LARGE)
#: The problems of each table.
ENTRANTS = {
    "large": tuple(LARGE),
    "l2": tuple(SOLVERS),
    "trace": tuple(SOLVERS),
    "streamed": ("pbmc", "clinc", "bibtex"),
}


class Leader(NamedTuple):
    method: str
    seconds: float


def race(runner: Runner, name: str, tables: list[str]) -> Runs:
    tables = [table for table in tables if name in ENTRANTS[table]]
    if "large" in tables:
        return _large(runner, name)
    cap = QUICK_CAP if runner.quick else CAP
    methods = dict.fromkeys([*tables, *["trace"] * ("streamed" in tables)])
    runs = {method: runner.run("ours", name, method, cap) for method in methods}
    if {"trace", "l2"} & set(tables):
        runs["default"] = runner.run("theirs", name, "default", cap)
    for solver in SOLVERS[name] if "l2" in tables else ():
        leader = fastest_peer(runs, ("default", *SOLVERS[name]))
        if solver == "lbfgs" and name != "bibtex" and fastest_peer(runs, ["default"]):
            continue  # The default fit took the very same steps.
        allowed = min(cap, max(LEAST_CAP, leader.seconds)) if leader else cap
        runs[solver] = runner.run("theirs", name, solver, allowed)
    return runs


def best_ridge_objective(runs: Runs) -> float:
    others = "trace", "streamed"
    return min(run.lowest for method, run in runs.items() if not method.endswith(others))


def fastest_peer(runs: Runs, methods: Iterable[str]) -> Leader | None:
    """The first of these to come within `RIDGE_ERROR` of the best of all the runs."""
    best = best_ridge_objective(runs)
    steps = {each: runs[each].arrival(best, RIDGE_ERROR) for each in methods if each in runs}
    leaders = [Leader(method, step["seconds"]) for method, step in steps.items() if step]
    return min(leaders, key=lambda leader: leader.seconds, default=None)


def _large(runner: Runner, name: str) -> Runs:
    caps, peers, cap = LARGE[name]
    if runner.quick:
        caps, cap = dict.fromkeys(caps, QUICK_CAP), QUICK_CAP
    runs = {method: runner.run("ours", name, method, caps[method]) for method in caps}
    share = {"every": EVERY} if name == "citeulike" and not runner.quick else {}
    return runs | {peer: runner.run("theirs", name, peer, cap, **share) for peer in peers}
