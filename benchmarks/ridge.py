"""Time to match the held-out log loss of scikit-learn's ridge-penalised `LogisticRegression`.

With --tune, it prints ridge's held-out log loss around each C in use instead.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import dtrace
from benchmarks import workloads
from benchmarks.harness import clock, in_turns, publish, table, timed
from benchmarks.running import warm_up

#: Ridge's C, our alpha_ratio, and the share of the rows held out.
SETTINGS = {"tall": (3, 0.004, 0.1), "omniglot": (0.3, 0.1, 0.25), "clinc": (300, 0.003, 0.25)}
TOLERANCES = (0.9, 0.75, 0.6, 0.5, 0.1, 0.01)
# A race of fewer seconds than this is run three more times, for its mean.
SHORT = 30
# The best C is the inverse of a prior's precision, which more rows would hardly change.
TUNING_ROWS = 45_000


class Split(NamedTuple):
    X: Any
    X_test: Any
    y: np.ndarray
    y_test: np.ndarray

    def loss(self, model: Any) -> float:
        return log_loss(self.y_test, model.predict_proba(self.X_test), labels=model.classes_)


def split(name: str, options: argparse.Namespace) -> Split:
    """Dense features are centred, which changes only the intercept and speeds up ridge's L-BFGS."""
    X, y, _ = workloads.load(name, options)
    if options.quick:  # Both parts need every class.
        common = np.bincount(y)[y] >= 4
        X, y = X[common], y[common]
    X = X if scipy.sparse.issparse(X) else X - X.mean(axis=0)
    return Split(*train_test_split(X, y, test_size=SETTINGS[name][2], stratify=y, random_state=0))


def compare(name: str, data: Split) -> list[Any]:
    C, ratio, _ = SETTINGS[name]
    theirs, ridge = timed(LogisticRegression(C=C, max_iter=1_000).fit, data.X, data.y)
    to_beat = data.loss(ridge)
    for tol in TOLERANCES:
        model = dtrace.LogisticRegression(alpha_ratio=ratio, tol=tol)
        ours, _ = timed(model.fit, data.X, data.y)
        if (loss := data.loss(model)) <= to_beat:
            break
    if theirs + ours < SHORT:
        theirs, ours = in_turns(*(clock(each.fit, data.X, data.y) for each in (ridge, model)))
    row = [f"`{name}`", f"{C:g}", f"{to_beat:.3f}", theirs, ratio, tol, f"{loss:.3f}", ours]
    print(*row, sep="  ", flush=True)
    return [*row, f"{theirs / ours:.1f}" if loss <= to_beat else "not matched"]


def tune(name: str, data: Split) -> None:
    for C in SETTINGS[name][0] * np.array([1 / 3, 1, 3]):
        ridge = LogisticRegression(C=C, max_iter=1_000)
        ridge.fit(data.X[:TUNING_ROWS], data.y[:TUNING_ROWS])
        print(f"{name}, C {C:.3g}: {data.loss(ridge):.4f}", flush=True)


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(SETTINGS))
    parser.add_argument("--tune", action="store_true")
    options = parser.parse_args()
    if options.tune:
        for name in options.names:
            tune(name, split(name, options))
        return

    warm_up()
    rows = [compare(name, split(name, options)) for name in options.names]
    header = ["workload", "ridge's C", "its log loss", "its seconds", "our alpha_ratio", "our tol"]
    header += ["our log loss", "our seconds", "times as fast"]
    publish("ridge", table(header, rows), write=options.write)


if __name__ == "__main__":
    main()
