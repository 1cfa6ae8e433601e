"""The tables. A ratio that a cap turned into a bound says so, and enters no mean."""

from collections.abc import Mapping
from statistics import geometric_mean
from typing import Any, NamedTuple

from benchmarks.harness import machine, table
from benchmarks.real.races import (
    EVERY,
    LARGE,
    RIDGE_ERROR,
    SOLVERS,
    Runs,
    best_ridge_objective,
    fastest_peer,
)
from benchmarks.real.runs import Run

TRACE_ERROR = 1e-4
TITLES = {"l2": "ridge", "trace": "trace"}
#: The runs of each problem.
Results = Mapping[str, Runs]


class Amount(NamedTuple):
    """What a run spent. If it did not finish, the whole job would have taken more."""

    value: float
    finished: bool = True

    def __str__(self) -> str:
        if not (self.finished or self.value):
            return "not run"
        text = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return text if self.finished else f"over {text}"


def trace(results: Results) -> str:
    rows, pairs = [], []
    for name, runs in results.items():
        ours, theirs = runs["trace"], runs["default"]
        pairs.append((spent(ours), spent(theirs)))
        times = with_status(ours), with_status(theirs), ratio(*pairs[-1])
        fit = _passes(ours), _passes_needed(ours, runs), _last(ours, "rank"), _gap(ours)
        rows.append([f"`{name}`", shape(ours), *times, *fit, _quality(ours), _quality(theirs)])
    header = ["problem", "rows x features x columns", "dtrace, s", "scikit-learn, s"]
    header += ["dtrace's time over scikit-learn's", "passes", "passes to an error of 1e-4", "rank"]
    header += ["gap", "dtrace, held out", "scikit-learn, held out"]
    return f"{table(header, rows)}\n\n{_mean(pairs)} Measured on {machine()}."


def streamed(results: Results) -> str:
    rows = []
    for name, runs in results.items():
        cached, run = runs["trace"], runs["streamed"]
        passes = _passes(cached), _passes(run), _passes_needed(run, runs)
        rows.append([f"`{name}`", *passes, _gap(run), with_status(run)])
    header = ["problem", "passes, cache on", "passes, cache off", "of which to an error of 1e-4"]
    return table([*header, "gap", "seconds, cache off"], rows)


def l2(results: Results) -> str:
    rows, pairs = [], []
    for name, runs in results.items():
        best, leader = best_ridge_objective(runs), fastest_peer(runs, ("default", *SOLVERS[name]))
        ours, solvers = _arrival(runs["l2"], best), [m for m in SOLVERS[name] if m in runs]
        times = {method: _arrival(runs[method], best) for method in solvers}
        if leader is None:
            winner, theirs = "none", Amount(min(time.value for time in times.values()), False)
        else:
            winner, theirs = leader.method, Amount(leader.seconds)
        pairs.append((theirs, ours))
        others = "; ".join(f"{method} {time}" for method, time in times.items() if method != winner)
        rows.append([f"`{name}`", str(ours), winner, str(theirs), ratio(theirs, ours), others])
    header = ["problem", "dtrace, s", "fastest peer", "its seconds", "its time over dtrace's"]
    return f"{table([*header, 'other solvers, s'], rows)}\n\n{_mean(pairs)}"


def large(results: Results) -> str:
    rows = []
    for name, runs in results.items():
        peer, theirs, others = _strongest(name, runs)
        for method in (each for each in TITLES if each in runs):
            ours = runs[method]
            fit = with_status(ours), _passes(ours), _gap(ours), f"{ours.bytes / 1e6:,.0f}"
            race = peer, str(theirs), ratio(theirs, spent(ours)), others
            rows.append([f"`{name}`", TITLES[method], *fit, _quality(ours), *race])
    header = ["problem", "penalty", "dtrace, s", "passes", "gap", "peak, MB", "held out"]
    header += ["fastest peer", "its seconds", "its time over dtrace's", "other peers, s"]
    return table(header, rows)


TABLES = {"large": large, "l2": l2, "trace": trace, "streamed": streamed}


def _strongest(name: str, runs: Runs) -> tuple[str, Amount, str]:
    """The fastest peer on a large problem, its time, and those of the others."""
    peers = {peer: runs[peer] for peer in LARGE[name][1]}
    if name == "brown":
        times = {f"{peer} ({_quality(run)})": spent(run) for peer, run in peers.items()}
    else:  # With a share of the labels, the objective is not that of dtrace's fit.
        best = best_ridge_objective(peers if name == "citeulike" else runs)
        arrivals = {peer: _arrival(run, best) for peer, run in peers.items()}
        scale = EVERY if name == "citeulike" else 1
        times = {peer: Amount(scale * each.value, each.finished) for peer, each in arrivals.items()}
    first = min(times, key=lambda peer: (not times[peer].finished, times[peer].value))
    others = "; ".join(f"{peer} {time}" for peer, time in times.items() if peer != first)
    return first, times[first], others


def shape(run: Run) -> str:
    return " x ".join(f"{size:,}" for size in run.facts.get("shape", ()))


def spent(run: Run) -> Amount:
    return Amount(run.seconds, run.finished)


def with_status(run: Run) -> str:
    if run.status in ("not run", "failed"):
        return run.status
    return f"{spent(run)}" + ("" if run.status in ("finished", "capped") else f" ({run.status})")


def _arrival(run: Run, best: float) -> Amount:
    step = run.arrival(best, RIDGE_ERROR)
    return Amount(step["seconds"]) if step else Amount(run.seconds, False)


def ratio(top: Amount, bottom: Amount) -> str:
    if not (top.finished or bottom.finished) or not (top.value and bottom.value):
        return "unknown"
    bound = "over " if not top.finished else "under " if not bottom.finished else ""
    return f"{bound}{top.value / bottom.value:.2f}"


def _mean(pairs: list[tuple[Amount, Amount]]) -> str:
    ratios = [top.value / bottom.value for top, bottom in pairs if top.finished and bottom.finished]
    if not ratios:
        return "There is no problem that both sides finished."
    return (
        f"On the {len(ratios)} of {len(pairs)} problems that both sides finished, the geometric "
        f"mean of the ratio is {geometric_mean(ratios):.2f}."
    )


def _last(run: Run, key: str) -> Any:
    """From the fit's result, or else from the last step that it reported."""
    return run.facts.get("result", run.steps[-1] if run.steps else {}).get(key, "")


def _passes(run: Run) -> str:
    return str(Amount(_last(run, "passes") or 0, run.finished))


def _passes_needed(run: Run, runs: Runs) -> Any:
    """Blank unless some fit was certified, since the optimum is otherwise unknown."""
    fits = [runs[method] for method in ("trace", "streamed") if method in runs]
    step = run.arrival(min(fit.lowest for fit in fits), TRACE_ERROR)
    return step["passes"] if step and any(fit.finished for fit in fits) else ""


def _gap(run: Run) -> str:
    return f"{_last(run, 'gap'):.1e}" if run.steps else ""


def _quality(run: Run) -> str:
    return run.facts.get("quality", "")
