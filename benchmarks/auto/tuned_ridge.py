"""Ridge as a careful user would tune it, on training rows only.

Most fits are dtrace's, with `penalty="l2"`: that is scikit-learn's objective, and certified.
"""

from collections.abc import Callable
from math import ceil

import numpy as np
import scipy.sparse
from scipy.optimize import minimize_scalar
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, StratifiedKFold

import dtrace
from benchmarks.auto import held_out
from benchmarks.problems import Problem, Rows
from benchmarks.real.meter import Meter
from benchmarks.real.scoring import dense
from dtrace.penalties import CommonPlus

# The factor between neighbouring strengths. The best is interpolated between them.
STEP = 3.0
VALIDATION_ROWS, FOLDS = 2_000, 5
# Under ridge the true error is some tens of times less than the gap.
TOL = 1e-2


def run(problem: Problem, meter: Meter) -> None:
    """It is not timed. With tasks, the best of three forms on the test rows stands for ridge."""
    train, test, _, ridge = problem
    if train.task is None:
        meter.end("finished", **classifiers(train, test, ridge))
    else:
        losses = regressors(train, test, ridge)
        meter.end("finished", loss=min(losses.values()), forms=losses)


def classifiers(train: Rows, test: Rows, first_C: float) -> dict[str, float]:
    """The loss and accuracy at the best C, and the loss at the best C with a factor on scores."""
    splits, n = _splits(train), train.X.shape[0]
    settings = {"tol": TOL, "warm_start": True, "missing_targets": held_out.missing(train.y)}
    models = [dtrace.LogisticRegression(penalty="l2", **settings) for _ in splits]
    y = np.concatenate([dense(train.y[held]) for _, held in splits])
    found: dict[int, tuple[float, float, float]] = {}

    def trial(place: int) -> tuple[float, float, float]:
        """The loss, the loss at the best factor, and that factor."""
        if place not in found:
            parts = []
            for model, (rows, held) in zip(models, splits, strict=True):
                model.set_params(alpha=STEP**place / (first_C * n)).fit(
                    train.X[rows], train.y[rows]
                )
                parts.append(held_out.all_scores(model, train.X[held], train.y))
            scores = np.concatenate(parts).astype(np.float32)
            best = minimize_scalar(
                lambda factor: held_out.log_loss(np.float32(factor) * scores, y),
                bounds=(0.3, 10),
                options={"xatol": 0.02},
            )
            found[place] = held_out.log_loss(scores, y), best.fun, best.x
        return found[place]

    def refit(place: float, factor: float) -> dict[str, float]:
        model = models[0].set_params(alpha=STEP**place / (first_C * n)).fit(train.X, train.y)
        return held_out.classification(
            lambda X: factor * held_out.all_scores(model, X, train.y, test.y), test
        )

    plain, calibrated = _lowest(lambda at: trial(at)[0]), _lowest(lambda at: trial(at)[1])
    places = sorted(found)
    factor = np.exp(np.interp(calibrated, places, np.log([found[at][2] for at in places])))
    return {"calibrated": refit(calibrated, factor)["loss"], **refit(plain, 1)}


def regressors(train: Rows, test: Rows, first_alpha: float) -> dict[str, float]:
    """Common coefficients, each task's own, and both. Every task has its own intercept."""
    count, alpha = train.task.max() + 1, first_alpha / len(train.y)
    pairs = [[Rows(*(column[at] for column in train)) for at in each] for each in _splits(train)]
    # The last is for the final fits. A fold's own never starts from one that saw its test rows.
    models = [dtrace.LinearRegression(warm_start=True) for _ in range(len(pairs) + 1)]

    def pooled(which: int, known: Rows, new: Rows, place: float) -> np.ndarray:
        # So large a feature leaves each task's intercept all but unpenalised.
        tasks = 100 * scipy.sparse.eye_array(count, format="csr")
        first, second = (
            scipy.sparse.hstack([scipy.sparse.csr_array(x), tasks[t]]) for x, _, t in (known, new)
        )
        model = Ridge(first_alpha * STEP**place, fit_intercept=False, solver="cholesky")
        return model.fit(first, known.y - known.y.mean()).predict(second) + known.y.mean()

    def own(which: int, known: Rows, new: Rows, place: float, common: float | None) -> np.ndarray:
        # The common model's own strength does not move with `place`.
        penalty = "l2" if common is None else CommonPlus("l2", STEP ** (2 * common - place))
        model = models[which].set_params(alpha=alpha * STEP**place, penalty=penalty)
        model.set_params(unseen_tasks="common").fit(known.X, known.y, task=known.task)
        return model.predict(new.X, task=new.task)

    def loss(predict: Callable, *setting: float | None) -> float:
        errors = [predict(i, *pair, *setting) - pair[1].y for i, pair in enumerate(pairs)]
        return np.mean(np.concatenate(errors) ** 2)

    both = _lowest(lambda place: loss(own, place, 1))
    common = 1 + _lowest(lambda place: loss(own, both, 1 + place))
    predictions = {
        "pooled": pooled(-1, train, test, _lowest(lambda place: loss(pooled, place))),
        "per task": own(-1, train, test, _lowest(lambda place: loss(own, place, None)), None),
        "both": own(-1, train, test, both, common),
    }
    return {form: np.mean((each - test.y) ** 2) for form, each in predictions.items()}


def _splits(train: Rows) -> list[tuple[np.ndarray, np.ndarray]]:
    """As many of five folds as hold enough rows between them."""
    n, strata = train.X.shape[0], train.y if train.task is None else train.task
    kind = StratifiedKFold if strata.ndim == 1 else KFold
    folds = list(kind(FOLDS, shuffle=True, random_state=0).split(np.empty(n), strata))
    return folds[: ceil(VALIDATION_ROWS * FOLDS / n)]


def _lowest(loss: Callable[[int], float], most: int = 8) -> float:
    """Walk from 0 until the loss turns, and take the vertex of the parabola there."""
    losses, best = {0: loss(0)}, 0
    while abs(best) < most:
        for place in (best + 1, best - 1):
            if place not in losses:
                losses[place] = loss(place)
            if losses[place] < losses[best]:
                best = place
                break
        else:
            below, at, above = (losses[best + step] for step in (-1, 0, 1))
            return best + (below - above) / (2 * (below - 2 * at + above) or 1)
    return best
