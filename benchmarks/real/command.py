"""The command line that the races share."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import get_args

from benchmarks.real.races import Runs
from benchmarks.real.runs import Runner, Side


def parser(program: str, description: str | None, names: Sequence[str]) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(program, description=description)
    add, flag = made.add_argument, partial(made.add_argument, action="store_true")
    add("names", nargs="*", default=names, help=f"by default {', '.join(names)}")
    add("--data", type=Path, required=True, help="the folder that benchmarks.data fills")
    add("--cache", type=Path, help="a folder that keeps each run's result; one for each machine")
    add("--side", action="append", choices=get_args(Side), help="run only this; may be repeated")
    add("--release", default="624d305", help="the commit of the earlier release to race")
    add("--jobs", type=int, default=1, help="how many problems to run at once")
    flag("--again", help="redo dtrace's kept runs, and keep the release's and the peers'")
    flag("--tables", help="run nothing, and make the tables of the kept runs")
    flag("--quick", help="a corner of each problem, to see that everything runs")
    flag("--write", help="update the pages")
    return made


def parse(parser: argparse.ArgumentParser, names: Sequence[str]) -> argparse.Namespace:
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"there is no problem {min(unknown)!r}: choose from {', '.join(names)}")
    if not options.data.is_dir():
        parser.error(f"{options.data} is no folder: benchmarks/data/README.md says how to make it")
    if options.write and options.quick:
        parser.error("--write needs full runs")
    return options


@contextmanager
def runner(options: argparse.Namespace) -> Iterator[Runner]:
    sides = () if options.tables else tuple(options.side or get_args(Side))
    with tempfile.TemporaryDirectory() as scratch:
        cache = options.cache or Path(scratch)
        yield Runner(options.data, cache, options.quick, options.again, options.release, sides)


def each(race: Callable[[str], Runs], options: argparse.Namespace) -> dict[str, Runs]:
    names = list(dict.fromkeys(options.names))
    with ThreadPoolExecutor(options.jobs) as pool:
        return dict(zip(names, pool.map(race, names), strict=True))


def report(results: Mapping[str, Runs]) -> None:
    """Kept runs outlive a change of the code, so say which code they are of."""
    commits = Counter(run.facts.get("commit") for runs in results.values() for run in runs.values())
    for commit in filter(None, commits):
        print(f"{commits[commit]} of dtrace's runs are of commit {commit}")
    failed = [
        f"{name}, {method}"
        for name, runs in results.items()
        for method, run in runs.items()
        if run.status == "failed"
    ]
    if failed:
        raise SystemExit(f"failed: {'; '.join(failed)}")
