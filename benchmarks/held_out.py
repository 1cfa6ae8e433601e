"""Held-out results of the trace norm against scikit-learn's ridge-penalised models.

    python -m benchmarks.held_out --data DIR [--only NAME ...] [--cache DIR] [--write]

Every setting is chosen on training rows, with the same splits and metric for all contenders.
No figure depends on the machine's load.
"""

import argparse
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from joblib import Memory
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold, train_test_split

import dtrace
from benchmarks.harness import publish, table
from benchmarks.surveys import Sample, computer_pairs

# Omniglot is too large for a long grid. These are walked only until accuracy falls.
OMNIGLOT_C = (0.1, 0.3, 1.0, 3.0)
OMNIGLOT_RATIOS = (0.2, 0.1, 0.05, 0.025)


@dataclass(frozen=True)
class Case:
    train: Sample
    test: Sample
    splits: list[tuple[np.ndarray, np.ndarray]]
    regression: bool = False
    fit_intercept: bool = True


@dataclass(frozen=True)
class Outcome:
    """`losses` has a row for each test row: its squared error, or its hit and its log loss."""

    name: str
    chosen: str
    losses: np.ndarray


def omniglot(data: Path) -> Case:
    train, test = _hold_out_a_quarter(_load(data / "omniglot.npz"), standardise=False)
    inner = train_test_split(
        np.arange(len(train.y)), test_size=0.2, stratify=train.y, random_state=0
    )
    return Case(train, test, [tuple(inner)])


def letter(data: Path) -> Case:
    train, test = _hold_out_a_quarter(_load(data / "letter.npz"))
    return Case(train, test, _folds(train.y, 5)[:1])


def school(data: Path) -> Case:
    X, y, task = _load(data / "school.npz")
    train, test = _hold_out_a_quarter(Sample(X[:, :-1].astype(float), y.astype(float), task))
    return Case(train, test, _folds(train.task, 5), regression=True)


def lenk_ratings(data: Path) -> Case:
    """Eight of each person's 16 calibration ratings to train on, and the other 4 to test on."""
    survey, rng = np.load(data / "lenk190.npz"), np.random.default_rng(0)
    X, Y, people = survey["X"].astype(float), survey["Y"].astype(float), survey["Y"].shape[1]

    def ratings(computers: np.ndarray, count: int) -> Sample:
        chosen = rng.permuted(np.tile(computers, (people, 1)), axis=1)[:, :count].ravel()
        task = np.repeat(np.arange(people), count)
        return Sample(X[chosen], Y[chosen, task], task)

    train = ratings(np.flatnonzero(~survey["is_test"]), 8)
    test = ratings(np.flatnonzero(survey["is_test"]), 4)
    return Case(train, test, _folds(train.task, 4), regression=True)


def lenk_pairs(data: Path) -> Case:
    train, test = computer_pairs(data)
    return Case(train, test, _folds(train.task, 4), fit_intercept=False)


def trace_norm(case: Case) -> Outcome:
    kind = dtrace.LinearRegressionCV if case.regression else dtrace.LogisticRegressionCV
    # With thousands of rows a class the best alpha is tiny, and a coarse grid finds it.
    count, least, tol = (5, 1e-4, 1e-2) if case.train.task is None else (11, 0.01, 1e-3)
    model = kind(
        n_alphas=count, min_ratio=least, cv=case.splits, tol=tol, fit_intercept=case.fit_intercept
    )
    X, y, task = case.train
    model.fit(X, y, task=task)
    chosen = f"alpha_ratio {model.alpha_ / model.alpha_max_:.2g}, rank {model.result_.rank}"
    return Outcome("trace norm", chosen, _losses(case, model, case.test.X, task=case.test.task))


def ridge(case: Case, name: str, shared: float, own: float) -> Outcome:
    """Ridge on common coefficients and on each task's own, with their features scaled as given."""

    def design(sample: Sample) -> Any:
        if sample.task is None:
            return sample.X
        (n, d), tasks = sample.X.shape, np.eye(case.train.task.max() + 1)[sample.task]
        columns = (sample.task[:, None] * d + np.arange(d)).ravel()
        each = scipy.sparse.csr_array(
            (sample.X.ravel(), columns, np.arange(n + 1) * d), (n, d * tasks.shape[1])
        )
        # So large a feature leaves each task's intercept all but unpenalised, as dtrace's is.
        blocks = (sample.X, shared), (each, own), (tasks, 30 * case.fit_intercept)
        return scipy.sparse.hstack(
            [scipy.sparse.csr_array(block) * scale for block, scale in blocks if scale], "csr"
        )

    if case.regression:
        model = Ridge(fit_intercept=case.fit_intercept, tol=1e-5)
        setting, values, scoring = "alpha", np.geomspace(1, 1e4, 9), "neg_mean_squared_error"
    else:
        model = LogisticRegression(fit_intercept=case.fit_intercept, max_iter=1_000)
        values = np.geomspace(1, 1e3, 4) if case.train.task is None else np.geomspace(1e-3, 10, 9)
        setting, scoring = "C", "neg_log_loss"
    search = GridSearchCV(model, {setting: values}, scoring=scoring, cv=case.splits)
    search.fit(design(case.train), case.train.y)
    chosen = f"{setting} {search.best_params_[setting]:,.4g}"
    return Outcome(name, chosen, _losses(case, search, design(case.test)))


def omniglot_trace_norm(case: Case) -> Outcome:
    model = dtrace.LogisticRegression(tol=1e-2, warm_start=True)
    model = _climb(model, "alpha_ratio", OMNIGLOT_RATIOS, case.train, case.splits[0])
    chosen = f"alpha_ratio {model.alpha_ratio:g} (alpha {model.alpha_:.4g})"
    chosen += f", rank {model.result_.rank}"
    return Outcome("trace norm", chosen, _losses(case, model, case.test.X))


def omniglot_ridge(case: Case) -> Outcome:
    # Centring changes only the free intercept, and saves L-BFGS most of its iterations.
    mean = case.train.X.mean(axis=0)
    train = case.train._replace(X=case.train.X - mean)
    model = LogisticRegression(tol=1e-5, warm_start=True)
    model = _climb(model, "C", OMNIGLOT_C, train, case.splits[0])
    return Outcome("ridge", f"C {model.C:g}", _losses(case, model, case.test.X - mean))


def _climb(model: Any, setting: str, values: tuple, train: Sample, split: tuple) -> Any:
    """Weaken the penalty, with warm starts, until validation accuracy falls. Refit the best."""
    inner, validation = map(train.take, split)
    best, best_accuracy = model, 0.0
    for value in values:
        model = deepcopy(best).set_params(**{setting: value}).fit(inner.X, inner.y)
        chances = model.predict_proba(validation.X)
        accuracy = np.mean(chances.argmax(axis=1) == validation.y)
        loss = log_loss(validation.y, chances)
        print(f"{setting} {value:g}: validation accuracy {accuracy:.2%}, log loss {loss:.3f}")
        if accuracy < best_accuracy:
            break
        best, best_accuracy = model, accuracy
    return best.fit(train.X, train.y)


def compare(name: str, case: Case, cached: Callable) -> list[Outcome]:
    if name == "omniglot":
        rival = cached(omniglot_ridge)(case)
        return [cached(omniglot_trace_norm)(case), rival]
    if case.train.task is None:
        return [cached(trace_norm)(case), cached(ridge)(case, "ridge", 1, 0)]
    # Common coefficients are penalised once for all tasks, and so need their features enlarged.
    common = float(np.sqrt(case.train.task.max() + 1))
    forms = {"pooled": (1, 0), "per task": (0, 1), "pooled + per task": (common, 1)}
    rivals = [cached(ridge)(case, f"ridge, {form}", *scales) for form, scales in forms.items()]
    return [cached(trace_norm)(case), *rivals]


def report(case: Case, outcomes: list[Outcome]) -> str:
    """Each ridge model's distance from the trace norm comes with its paired standard error."""
    rows = []
    for outcome in outcomes:
        cells = [outcome.name, outcome.chosen]
        for mine, reference in zip(outcome.losses.T, outcomes[0].losses.T, strict=True):
            digits = 1 if mine.mean() > 15 else 3
            cells.append(f"{mine.mean():.{digits}f}")
            if outcome is not outcomes[0]:
                error = (mine - reference).std(ddof=1) / np.sqrt(len(mine))
                cells[-1] += f" ({(mine - reference).mean():+.{digits}f} ± {error:.{digits}f})"
        rows.append(cells)
    metrics = ["mean squared error"] if case.regression else ["accuracy, %", "log loss"]
    return table(["model", "chosen", *metrics], rows)


def _losses(case: Case, model: Any, X: Any, **task: Any) -> np.ndarray:
    y = case.test.y
    if case.regression:
        return (model.predict(X, **task) - y)[:, None] ** 2
    chances = model.predict_proba(X, **task)
    own = np.maximum(chances[np.arange(len(y)), y].astype(float), 1e-15)
    return np.column_stack([100.0 * (chances.argmax(axis=1) == y), -np.log(own)])


def _load(path: Path) -> Sample:
    arrays = np.load(path)
    return Sample(arrays["X"], arrays["y"], arrays.get("task"))


def _hold_out_a_quarter(whole: Sample, standardise: bool = True) -> tuple[Sample, Sample]:
    strata = whole.y if whole.task is None else whole.task
    train, test = train_test_split(
        np.arange(len(strata)), test_size=0.25, stratify=strata, random_state=0
    )
    if standardise:
        known = whole.X[train]
        whole = whole._replace(X=(whole.X - known.mean(axis=0)) / known.std(axis=0))
    return whole.take(train), whole.take(test)


def _folds(strata: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    return list(StratifiedKFold(count, shuffle=True, random_state=0).split(strata, strata))


CASES = {
    "lenk-ratings": lenk_ratings,
    "lenk-pairs": lenk_pairs,
    "school": school,
    "letter": letter,
    "omniglot": omniglot,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of .npz files")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cache", type=Path, help="keep each finished search in this folder")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    options = parser.parse_args()
    cached = Memory(options.cache, verbose=0).cache
    for name in options.only:
        case = CASES[name](options.data)
        print(f"\n{name}: {len(case.train.y):,} training rows, {len(case.test.y):,} test rows")
        publish(f"held-out-{name}", report(case, compare(name, case, cached)), write=options.write)


if __name__ == "__main__":
    main()
