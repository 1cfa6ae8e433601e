"""Which runs each table needs of one problem, and their caps in CPU seconds."""

from typing import NamedTuple

from benchmarks.real.runs import Run, Runner

#: The runs of one problem, by method.
Runs = dict[str, Run]

CAP, LARGE_CAP, QUICK_CAP = 120.0, 240.0, 5.0
#: dtrace's caps on the large problems. If it finishes, the peer gets a tenth longer than it took.
LARGE = {"aloi": 600.0, "brown": 720.0, "citeulike": LARGE_CAP}
PEERS_EXTRA = 1.1
RIDGE_ERROR = 1e-3
# A solver gets at least this long, so that one of them comes close to the optimum.
LEAST_CAP = 5.0
# The ridge part of `TracePlusRidge` ends at this share of the trace norm's top singular value.
KNEE = 0.3
# "newton-cholesky" is left out for the size of its Hessian, and "saga" on `cifar` and `omniglot`
# for the length of an epoch. LIBLINEAR has no multinomial loss.
SOLVERS = {
    "pbmc": ("newton-cg", "lbfgs", "saga"),
    "intents": ("newton-cg", "lbfgs", "saga"),
    "clinc": ("newton-cg", "lbfgs", "saga"),
    "bibtex": ("liblinear", "liblinear dual", "newton-cg", "lbfgs"),
    "chembl": ("cholesky", "sparse_cg", "lsqr"),
    "cifar": ("newton-cg", "lbfgs"),
    "omniglot": ("newton-cg", "lbfgs"),
}
PROBLEMS = (*SOLVERS, *LARGE)
#: The problems of each table.
ENTRANTS = {
    "trace": PROBLEMS,
    "streamed": ("pbmc", "clinc", "bibtex"),
    "l2": tuple(SOLVERS),
    "mixed": ("pbmc", "intents", "clinc", "bibtex", "cifar"),
}


class Leader(NamedTuple):
    method: str
    seconds: float


def race(runner: Runner, name: str, tables: list[str], peers_only: bool) -> Runs:
    tables = [table for table in tables if name in ENTRANTS[table]]
    cap = QUICK_CAP if runner.quick else LARGE.get(name, CAP)
    runs = {} if peers_only else _ours(runner, name, tables, cap)
    if name in LARGE and not runner.quick:
        is_won = "trace" in runs and runs["trace"].finished
        cap = max(LARGE_CAP, is_won and PEERS_EXTRA * runs["trace"].seconds)
    if {"trace", "l2"} & set(tables):
        runs["default"] = runner.run("theirs", name, "default", cap)
    for solver in SOLVERS[name] if "l2" in tables else ():
        leader = fastest_peer(name, runs)
        if solver == "lbfgs" and name != "bibtex" and _arrival(name, runs, "default"):
            continue  # The default fit took the very same steps.
        allowed = min(cap, max(LEAST_CAP, leader.seconds)) if leader else cap
        runs[solver] = runner.run("theirs", name, solver, allowed)
    return runs


def best_ridge_objective(name: str, runs: Runs) -> float:
    return min(
        runs[method].lowest for method in ("l2", "default", *SOLVERS[name]) if method in runs
    )


def fastest_peer(name: str, runs: Runs) -> Leader | None:
    arrivals = {method: _arrival(name, runs, method) for method in ("default", *SOLVERS[name])}
    leaders = [Leader(method, step["seconds"]) for method, step in arrivals.items() if step]
    return min(leaders, key=lambda leader: leader.seconds, default=None)


def _arrival(name: str, runs: Runs, method: str) -> dict[str, float] | None:
    if method not in runs:
        return None
    return runs[method].arrival(best_ridge_objective(name, runs), RIDGE_ERROR)


def _ours(runner: Runner, name: str, tables: list[str], cap: float) -> Runs:
    runs = {}
    if {"trace", "streamed", "mixed"} & set(tables):
        runs["trace"] = runner.run("ours", name, "trace", cap, spectrum=name in ENTRANTS["mixed"])
    for method in ("streamed", "l2"):
        if method in tables:
            runs[method] = runner.run("ours", name, method, cap)
    if "mixed" in tables and runs["trace"].finished:
        facts = runs["trace"].facts
        weight = float(f"{1 / (KNEE * facts['top']):.2g}")
        runs["mixed"] = runner.run(
            "ours", name, "mixed", cap, ridge_weight=weight, alpha=facts["alpha"]
        )
    return runs
