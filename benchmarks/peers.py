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
from benchmarks.harness import machine, table, timed
from benchmarks.judge import certify
from benchmarks.running import warm_up

TOL = 1e-3
WORKLOADS = ["letter", "paper", "paper-light", "fashion", "tall"]
# A peer is stopped after this many seconds, or at this multiple of our time if that is longer.
CAP, LEAST_MULTIPLE = 150, 12
Judge = Callable[[np.ndarray], float]


class Finish(NamedTuple):
    seconds: float
    gap: float

    @property
    def reached(self) -> bool:
        return self.gap <= TOL

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f}" if self.reached else f"over {self.seconds:.0f} ({self.gap:.1e})"
        )


class _Stop(Exception):
    pass


def run_spams(X: np.ndarray, y: np.ndarray, alpha: float, cap: float, judge: Judge) -> Finish:
    """FISTA in float64, which stops on its own duality gap. It stalls in float32."""
    import spams

    arrays = [
        np.asfortranarray(a, float) for a in (y[:, None], X, np.zeros((X.shape[1], y.max() + 1)))
    ]

    def fista(iterations: int) -> np.ndarray:
        settings = {"loss": "multi-logistic", "regul": "trace-norm", "it0": 20, "L0": 0.01}
        return spams.fistaFlat(
            *arrays, False, lambda1=alpha, tol=TOL, max_it=iterations, **settings
        )

    # It has no callback, so the cap becomes a number of iterations. The first ones backtrack and
    # are slow, so the number is extrapolated from the last two runs until one is long enough.
    fewer, quicker, count = 1, timed(fista, 1)[0], 4
    while True:
        seconds, W = timed(fista, count)
        if seconds > 0.9 * cap or judge(W) <= TOL:
            break
        each = max((seconds - quicker) / (count - fewer), seconds / count / 4)
        wanted = 1.2 * cap if seconds > cap / 8 else cap / 5
        fewer, quicker, count = count, seconds, count + math.ceil((wanted - seconds) / each)
    return Finish(seconds, judge(W))


def run_copt(X: np.ndarray, y: np.ndarray, alpha: float, cap: float, judge: Judge) -> Finish:
    """The better, in a short trial, of its plain and accelerated methods."""
    trials = {flag: _copt(X, y, alpha, cap / 40, flag)[-1][1] for flag in (False, True)}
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


def compare(name: str, workload: workloads.Workload, cap: float) -> dict[str, Finish]:
    """Our time is the median of three fits, since a short one is at the mercy of the machine."""
    X, y, ratio = workload
    model = dtrace.LogisticRegression(alpha_ratio=ratio, fit_intercept=False, tol=TOL)
    seconds = float(np.median([timed(model.fit, X, y)[0] for _ in range(3)]))

    def judge(W: np.ndarray) -> float:
        return certify(X, y, W.T, None, model.alpha_)[1]

    ours = Finish(seconds, judge(model.coef_.T))
    if not ours.reached:
        raise SystemExit(f"the judge finds a gap of {ours.gap:.1e} in our fit of {name}")
    problem = X, y, model.alpha_, max(cap, LEAST_MULTIPLE * seconds), judge
    return {"dtrace": ours, "SPAMS": run_spams(*problem), "copt": run_copt(*problem)}


def main() -> None:
    parser = workloads.parser(__doc__, published=False)
    parser.add_argument("names", nargs="*", default=WORKLOADS)
    parser.add_argument("--cap", type=float, default=CAP, help="a peer's time, in seconds")
    options = parser.parse_args()

    warm_up()
    rows, cap = [], options.cap / (20 if options.quick else 1)
    for name in options.names:
        ours, *peers = compare(name, workloads.load(name, options), cap).values()
        faster = min(peers, key=lambda finish: finish.seconds)
        lead = f"{'' if faster.reached else 'over '}{faster.seconds / ours.seconds:.1f}"
        rows.append([f"`{name}`", ours, f"{ours.gap:.1e}", *peers, lead])
        print(*rows[-1], sep="  ", flush=True)
    header = ["workload", "dtrace, s", "its gap", "SPAMS, s", "copt, s", "times as fast"]
    print(f"{table(header, rows)}\n\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
