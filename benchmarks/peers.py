"""Time to a gap of 1e-3 against SPAMS and copt, with no intercept. Needs the `bench` extra."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import dtrace
from benchmarks import workloads
from benchmarks.harness import machine, publish, table
from benchmarks.judge import certify

TOL = 1e-3
# A peer is stopped at this multiple of our time. Their geometric mean is just over 30.
CAPS = {"letter": 200, "paper": 60, "fashion": 21, "paper-light": 10, "tall": 10}
Judge = Callable[[np.ndarray], float]


class Finish(NamedTuple):
    seconds: float
    gap: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f}"
            if self.gap <= TOL
            else f"over {self.seconds:.0f} ({self.gap:.1e})"
        )


class _Stop(Exception):
    pass


def run_spams(X: np.ndarray, y: np.ndarray, alpha: float, cap: float, judge: Judge) -> Finish:
    """FISTA in float64, which stops on its own duality gap. It stalls in float32."""
    import spams

    arrays = [
        np.asfortranarray(a, float) for a in (y[:, None], X, np.zeros((X.shape[1], y.max() + 1)))
    ]

    def timed(iterations: int) -> tuple[float, np.ndarray]:
        settings = {"loss": "multi-logistic", "regul": "trace-norm", "it0": 20, "L0": 0.01}
        started = time.perf_counter()
        W, _ = spams.fistaFlat(*arrays, True, lambda1=alpha, tol=TOL, max_it=iterations, **settings)
        return time.perf_counter() - started, W

    # It has no callback, so the cap becomes a number of iterations. The first ones backtrack.
    few, more = timed(2)[0], timed(8)[0]
    seconds, W = timed(2 + math.ceil(6.3 * max(cap - few, 0) / max(more - few, 1e-3)))
    return Finish(seconds, judge(W))


def run_copt(X: np.ndarray, y: np.ndarray, alpha: float, cap: float, judge: Judge) -> Finish:
    """The better, in a short trial, of its plain and accelerated methods."""
    trials = {flag: _copt(X, y, alpha, cap / 20, flag)[-1][1] for flag in (False, True)}
    iterates = _copt(
        X, y, alpha, cap, min(trials, key=lambda flag: _objective(X, y, alpha, trials[flag]))
    )
    if (gap := judge(iterates[-1][1])) > TOL:
        return Finish(iterates[-1][0], gap)
    seconds, W = iterates[bisect_left(iterates, True, key=lambda each: judge(each[1]) <= TOL)]
    return Finish(seconds, judge(W))


def _loss(X: np.ndarray, y: np.ndarray, W: np.ndarray) -> tuple[float, np.ndarray]:
    """A careful float32 gradient, so that copt's time is not that of a slow one."""
    own = np.arange(len(y)), y
    P = X @ W.astype(X.dtype)
    P -= P.max(axis=1, keepdims=True)
    value = -P[own].mean(dtype=float)
    np.exp(np.maximum(P, -60, out=P), out=P)
    sums = P.sum(axis=1, keepdims=True)
    P /= sums
    P[own] -= 1
    return value + np.log(sums).mean(dtype=float), (X.T @ P).astype(float) / len(y)


def _objective(X: np.ndarray, y: np.ndarray, alpha: float, W: np.ndarray) -> float:
    return _loss(X, y, W)[0] + alpha * np.linalg.norm(W, "nuc")


def _copt(X: Any, y: Any, alpha: float, cap: float, accelerated: bool) -> list[tuple[float, Any]]:
    """Iterates with their times, at most 2% apart."""
    import copt
    import copt.penalty

    shape, iterates, started = (X.shape[1], y.max() + 1), [], time.perf_counter()

    def gradient(w: np.ndarray) -> tuple[float, np.ndarray]:
        value, G = _loss(X, y, w.reshape(shape))
        return value, G.ravel()

    def keep(variables: dict[str, Any]) -> None:
        now = time.perf_counter() - started
        if not iterates or now > min(1.02 * iterates[-1][0], cap):
            iterates.append((now, variables["x"].reshape(shape).copy()))
        if now > cap:
            raise _Stop

    with suppress(_Stop):
        copt.minimize_proximal_gradient(
            gradient,
            np.zeros(shape).ravel(),
            prox=copt.penalty.TraceNorm(alpha, shape).prox,
            jac=True,
            tol=0,
            max_iter=10**9,
            callback=keep,
            accelerated=accelerated,
        )
    return iterates


def compare(name: str, workload: workloads.Workload, multiple: float) -> tuple[list[Any], float]:
    X, y, ratio = workload
    model = dtrace.LogisticRegression(alpha_ratio=ratio, fit_intercept=False, tol=TOL)
    started = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - started

    def judge(W: np.ndarray) -> float:
        return certify(X, y, W.T, None, model.alpha_)[1]

    ours = Finish(seconds, judge(model.coef_.T))
    if ours.gap > TOL:
        raise SystemExit(f"the judge finds a gap of {ours.gap:.1e} in our fit of {name}")
    peers = [run(X, y, model.alpha_, multiple * seconds, judge) for run in (run_spams, run_copt)]
    faster = min(peers, key=lambda finish: finish.seconds)
    lead = faster.seconds / seconds
    return [f"`{name}`", ours, *peers, f"{'' if faster.gap <= TOL else 'over '}{lead:.1f}"], lead


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(CAPS))
    parser.add_argument("--cap", type=float, help="stop every peer at this multiple of our time")
    options = parser.parse_args()

    dtrace.LogisticRegression().fit(np.eye(2), [0, 1])  # Imports are no part of anyone's time.
    rows, leads = [], []
    for name in options.names:
        row, lead = compare(name, workloads.load(name, options), options.cap or CAPS.get(name, 10))
        print(*row, sep="  ", flush=True)
        rows.append(row)
        leads.append(lead)
    text = table(["workload", "dtrace, s", "SPAMS, s", "copt, s", "times as fast"], rows)
    text += (
        f"\n\nThe geometric mean is at least {np.exp(np.log(leads).mean()):.1f}, on {machine()}."
    )
    publish("peers", text, write=options.write)


if __name__ == "__main__":
    main()
