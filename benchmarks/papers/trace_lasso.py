"""Figure 2 of Grave, Obozinski and Bach: estimation error on three designs, p = 1024, n = 256.

python -m benchmarks.papers.trace_lasso [--repetitions N] [--supports K ...] [--quick] [--write]
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.linalg
from sklearn.linear_model import enet_path

import dtrace
from benchmarks.harness import publish, table
from dtrace.penalties import TraceLasso

METHODS = ("ridge", "lasso", "elastic net", "trace lasso")
# The same ratio between neighbours for every method. The rivals are cheap, and get a wider range.
ALPHAS = 0.2 / 2.0 ** np.arange(6)
RIVAL_ALPHAS = 3.2 / 2.0 ** np.arange(11)
RIDGE_ALPHAS = 51.2 / 2.0 ** np.arange(15)


def covariances(p: int) -> dict[str, np.ndarray]:
    return {
        "uncorrelated": np.eye(p),
        "blocks of eight": np.kron(np.eye(p // 8), 0.2 * np.eye(8) + 0.8),
        "Toeplitz": scipy.linalg.toeplitz(0.95 ** np.arange(p)),
    }


def least_errors(X: np.ndarray, y: np.ndarray, w: np.ndarray, tol: float) -> list[float]:
    """For each method, the least |estimate - w| over its parameters."""
    n = len(X)
    ridge = [X.T @ np.linalg.solve(X @ X.T + n * a * np.eye(n), y) for a in RIDGE_ALPHAS]

    def net(l2: float) -> list[np.ndarray]:
        """The path over the l1 weight, with an l2 weight `l2` times as large."""
        alphas = RIVAL_ALPHAS * (1 + l2)
        return list(enet_path(X, y, l1_ratio=1 / (1 + l2), alphas=alphas, max_iter=10_000)[1].T)

    lasso = net(0)
    elastic = [*ridge, *lasso, *(each for l2 in (0.3, 1, 3, 10) for each in net(l2))]
    model = dtrace.LinearRegression(penalty=TraceLasso(), fit_intercept=False, tol=tol)
    trace = [fitted.coef_ for fitted in dtrace.path(model, X, y, alphas=list(ALPHAS))]

    errors = [np.linalg.norm(np.array(each) - w, axis=1) for each in (ridge, lasso, elastic, trace)]
    print(f"  the trace lasso does best at alpha = {ALPHAS[errors[-1].argmin()]}", file=sys.stderr)
    return [float(each.min()) for each in errors]


def measure(covariance: np.ndarray, repetition: int, options: argparse.Namespace) -> np.ndarray:
    """The errors of one draw for each support size, by method."""
    p, root, errors = len(covariance), np.linalg.cholesky(covariance), []
    for k in options.supports:
        rng = np.random.default_rng([repetition, k])
        X = rng.standard_normal((p // 4, p)) @ root.T
        w = np.r_[rng.uniform(-1, 1, k), np.zeros(p - k)]
        y = X @ w + options.noise * rng.standard_normal(len(X))
        errors.append(least_errors(X, y, w, options.tol))
    return np.array(errors)


def report(found: dict[str, np.ndarray], options: argparse.Namespace) -> None:
    """`found` has each design's errors by repetition, support size and method."""
    rows = [
        [name, k, *(f"{error:.2f}" for error in means)]
        for name, errors in found.items()
        for k, means in zip(options.supports, errors.mean(axis=0), strict=True)
    ]
    text = table(["design", "support", *METHODS], rows)
    text += f"\n\nDraws averaged in each row: {len(found['Toeplitz'])}. The bands span them."
    text += "\n\n![Estimation error against the size of the support](trace-lasso.png)"
    publish("trace-lasso", text, write=options.write)
    if options.write:
        draw(found, options.supports)


def draw(found: dict[str, np.ndarray], supports: Sequence[int]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    panels = figure.subplots(1, len(found), sharey=True)
    styles = [("#777777", "s"), ("#0072b2", "^"), ("#009e73", "v"), ("#d55e00", "o")]
    for panel, (name, errors) in zip(panels, found.items(), strict=True):
        for method, (colour, marker), each in zip(METHODS, styles, errors.T, strict=True):
            panel.plot(supports, each.mean(axis=1), color=colour, marker=marker, label=method)
            panel.fill_between(supports, each.min(1), each.max(1), color=colour, alpha=0.12, lw=0)
        panel.set(title=name, xlabel="size of the support", xticks=supports)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="estimation error", ylim=0)
    panels[0].legend(frameon=False)
    figure.savefig(Path(__file__).parent / "trace-lasso.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=3)
    parser.add_argument("--supports", type=int, nargs="+", default=[8, 32, 64, 128])
    parser.add_argument("--noise", type=float, default=1.0, help="its standard deviation")
    parser.add_argument("--tol", type=float, default=1e-2, help="the trace lasso's relative gap")
    parser.add_argument("--quick", action="store_true", help="p = 128, n = 32")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    designs = covariances(128 if options.quick else 1024)
    found: dict[str, list[np.ndarray]] = {name: [] for name in designs}
    for repetition in range(options.repetitions):
        for name, covariance in designs.items():
            print(f"{name}, repetition {repetition + 1}", file=sys.stderr)
            found[name].append(measure(covariance, repetition, options))
        # After each repetition, so that a long run can be stopped at any time.
        report({name: np.array(errors) for name, errors in found.items()}, options)


if __name__ == "__main__":
    main()
