"""The tables. A run that was stopped gives a bound, and enters no mean."""

from collections.abc import Iterable, Iterator
from statistics import geometric_mean

from benchmarks.auto.races import DENSE, LIBLINEAR, PROBED, REAL, REFITS, SPARSE, TEXT, WHOLE
from benchmarks.harness import machine, table
from benchmarks.real.runs import Run
from benchmarks.real.tables import Amount, Results, ratio, shape, spent, with_status


def times(results: Results) -> str:
    rows = []
    for name in REAL:
        ours, earlier = results[name]["auto"], results[name]["release"]
        fit = with_status(ours), _fact(ours, "passes", ","), _megabytes(ours)
        race = with_status(earlier), ratio(spent(earlier), spent(ours))
        rows.append([f"`{name}`", shape(ours), *fit, *race])
    header = ["problem", "rows x features x columns", "seconds", "passes", "peak, MB"]
    means = [
        f"{kind}, {_mean(_speedups(results, names), names, '{:.1f}')}"
        for kind, names in {"sparse problems": SPARSE, "dense problems": DENSE}.items()
    ]
    return (
        f"{table([*header, '624d305, s', 'times as fast'], rows)}\n\n"
        f"Geometric means of the last column: {'; '.join(means)}."
    )


def quality(results: Results) -> str:
    rows = []
    for name in REAL:
        ours, earlier, ridge = (results[name][side] for side in ("auto", "release", "ridge"))
        losses = _fact(ours, "loss"), _fact(earlier, "loss"), _fact(ridge, "loss")
        gain = [f"{1 - each:.1%}" for each in _losses(results, [name], "ridge").values()] or [""]
        hits = (_fact(run, "accuracy", ".1%") for run in (ours, ridge))
        rows.append([f"`{name}`", *losses, _fact(ridge, "calibrated"), *gain, *hits])
    header = ["problem", "loss", "624d305", "ridge", "calibrated ridge", "gain on ridge"]
    lines = [table([*header, "accuracy", "ridge's"], rows), ""]
    for title, names in {"all the problems": REAL, "the whole ones": WHOLE}.items():
        lines.append(
            f"- The gain on ridge over {title}, as a geometric mean: {_gain(results, names)}."
        )
    if changes := _losses(results, REAL, "release"):
        worst = max(changes, key=changes.get)
        lines.append(
            f"- Of the {len(changes)} problems that 624d305 finished too, the loss compares worst "
            f"with it on `{worst}`: {changes[worst] - 1:+.1%}."
        )
    return "\n".join(lines)


def peers(results: Results) -> str:
    rows = []
    for name, ours, tool, theirs in _rivals(results):
        seconds = f"{with_status(ours)} / {with_status(theirs)}"
        rows.append([f"`{name}`", shape(ours), tool, seconds, _held_out(ours, theirs)])
    header = ["data", "rows x features x columns", "beside", "seconds: dtrace / it"]
    return table([*header, "held out: dtrace / it"], rows)


def headline(results: Results) -> str:
    certified = sum(results[name]["auto"].finished for name in WHOLE)
    return (
        f"{peers(results)}\n\nTimes are CPU seconds on one thread of {machine()}. dtrace's cover "
        f'the whole search of `penalty="auto"` and the final fit. It certifies {certified} of '
        f"{len(WHOLE)} whole real problems, and the geometric mean of its gain in held-out loss on "
        f"tuned ridge is {_gain(results, WHOLE)}."
    )


def store(results: Results) -> str:
    ours, bare = results["store"]["auto"], results["store"]["bare pass"]
    a_pass = Amount(bare.facts.get("a_pass", 0), bare.finished)
    row = [shape(ours), with_status(ours), ratio(spent(ours), a_pass), _fact(ours, "passes", ",")]
    row += [_megabytes(ours), _fact(ours, "accuracy", ".1%")]
    header = ["rows x features x classes", "seconds", "in bare passes", "passes", "peak, MB"]
    return table([*header, "accuracy"], [row])


def refits(results: Results) -> str:
    rows = []
    for job, name in REFITS.items():
        run = results[job]["refit"]
        if not run.finished:
            rows.append([f"`{name}`", run.status, "", ""])
            continue
        new, cold = Amount(run.facts["refit"]), spent(run)
        passes = f"{run.facts['passes']} / {run.facts['cold_passes']}"
        rows.append([f"`{name}`", f"{new} / {cold}", ratio(new, cold), passes])
    return table(["problem", "seconds: refit / cold fit", "ratio", "passes"], rows)


def choices(results: Results) -> str:
    runs = {name: results[name]["auto"] for name in (*REAL, "outputs", "store")}
    rows = [
        [f"`{n}`", _fact(run, "chosen", ""), _fact(run, "gap", ".1e")] for n, run in runs.items()
    ]
    return table(["problem", "penalty chosen", "gap"], rows)


#: By the name of each one's place in the pages.
TABLES = {
    "headline": headline,
    "auto-peers": peers,
    "auto-times": times,
    "auto-quality": quality,
    "auto-store": store,
    "auto-refits": refits,
    "auto-choices": choices,
}


def _rivals(results: Results) -> Iterator[tuple[str, Run, str, Run]]:
    for name in TEXT:
        fits = [results[name][peer] for peer in LIBLINEAR]
        fastest = min(fits, key=lambda run: (not run.finished, run.seconds))
        yield name, results[name]["auto"], "LIBLINEAR: one untuned `LinearSVC` fit", fastest
    for name in PROBED:
        tool = "PyTorch: eight AdamW fits and a refit"
        yield name, results[name]["auto"], tool, results[name]["AdamW"]
    tool = "`RidgeCV`: the best of 13 alphas for each output"
    yield "outputs", results["outputs"]["auto"], tool, results["outputs"]["RidgeCV"]


def _held_out(ours: Run, theirs: Run) -> str:
    def both(key: str, form: str) -> str:
        return f"{_fact(ours, key, form)} / {_fact(theirs, key, form)}"

    if "r2" in theirs.facts:
        return f"R2 {both('r2', '.4f')}"
    if "quality" in theirs.facts:
        return f"accuracy {_fact(ours, 'accuracy', '.1%')} / {theirs.facts['quality']}"
    return f"accuracy {both('accuracy', '.1%')}, log loss {both('loss', '.3f')}"


def _pairs(results: Results, names: Iterable[str], rival: str) -> Iterator[tuple[str, Run, Run]]:
    pairs = ((name, results[name]["auto"], results[name][rival]) for name in names)
    return (pair for pair in pairs if pair[1].finished and pair[2].finished)


def _speedups(results: Results, names: Iterable[str]) -> dict[str, float]:
    return {n: old.seconds / ours.seconds for n, ours, old in _pairs(results, names, "release")}


def _losses(results: Results, names: Iterable[str], rival: str) -> dict[str, float]:
    """Ours over the rival's."""
    return {n: a.facts["loss"] / b.facts["loss"] for n, a, b in _pairs(results, names, rival)}


def _gain(results: Results, names: tuple[str, ...]) -> str:
    return _mean(_losses(results, names, "ridge"), names, "{1:.1%}")


def _mean(ratios: dict[str, float], names: tuple[str, ...], form: str) -> str:
    """`form` is given the geometric mean, and 1 less it."""
    if not ratios:
        return "unknown"
    mean = geometric_mean(ratios.values())
    missing = ", ".join(f"`{name}`" for name in names if name not in ratios)
    return form.format(mean, 1 - mean) + (f" (without {missing}, unfinished)" if missing else "")


def _fact(run: Run, key: str, form: str = "#.4g") -> str:
    return format(run.facts[key], form) if key in run.facts else ""


def _megabytes(run: Run) -> str:
    return f"{run.bytes / 1e6:,.0f}" if run.bytes else ""
