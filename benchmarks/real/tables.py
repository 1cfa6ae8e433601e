"""The tables. A ratio that a cap turned into a bound says so, and enters no mean."""

from collections.abc import Mapping
from statistics import geometric_mean
from typing import Any, NamedTuple

from benchmarks.harness import machine, table
from benchmarks.real.races import (
    LARGE,
    RIDGE_ERROR,
    SOLVERS,
    Runs,
    best_ridge_objective,
    fastest_peer,
)
from benchmarks.real.runs import Run

TRACE_ERROR = 1e-4
#: The runs of each problem.
Results = Mapping[str, Runs]


class Amount(NamedTuple):
    """What a run spent. If it did not finish, the whole job would have taken more."""

    value: float
    finished: bool = True

    def __str__(self) -> str:
        text = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return text if self.finished else f"over {text}"


def trace(results: Results) -> str:
    rows, pairs = [], []
    for name, runs in results.items():
        ours, theirs = runs["trace"], runs["default"]
        pairs.append((_time(ours), _time(theirs)))
        shape = " x ".join(f"{size:,}" for size in ours.facts.get("shape", ()))
        times = _with_status(ours), _with_status(theirs), _ratio(*pairs[-1])
        fit = _passes(ours), _passes_needed(ours, runs), _last(ours, "rank"), _gap(ours)
        rows.append([f"`{name}`", shape, *times, *fit, _quality(ours), _quality(theirs)])
    header = ["problem", "rows x features x columns", "dtrace, s", "scikit-learn, s"]
    header += ["dtrace's time over scikit-learn's", "passes", "passes to an error of 1e-4", "rank"]
    header += ["gap", "dtrace, held out", "scikit-learn, held out"]
    parts = [table(header, rows), f"{_mean(pairs)} Measured on {machine()}."]
    if large := {name: runs for name, runs in results.items() if name in LARGE}:
        parts.append(_large(large))
    return "\n\n".join(parts)


def streamed(results: Results) -> str:
    rows = []
    for name, runs in results.items():
        cached, run = runs["trace"], runs["streamed"]
        passes = _passes(cached), _passes(run), _passes_needed(run, runs)
        rows.append([f"`{name}`", *passes, _gap(run), _with_status(run)])
    header = ["problem", "passes, cache on", "passes, cache off", "of which to an error of 1e-4"]
    return table([*header, "gap", "seconds, cache off"], rows)


def l2(results: Results) -> str:
    rows, pairs = [], []
    for name, runs in results.items():
        best, leader = best_ridge_objective(name, runs), fastest_peer(name, runs)
        ours, solvers = _arrival(runs["l2"], best), [m for m in SOLVERS[name] if m in runs]
        times = {method: _arrival(runs[method], best) for method in solvers}
        if leader is None:
            winner, theirs = "none", Amount(min(time.value for time in times.values()), False)
        else:
            winner, theirs = leader.method, Amount(leader.seconds)
        pairs.append((theirs, ours))
        others = "; ".join(f"{method} {time}" for method, time in times.items() if method != winner)
        rows.append([f"`{name}`", str(ours), winner, str(theirs), _ratio(theirs, ours), others])
    header = ["problem", "dtrace, s", "fastest peer", "its seconds", "its time over dtrace's"]
    return f"{table([*header, 'other solvers, s'], rows)}\n\n{_mean(pairs)}"


def mixed(results: Results) -> str:
    rows = []
    for name, runs in results.items():
        plain, run = runs["trace"], runs.get("mixed")
        if run is None:  # Its weight comes from the trace norm's solution.
            rows.append([f"`{name}`", _with_status(plain), "not run", *[""] * 4])
            continue
        times = _with_status(plain), _with_status(run), _ratio(_time(run), _time(plain))
        rows.append([f"`{name}`", *times, _passes(run), _quality(plain), _quality(run)])
    header = ["problem", "trace norm, s", "`TracePlusRidge`, s", "ratio", "its passes"]
    return table([*header, "trace norm, held out", "`TracePlusRidge`, held out"], rows)


TABLES = {"trace": trace, "streamed": streamed, "l2": l2, "mixed": mixed}


def _large(results: Results) -> str:
    rows = []
    for name, runs in results.items():
        ours, theirs = runs["trace"], runs["default"]
        peaks = [Amount(run.bytes / 1e6, run.finished) for run in (ours, theirs)]
        labels = _last(theirs, "columns")
        unit = "labels" if labels else "evaluations"
        progress = "finished" if theirs.finished else f"{labels or len(theirs.steps):,} {unit}"
        rows.append([f"`{name}`", *map(str, peaks), _ratio(*peaks), _objective(ours), progress])
    header = ["problem", "dtrace's peak, MB", "scikit-learn's peak, MB", "ratio"]
    return table([*header, "dtrace's last objective", "how far scikit-learn got"], rows)


def _time(run: Run) -> Amount:
    return Amount(run.seconds, run.finished)


def _with_status(run: Run) -> str:
    return f"{_time(run)}" + ("" if run.status in ("finished", "capped") else f" ({run.status})")


def _arrival(run: Run, best: float) -> Amount:
    step = run.arrival(best, RIDGE_ERROR)
    return Amount(step["seconds"]) if step else Amount(run.seconds, False)


def _ratio(top: Amount, bottom: Amount) -> str:
    if not (top.finished or bottom.finished) or not bottom.value:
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


def _objective(run: Run) -> str:
    return f"{_last(run, 'objective'):.5g}" if run.steps else ""


def _quality(run: Run) -> str:
    return run.facts.get("quality", "")
