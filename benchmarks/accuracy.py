"""`penalty="auto"` against tuned ridge on held-out rows, and against scikit-learn's search in time.

    python -m benchmarks.accuracy --data DIR [--only NAME ...] [--quick] [--cache DIR] [--write]

Times are CPU seconds on one thread, so the machine's load hardly matters.
"""

import argparse
import signal
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import dask
import joblib
import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

import dtrace
from benchmarks import problems, surveys, tuned_ridge
from benchmarks.harness import machine, publish, table
from benchmarks.problems import Rows
from benchmarks.workloads import GENERATED

#: Each problem, and the most training rows that it keeps.
PROBLEMS = {
    "intents-10shot": None,
    "cifar-10shot": None,
    "aloi-10shot": None,
    "pbmc": None,
    "intents": None,
    "clinc": None,
    "cifar": 12_500,
    "aloi": None,
    "brown": 12_500,
    "omniglot": None,
    "bibtex": None,
    "citeulike": 4_000,
    "school": None,
    "lenk190": None,
    "chembl": None,
}
NAMES = (*PROBLEMS, "tall")
QUICK = ("intents-10shot", "school", "lenk190")
WITH_TASKS = {"school": surveys.exam_scores, "lenk190": surveys.computer_ratings}
TEST_ROWS, MOST_LABELS = 10_000, 100
# A random share of the rows of `aloi` would be `aloi-10shot` again, so it keeps whole classes.
ALOI_CLASSES = 125
# scikit-learn's search is stopped once it has taken this many times as long as dtrace's, or
# this many seconds.
CAP, MOST_SECONDS = 3.5, 1_200
# Beyond this many rows, it runs one of its five folds, whose time counts five times.
WHOLE_SEARCH_ROWS = 2_000


class Case(NamedTuple):
    """Classes are numbered from 0. `ridge` is where the tuning of ridge starts."""

    train: Rows
    test: Rows
    ridge: float

    @property
    def has_classes(self) -> bool:
        return self.train.task is None and self.train.y.ndim == 1


class Searched(NamedTuple):
    """`rows` has a row for each test row: its loss and, for a classifier, whether it is right."""

    rows: np.ndarray
    chosen: str
    passes: int
    seconds: float


class Timed(NamedTuple):
    seconds: float
    finished: bool


class Result(NamedTuple):
    name: str
    size: str
    ours: Searched
    ridge: dict[str, np.ndarray]
    peer: Timed | None


def load(name: str, folder: Path) -> Case:
    if name in WITH_TASKS:
        return Case(*(Rows(*each) for each in WITH_TASKS[name](folder)), ridge=100)
    train, test, _, ridge = problems.load(name, folder)
    if train.task is not None:
        return Case(train, test, ridge)
    if name == "aloi":
        train, test = (Rows(X[y < ALOI_CLASSES], y[y < ALOI_CLASSES]) for X, y, _ in (train, test))
    train, test = _some(train, PROBLEMS[name]), _some(test, TEST_ROWS)
    if scipy.sparse.issparse(train.X):
        used = np.unique(train.X.indices)
        train, test = (each._replace(X=each.X[:, used]) for each in (train, test))
    if train.y.ndim == 2:
        commonest = np.argsort(-train.y.sum(axis=0).astype(int), kind="stable")[:MOST_LABELS]
        return Case(*(Rows(X, _dense(y[:, commonest])) for X, y, _ in (train, test)), ridge)
    classes, codes = np.unique(train.y, return_inverse=True)
    known = np.flatnonzero(np.isin(test.y, classes))
    test = Rows(test.X[known], np.searchsorted(classes, test.y[known]))
    return Case(Rows(train.X, codes), test, ridge)


def search(case: Case) -> Searched:
    (X, y, task), test = case.train, case.test
    kind = dtrace.LogisticRegressionCV if task is None else dtrace.LinearRegressionCV
    started = time.process_time()
    model = kind(penalty="auto").fit(X, y, task=task)
    seconds = time.process_time() - started
    assert model.result_.certified
    if task is None:
        rows = tuned_ridge.judged(model.decision_function(test.X), test.y)
    else:
        rows = (model.predict(test.X, task=test.task) - test.y)[:, None] ** 2
    return Searched(rows, _family(model.penalty_), model.result_.passes, seconds)


def scikit_learns_search(case: Case, cap: float) -> Timed:
    class Stopped(BaseException):
        pass

    def stop(*_: object) -> None:
        raise Stopped

    X, y, _ = case.train
    X = X if scipy.sparse.issparse(X) else X - X.mean(axis=0)
    model, copies = LogisticRegressionCV(scoring="neg_log_loss"), 1
    if len(y) > WHOLE_SEARCH_ROWS:
        copies = 5
        with warnings.catch_warnings(action="ignore"):
            model.set_params(cv=[next(StratifiedKFold(copies).split(X, y))], refit=False)
    signal.signal(signal.SIGPROF, stop)
    started = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, cap / copies)
    try:
        with warnings.catch_warnings(action="ignore"):
            model.fit(X, y)
    except Stopped:
        return Timed(copies * (time.process_time() - started), finished=False)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return Timed(copies * (time.process_time() - started), finished=True)


def cached(folder: Path | None, name: str, compute: Callable, will_do: Callable = bool) -> Any:
    file = folder and folder / name
    if file and file.exists() and will_do(found := joblib.load(file)):
        return found
    found = compute()
    if file:
        joblib.dump(found, file)
    return found


def measure(name: str, data: Path, cache: Path | None) -> Result:
    def kept(what: str, *arguments: Callable) -> Any:
        return cached(cache, f"{name}.{what}", *arguments)

    case = load(name, data)
    (X, y, task), peer = case.train, None
    ours = Searched(*kept("dtrace", lambda: tuple(search(case))))
    tune = tuned_ridge.classifiers if task is None else tuned_ridge.regressors
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ridge = kept("ridge", lambda: tune(*case))
    if case.has_classes:
        cap = min(CAP * ours.seconds, MOST_SECONDS)
        race = lambda: tuple(scikit_learns_search(case, cap))  # noqa: E731
        peer = Timed(*kept("scikit-learn", race, lambda old: old[1] or old[0] >= 0.9 * cap))
    columns = y.shape[1] if y.ndim == 2 else (y if task is None else task).max() + 1
    return Result(name, " x ".join(f"{each:,}" for each in (*X.shape, columns)), ours, ridge, peer)


def tall_search() -> str:
    model = dtrace.LogisticRegressionCV(penalty="auto").fit(*GENERATED["tall"][0]())
    assert model.result_.certified
    tried, passes = len(model.cv_results_["alpha"]), model.result_.passes
    return (
        f"On the generated workload `tall`, of 500,000 rows, it tries {tried} candidates and "
        f"certifies the best in {passes} passes in all."
    )


def losses_table(results: list[Result]) -> str:
    rows, ratios = [], []
    for name, size, ours, ridge, _ in results:
        own = ours.rows[:, 0]
        if "ridge" in ridge:
            rival = ridge["ridge"][:, 0]
            cells = [_beside(rival, own), _beside(ridge["calibrated"][:, 0], own)]
        else:
            form = min(ridge, key=lambda each: ridge[each].mean())
            rival = ridge[form][:, 0]
            cells = [f"{_beside(rival, own)}, {form}", ""]
        ratios.append(own.mean() / rival.mean())
        rows.append([name, size, ours.chosen, f"{own.mean():.4g}", *cells, f"{1 - ratios[-1]:.1%}"])
    rows.append(["geometric mean", *[""] * 5, f"{1 - geometric_mean(ratios):.1%}"])
    header = ["problem", "rows x features x columns", "chosen", "auto", "ridge", "calibrated ridge"]
    return table([*header, "gain on ridge"], rows)


def hits_table(results: list[Result]) -> str:
    rows = []
    for name, _, ours, ridge, _ in results:
        if "ridge" in ridge:
            own, *rivals = (100 * x[:, 1] for x in (ours.rows, ridge["ridge"], ridge["calibrated"]))
            rows.append([name, f"{own.mean():.1f}", *(_beside(each, own, 1) for each in rivals)])
    return table(["problem", "auto, %", "ridge", "calibrated ridge"], rows)


def times_table(results: list[Result]) -> str:
    rows = []
    for name, _, ours, _, peer in results:
        over = "over " if peer and not peer.finished else ""
        race = ["", ""]
        if peer:
            race = [f"{over}{peer.seconds:.1f}", f"{over}{peer.seconds / ours.seconds:.1f}"]
        rows.append([name, ours.passes, f"{ours.seconds:.1f}", *race])
    header = ["problem", "passes", "auto, s", "scikit-learn, s", "times as fast"]
    return f"{table(header, rows)}\n\nMeasured on one thread of {machine()}."


def headline_table(results: list[Result]) -> str:
    """For the README: every problem of classes, but for the ten-shot forms."""
    rows = []
    for name, size, ours, ridge, peer in results:
        if peer and not name.endswith("shot"):
            (loss, hits), (their_loss, their_hits) = ours.rows.mean(0), ridge["ridge"].mean(0)
            quality = f"{hits:.1%} / {their_hits:.1%}", f"{loss:.3f} / {their_loss:.3f}"
            over = "" if peer.finished else "over "
            rows.append([name, size, *quality, f"{ours.seconds:.0f} / {over}{peer.seconds:.0f}"])
    header = ["data", "rows x features x classes", "accuracy: dtrace / ridge"]
    return table([*header, "log loss: dtrace / ridge", "seconds: dtrace / scikit-learn"], rows)


def _beside(theirs: np.ndarray, ours: np.ndarray, digits: int = 3) -> str:
    """Their mean, and its distance from ours with the standard error of that."""
    gaps, digits = theirs - ours, min(digits, 1) if theirs.mean() > 15 else digits
    error = gaps.std(ddof=1) / np.sqrt(len(gaps))
    return f"{theirs.mean():.{digits}f} ({gaps.mean():+.{digits}f} ± {error:.{digits}f})"


def _family(penalty: Any) -> str:
    if isinstance(penalty, dtrace.penalties.CommonPlus):
        return f"common + {_family(penalty.penalty)}"
    return {"l2": "ridge", "trace": "trace"}.get(penalty, "trace + ridge")


def _some(rows: Rows, most: int | None) -> Rows:
    which = np.sort(np.random.default_rng(0).permutation(rows.X.shape[0])[:most])
    return Rows(rows.X[which], rows.y[which])


def _dense(y: Any) -> np.ndarray:
    return y.toarray() if scipy.sparse.issparse(y) else y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of .npz files")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--quick", action="store_true", help="three small problems")
    parser.add_argument("--cache", type=Path, help="keep each result as a file in this folder")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    options = parser.parse_args()
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)

    results = []
    with threadpool_limits(1), dask.config.set(num_workers=1):
        # Compiled loops are loaded once in a process, and no one problem should pay for that.
        X, y = dtrace.datasets.make_embeddings(2_000, 16, 100)
        for form in (np.asarray, scipy.sparse.csr_array):
            dtrace.LogisticRegression(penalty="l2", tol=0.1).fit(form(X), y)
        for name in QUICK if options.quick else options.only:
            if name == "tall":
                text = cached(options.cache, "tall.dtrace", tall_search)
                publish("accuracy-tall", text, write=options.write)
            else:
                results.append(measure(name, options.data, options.cache))
            print(f"{name} is done, after {time.process_time():.0f} s in all", flush=True)
    tables = {"losses": losses_table, "hits": hits_table, "times": times_table}
    for name, make in (tables | {"headline": headline_table}).items() if results else ():
        publish(f"accuracy-{name}", make(results), write=options.write)


if __name__ == "__main__":
    main()
