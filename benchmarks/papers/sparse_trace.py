"""Table 1 of Chen and Ye: multi-label scores of the sparse trace norm and of each of its terms.

python -m benchmarks.papers.sparse_trace --data DIR [--scene N] [--arts N] [--quick] [--write]

DIR holds scene.npz (X, Y) and yahoo_arts.npz (a SciPy sparse matrix of counts, with Y beside it).
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import f1_score, precision_recall_curve, roc_auc_score
from sklearn.model_selection import KFold, train_test_split

import dtrace
from benchmarks.harness import publish, table
from dtrace.penalties import L1, SparseTrace, Trace

MEASURES = ("AUC", "macro F1", "micro F1")
PAPER = {
    ("scene", "sparse trace"): (91.54, 51.65, 52.83),
    ("scene", "trace"): (90.33, 50.59, 52.06),
    ("scene", "l1"): (88.42, 46.57, 47.32),
    ("arts", "sparse trace"): (76.31, 32.83, 42.91),
    ("arts", "trace"): (75.90, 31.90, 42.08),
    ("arts", "l1"): (70.47, 31.03, 40.64),
}
L1_WEIGHTS = {"scene": (0.01, 0.05, 0.25), "arts": (0.003, 0.02)}
RATIOS = {"scene": 0.5 ** np.arange(1, 7), "arts": 0.5 ** np.arange(2, 6)}


def load(name: str, folder: Path) -> tuple[Any, np.ndarray]:
    if name == "scene":
        with np.load(folder / "scene.npz") as arrays:
            return arrays["X"].astype(float), arrays["Y"].astype(float)
    X = scipy.sparse.csr_array(scipy.sparse.load_npz(folder / "yahoo_arts.npz"))
    with np.load(folder / "yahoo_arts.npz") as arrays:
        Y = arrays["Y"].astype(float)
    # These cuts give the paper's numbers of labels and rows, and nearly its number of words.
    Y = Y[:, Y.sum(axis=0) >= 100]
    labelled = Y.any(axis=1)
    return X[labelled][:, (X != 0).sum(axis=0) >= 5], Y[labelled]


def split(X: Any, Y: np.ndarray, seed: int) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    X, X_test, Y, Y_test = train_test_split(X, Y, train_size=0.1, random_state=seed)
    if scipy.sparse.issparse(X):
        weighting, seen = TfidfTransformer().fit(X), np.unique(X.indices)
        X, X_test = (weighting.transform(each)[:, seen] for each in (X, X_test))
    return X, X_test, Y, Y_test


def tune(
    models: Sequence[Any], ratios: np.ndarray, X: Any, Y: np.ndarray, folds: int
) -> tuple[Any, np.ndarray]:
    """The model and alpha of best out-of-fold AUC, and each label's threshold of best F1."""
    candidates = []
    for model in models:
        alphas = ratios * model.penalty.dual_norm(X.T @ (Y - Y.mean(axis=0)) / len(Y))
        scores, auc = np.empty((len(alphas), *Y.shape)), np.zeros(len(alphas))
        for train, held in KFold(folds).split(X):
            path = dtrace.path(model, X[train], Y[train], alphas=list(alphas))
            scores[:, held] = [fitted.predict(X[held]) for fitted in path]
            # Fold by fold, since pooled scores would differ by their intercepts.
            present = Y[held].any(axis=0)
            auc += [roc_auc_score(Y[held][:, present], each[held][:, present]) for each in scores]
        best = auc.argmax()
        candidates.append((auc[best], model.set_params(alpha=alphas[best]), scores[best], best))
    _, model, scores, best = max(candidates, key=lambda candidate: candidate[0])
    print(f"  {model.penalty} at {ratios[best]} of alpha_max", file=sys.stderr)
    return model, np.array([best_threshold(*each) for each in zip(Y.T, scores.T, strict=True)])


def best_threshold(labels: np.ndarray, scores: np.ndarray) -> float:
    precision, recall, thresholds = precision_recall_curve(labels, scores)
    f1 = precision * recall / np.maximum(precision + recall, 1e-12)
    return thresholds[f1[:-1].argmax()]


def measure(name: str, seed: int, options: argparse.Namespace) -> dict[str, list[float]]:
    """For each penalty, the three measures on one split."""
    X, X_test, Y, Y_test = split(*load(name, options.data), seed)
    ratios = RATIOS[name][:2] if options.quick else RATIOS[name]
    families = {
        "sparse trace": [SparseTrace(weight) for weight in L1_WEIGHTS[name]],
        "trace": [Trace()],
        "l1": [L1()],
    }
    found = {}
    for family, penalties in families.items():
        # A pass over so few sparse rows costs less than a product with a Newton model.
        solver = "prox" if name == "arts" and family != "trace" else "auto"
        models = [
            dtrace.LinearRegression(penalty=each, solver=solver, tol=options.tol)
            for each in penalties
        ]
        model, thresholds = tune(models, ratios, X, Y, options.folds)
        scores = model.fit(X, Y).predict(X_test)
        f1 = [f1_score(Y_test, scores >= thresholds, average=a) for a in ("macro", "micro")]
        found[family] = [roc_auc_score(Y_test, scores), *f1]
        print(f"  {np.round(found[family], 4)}", file=sys.stderr)
    return found


def report(found: dict[tuple[str, str], list[list[float]]], write: bool) -> None:
    rows = []
    for (name, family), splits in found.items():
        rows.append([name, family, len(splits)])
        for ours, theirs in zip(100 * np.array(splits).T, PAPER[name, family], strict=True):
            spread = f" ± {ours.std(ddof=1):.1f}" if len(splits) > 1 else ""
            rows[-1] += [f"{ours.mean():.1f}{spread}", f"{theirs:.2f}"]
    columns = [each for measure in MEASURES for each in (measure, "paper")]
    publish("sparse-trace", table(["data", "penalty", "splits", *columns], rows), write=write)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--scene", type=int, default=10, help="splits of scene")
    parser.add_argument("--arts", type=int, default=2, help="splits of yahoo_arts")
    parser.add_argument("--folds", type=int, default=3)
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--quick", action="store_true", help="scene only, on two alphas")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    if options.quick:
        options.scene, options.arts = 2, 0

    # The data sets take turns and each split is reported, so a long run can be stopped at any time.
    counts = {"scene": options.scene, "arts": options.arts}
    turns = [(name, seed) for name, count in counts.items() for seed in range(count)]
    found: dict[tuple[str, str], list[list[float]]] = {}
    for name, seed in sorted(turns, key=lambda turn: turn[1] / counts[turn[0]]):
        print(f"{name}, split {seed + 1}", file=sys.stderr)
        for family, measures in measure(name, seed, options).items():
            found.setdefault((name, family), []).append(measures)
        report(found, options.write)


if __name__ == "__main__":
    main()
