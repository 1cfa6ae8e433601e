"""Least-squares paths under "l1" and "group", against skglm, celer and scikit-learn.

Each peer gets the features in Fortran order and its code compiled, off the clock, and the loosest
tolerance at which its objectives are as low as ours.
"""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import dtrace
from benchmarks import workloads
from benchmarks.harness import Race, race_table, timed

FEATURES, USED, N_ALPHAS, MIN_RATIO = 500, 50, 20, 0.01
OUTPUTS = {"l1": 1, "group": 5}
TOL = 1e-4
PEER_TOLS, TRIAL_ROWS = (1e-2, 1e-3, 1e-4, 1e-5), 5_000
# A peer is stopped at this multiple of our time.
CAP = 3
#: (X, Y, alphas, tol) -> coefficients, as alphas x features x outputs.
Path = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]


def make_problem(rows: int, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring features have correlation 0.6, and the noise is a third of the signal."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((FEATURES, rows), dtype=np.float32)
    for j in range(1, FEATURES):
        X[j] = 0.6 * X[j - 1] + 0.8 * X[j]
    W = np.zeros((FEATURES, outputs), np.float32)
    W[rng.choice(FEATURES, USED, replace=False)] = rng.standard_normal((USED, outputs))
    Y = X.T @ W
    return X.T, Y + Y.std() / 3 * rng.standard_normal(Y.shape, dtype=np.float32)


def objectives(X: np.ndarray, Y: np.ndarray, alphas: np.ndarray, path: np.ndarray) -> np.ndarray:
    """In float64, from the rows. With one output, the group norm is the l1 norm."""
    path, squares = path.astype(float), np.zeros(len(alphas))
    used = path.any(axis=(0, 2))
    for start in range(0, len(X), 20_000):
        rows = slice(start, start + 20_000)
        squares += np.square(X[rows][:, used] @ path[:, used] - Y[rows]).sum(axis=(1, 2))
    return squares / (2 * len(X)) + alphas * np.linalg.norm(path, axis=2).sum(axis=1)


def scikit_learn(X: np.ndarray, Y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    """With one output, it too works from the Gram matrix."""
    from sklearn.linear_model import lasso_path

    found = lasso_path(X, Y.squeeze(), alphas=alphas, tol=tol, copy_X=False, precompute=True)[1]
    return np.atleast_3d(found.T)


def celer(X: np.ndarray, Y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    from celer.homotopy import celer_path, mtl_path

    alphas = alphas.astype(X.dtype)
    if Y.shape[1] == 1:
        return np.atleast_3d(celer_path(X, Y[:, 0], "lasso", alphas=alphas, tol=tol, prune=1)[1].T)
    return mtl_path(X, Y, alphas=alphas, tol=tol)[1].T


def skglm(X: np.ndarray, Y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    from skglm import Lasso, MultiTaskLasso

    model = (Lasso if Y.shape[1] == 1 else MultiTaskLasso)(fit_intercept=False, tol=tol * alphas[0])
    return np.atleast_3d(model.path(X, Y.squeeze(), alphas)[1].T)


def forked(cap: float, work: Callable[..., np.ndarray], *args: Any) -> tuple[float, Any]:
    """The time and result of work that cannot be interrupted, or the cap and None."""
    context = multiprocessing.get_context("fork")
    answers, answer = context.Pipe(duplex=False)
    process = context.Process(target=lambda: answer.send(timed(work, *args)))
    process.start()
    answer.close()  # So that a crash reads as the end of the pipe.
    try:
        return answers.recv() if answers.poll(cap) else (cap, None)
    finally:
        process.kill()
        process.join()


def plausible_tolerances(
    peer: Path, X: np.ndarray, Y: np.ndarray, alphas: np.ndarray
) -> list[float]:
    """Those that do well on a few rows, loosest first. The trial also compiles the peer."""
    few = np.asfortranarray(X[:TRIAL_ROWS]), Y[:TRIAL_ROWS], alphas
    found = np.array([objectives(*few, peer(*few, tol)) for tol in PEER_TOLS])
    excess = (found / found.min(axis=0) - 1).max(axis=1)
    return [tol for tol, above in zip(PEER_TOLS, excess, strict=True) if above <= 10 * TOL]


def races(penalty: str, rows: int) -> Iterator[Race]:
    X, Y = make_problem(rows, OUTPUTS[penalty])
    model = dtrace.LinearRegression(penalty=penalty, fit_intercept=False, tol=TOL)
    dtrace.path(model, X[:TRIAL_ROWS], Y[:TRIAL_ROWS], n_alphas=2)
    ours, models = timed(dtrace.path, model, np.ascontiguousarray(X), Y, None, N_ALPHAS, MIN_RATIO)
    alphas = np.array([each.alpha_ for each in models])
    reached = objectives(X, Y, alphas, np.array([each.coef_.T for each in models]))

    job = f'`"{penalty}"` path, {rows:,} x {FEATURES} x {Y.shape[1]}'
    for name, peer in {"scikit-learn": scikit_learn, "celer": celer, "skglm": skglm}.items():
        if (name, penalty) == ("skglm", "group"):  # Its multi-task solver fails on float32.
            X, Y = X.astype(float), Y.astype(float)
        for tol in plausible_tolerances(peer, X, Y, alphas):
            seconds, path = forked(CAP * ours, peer, X, Y, alphas, tol)
            excess = None if path is None else np.max(objectives(X, Y, alphas, path) / reached - 1)
            print(job, ours, name, tol, seconds, excess, flush=True)
            if excess is None or excess <= TOL:
                break
        stopped = excess is None or excess > TOL
        yield Race(job, ours, f"{name}, tol {tol:g}", seconds, excess, stopped)


def main() -> None:
    options = workloads.parser(__doc__, published=False).parse_args()
    rows = 50_000 if options.quick else 1_000_000
    with warnings.catch_warnings(action="ignore"):
        found = [race for penalty in OUTPUTS for race in races(penalty, rows)]
    print(race_table(found))


if __name__ == "__main__":
    main()
