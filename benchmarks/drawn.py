"""`penalty="auto"` on drawn problems, against the best ridge of a dense grid.

    python -m benchmarks.drawn [COUNT] [--write]

The grid has the features as they are and standardised, and is judged on the test rows themselves,
so no search can be expected to match it. The regret is the search's excess loss on those rows, as a
share of the loss of a model that ignores the features.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

import dtrace
from benchmarks.harness import publish, table

TRAITS = "plain", "weak", "no signal", "units", "offsets", "rare", "duplicates", "loud", "hidden"
TARGETS = "classes", "numbers", "labels"
TEST_ROWS = 6_000
# Choosing among alphas on a few hundred rows costs up to about this much, whatever the search.
BAD_REGRET = 0.04


@dataclass(frozen=True)
class Problem:
    """The first `n` rows are for training."""

    trait: str
    target: str
    X: np.ndarray
    y: np.ndarray
    n: int
    fit_intercept: bool


class Outcome(NamedTuple):
    """`rate` is how often the rarest class or label is predicted, over its share in training."""

    regret: float
    rate: float
    certified: bool
    concerns: list[str]

    @property
    def is_bad(self) -> bool:
        return self.regret > BAD_REGRET or not 0.5 < self.rate < 2 or not self.certified


def draw(seed: int) -> Problem:
    random = np.random.default_rng(seed)
    trait, target = TRAITS[seed % len(TRAITS)], TARGETS[seed // len(TRAITS) % len(TARGETS)]
    n, d, K = int(random.choice([300, 600, 1_500])), random.integers(4, 40), random.integers(2, 7)
    X = random.normal(size=(n + TEST_ROWS, d))
    X += random.uniform(0, 1) * random.normal(size=(len(X), 1))
    rank = random.integers(1, K + 1)
    scores = X @ random.normal(size=(d, rank)) @ random.normal(size=(rank, K))
    scores *= {"weak": 0.3, "no signal": 0.0}.get(trait, random.uniform(1, 4)) / scores.std()
    if trait == "rare":
        scores[:, 0] = (
            scores[:, 0] / scores[:, 0].std()
            - np.log(n / 8)
            + scores[:, 1:].max(axis=1) * (target == "classes")
        )
    if target == "classes":
        y = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
    elif target == "labels":
        y = (random.random(scores.shape) < expit(scores)).astype(int)
    else:
        y = scores + random.normal(size=scores.shape)

    if trait == "units":
        X = np.c_[X, random.normal(size=(len(X), d))] * 10 ** random.uniform(-3, 3, 2 * d)
    elif trait == "offsets":
        X = X + 10 ** random.uniform(1, 3)
    elif trait == "duplicates":
        X = X[:, random.integers(d, size=2 * d)]
    elif trait == "hidden":  # One loud direction, in which every column has its part.
        X = X + 10 ** random.uniform(1, 3) * np.outer(
            random.normal(size=len(X)), random.choice([-1, 1], d)
        )
    elif trait == "loud" and target == "numbers":
        y[:, 0] = 1_000 * random.normal(size=len(y))
    return Problem(trait, target, X, y, n, fit_intercept=trait != "offsets" or seed % 2 == 0)


def judge(problem: Problem) -> Outcome:
    X, y, is_numbers = problem.X[: problem.n], problem.y[: problem.n], problem.target == "numbers"
    plain = dtrace.LinearRegression if is_numbers else dtrace.LogisticRegression
    search = dtrace.LinearRegressionCV if is_numbers else dtrace.LogisticRegressionCV
    grid = []
    with warnings.catch_warnings(action="ignore"):
        model = search(penalty="auto", fit_intercept=problem.fit_intercept).fit(X, y)
        for standardize in (False, True):
            ridge = plain(penalty="l2", fit_intercept=problem.fit_intercept, tol=1e-3)
            alphas = np.geomspace(1e3, 1e-5, 17)
            grid += dtrace.path(ridge.set_params(standardize=standardize), X, y, alphas)
    baseline = _loss(problem, plain(1e12, penalty="l2").fit(X / np.abs(X).max(), y), blind=True)
    regret = (_loss(problem, model) - min(_loss(problem, each) for each in grid)) / baseline
    return Outcome(regret, _rate(problem, model), model.result_.certified, model.concerns_)


def _loss(problem: Problem, model: Any, blind: bool = False) -> float:
    X, y = problem.X[problem.n :], problem.y[problem.n :]
    scores = (0 if blind else X @ model.coef_.T) + np.tile(model.intercept_, (len(y), 1))
    if problem.target == "numbers":  # Each output counts alike, however loud.
        return float((((scores - y) / y.std(axis=0)) ** 2).mean())
    if problem.target == "labels":
        return float(np.logaddexp(0, np.where(y, -scores, scores)).mean())
    scores = np.c_[0 * scores, scores] if scores.shape[1] == 1 else scores
    is_known = np.isin(y, model.classes_)
    chances = softmax(scores, axis=1)[is_known, np.searchsorted(model.classes_, y[is_known])]
    return float(-np.log(np.maximum(chances, 1e-15)).mean())


def _rate(problem: Problem, model: Any) -> float:
    y = problem.y[: problem.n]
    if problem.target == "numbers":
        return 1.0
    shares = (y[:, None] == model.classes_ if y.ndim == 1 else y).mean(axis=0)
    rarest = np.where(shares > 0, shares, 1).argmin()
    return float(model.predict_proba(problem.X[problem.n :])[:, rarest].mean() / shares[rarest])


def measure(count: int) -> str:
    found = defaultdict(list)
    for seed in range(count):
        problem = draw(seed)
        found[problem.trait].append(outcome := judge(problem))
        if outcome.is_bad:
            print(f"seed {seed}, {problem.trait} {problem.target}: {outcome}", file=sys.stderr)
    rows = []
    for trait, outcomes in found.items():
        regrets = [each.regret for each in outcomes]
        warned = sum(bool(each.concerns) for each in outcomes)
        bad = [each for each in outcomes if each.is_bad]
        figures = f"{np.median(regrets):.1%}", f"{max(regrets):.1%}", warned, len(bad)
        silent = sum(not each.concerns for each in bad)
        rows.append([trait, len(outcomes), *figures, silent])
    header = ["problems", "count", "median regret", "worst", "warned", "bad", "bad in silence"]
    return table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=324, help="how many problems")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    publish("drawn", measure(options.count), write=options.write)


if __name__ == "__main__":
    main()
