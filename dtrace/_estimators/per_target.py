"""The search of `alpha_per_target=True`: ridge, with an alpha for each output."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dtrace._data.targets.folds import TRAIN, Folds, ListedFolds
from dtrace._engine import Engine, driver_memory
from dtrace._estimators.outcome import Outcome, Row
from dtrace._estimators.paths import grid
from dtrace._estimators.scoring import Scoring
from dtrace._jobs.ridge.by_output import fit_by_output
from dtrace._jobs.ridge.kernel import Unresolved
from dtrace._jobs.ridge.least_squares import LeastSquares, least_squares
from dtrace._jobs.training import Training
from dtrace._models import metrics
from dtrace.penalties import Penalty, _registry
from dtrace.penalties._weighted import is_auto, with_auto_as

ABSOLUTE = "neg_mean_absolute_error"
# Neighbouring alphas differ by this factor. The best is then within a few hundredths of the
# error that estimating W adds.
STEP = 3.0
# Beyond the eigenvalues, alpha only scales the model or its bias, so few values serve: these
# multiples of the largest, and these shares of the smallest. The first leaves next to the mean.
STRONGER, WEAKER = (1e4, 30.0, 9.0, 3.0), (1 / 3, 1 / 10, 1 / 100, 1 / 10_000)
# A grid of the default spacing begins this far above alpha_max, which only halves a model.
HEADROOM = 1e3
# Errors this small beside that of the mean are all as good.
RESOLUTION = 1e-7
# Rounds of fitting the prior. Stopping early keeps it smooth.
PRIOR_ROUNDS = 50
# An end of the grid is worth a warning if this share of the outputs chose it.
MANY_OUTPUTS = 0.1
# The share of the driver's memory that the errors of all splits may take, not to be found twice.
ERRORS_SHARE = 1 / 16


def output_formula(scoring: Scoring, training: Training) -> metrics.Formula | None:
    """The score as a function of `LeastSquares.errors`, if it is one."""
    return metrics.formula(training.plan.schema, scoring.name) if scoring.is_named else None


def per_target_penalty(given: Any) -> Penalty:
    """The penalty that the search fits, from the parameter."""
    if not isinstance(given, list | tuple):
        penalty = _registry.resolve(with_auto_as("l2", given) if is_auto(given) else given)
        if LeastSquares.is_ridge(penalty):
            return penalty
    raise ValueError(f'alpha_per_target=True needs penalty="l2" or "auto", not {given!r}')


class PerTargetSearch:
    """`engine` has the rows to score on."""

    def __init__(
        self, training: Training, scoring: Scoring, engine: Engine, folds: Folds | None
    ) -> None:
        self._training, self._engine, self._folds = training, engine, folds
        given = training.parameters["penalty"]
        self._is_auto = is_auto(given)
        self._given = with_auto_as("l2", given) if self._is_auto else given
        self._penalty = per_target_penalty(given)
        formula, direct = output_formula(scoring, training), least_squares(training, np.inf)
        if formula is None:
            names = ", ".join(map(repr, metrics.formulas(training.plan.schema)))
            raise ValueError(f"alpha_per_target=True needs scoring to be one of {names}")
        if direct is None:
            raise ValueError(f"alpha_per_target=True {_obstacle(training)}")
        if not direct.serves(self._penalty):
            raise ValueError("alpha_per_target=True needs every penalty factor to be positive")
        self._formula, self._direct, self._absolute = formula, direct, scoring.name == ABSOLUTE

    def run(self) -> Outcome:
        training = self._training
        try:
            alphas, chosen, table, summary = training.remember("alpha per target", self._search)
        except Unresolved:
            raise ValueError(
                "alpha_per_target=True cannot tell the rows of X apart: a few rows or features are "
                "so large that rounding hides the others. Rescale them, or set standardize=True"
            ) from None
        fit = fit_by_output(training, self._penalty, chosen, stage="refit", direct=self._direct)
        rows = [Row(self._given, *each) for each in zip(alphas.tolist(), table, strict=False)]
        return Outcome(
            fit=fit,
            rows=rows,
            path=rows,
            chosen=Row(self._given, chosen, table[-1]),  # type: ignore[arg-type]
            summary=summary,
            baselines=table[-2],
            task_sums={},
            results=[],
            reliability=None,
            warning=None if self._is_auto else self._beyond_the_grid(alphas, chosen, fit.alpha_max),
        )

    def _search(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """The alphas that were tried, each output's own, the scores, and the path's outline.

        The scores are by split: for each alpha, for the baseline, and last for each output at the
        tried alpha that is nearest to its choice.
        """
        training, direct = self._training, self._direct
        values = direct.decomposition(None, self._penalty).values
        alphas = spanning_alphas(values) if self._is_auto else self._grid()
        count = self._folds.count if self._folds else 1
        size = 16 * count * len(alphas) * training.plan.schema.width
        kept = list(self._errors(alphas)) if size < ERRORS_SHARE * driver_memory() else None
        if self._is_auto and not training.parameters["one_standard_error"]:
            logs = self._by_evidence(kept or self._errors(alphas), alphas, values)
            places = np.abs(np.log(alphas)[:, None] - logs).argmin(axis=0)
            # The same prior on W is a weaker penalty on the mean loss of more rows.
            chosen = np.array(_short(np.exp(logs) * self._trained_share()))
        else:
            places = self._by_score(kept or self._errors(alphas), count)
            chosen = np.array(alphas)[places]
        table = [self._formula(_with_chosen(sums, places)) for sums in kept or self._errors(alphas)]
        summary = direct.models(0 if self._folds else None, self._penalty, alphas).outline()
        return np.array(alphas), chosen, np.transpose(table), summary

    def _errors(self, alphas: Sequence[float]) -> Iterable[metrics.Sums]:
        path = self._penalty, alphas
        return self._direct.errors(self._engine, self._folds, *path, absolute=self._absolute)

    def _grid(self) -> list[float]:
        training, spacing = self._training, self._training.parameters
        if spacing["alphas"] is not None:
            return grid(spacing, 0.0)
        top = training.objective(self._penalty).alpha_max() or 1.0
        return grid(spacing | {"min_ratio": spacing["min_ratio"] / HEADROOM}, HEADROOM * top)

    def _by_score(self, errors: Iterable[metrics.Sums], count: int) -> np.ndarray:
        """Each output's choice, had it been the only one."""
        mean: Any = 0.0
        spread: Any = 0.0
        for number, sums in enumerate(errors, start=1):
            alone = {name: np.asarray(each)[..., None] for name, each in sums.items()}
            scores = self._formula(alone)[:-1]
            change = scores - mean
            mean = mean + change / number
            spread = spread + change * (scores - mean)
        places = mean.argmax(axis=0)
        if not self._training.parameters["one_standard_error"]:
            return places
        least = mean - np.sqrt(np.maximum(spread, 0) / (count * (count - 1)))
        return (mean >= np.take_along_axis(least, places[None], axis=0)).argmax(axis=0)

    def _by_evidence(
        self, errors: Iterable[metrics.Sums], alphas: Sequence[float], values: np.ndarray
    ) -> np.ndarray:
        """The logarithm of each output's alpha, which may lie between those that were tried."""
        total: Any = 0.0
        tested = 0
        for sums in errors:
            total = total + sums["distances" if self._absolute else "squares"]
            tested += int(sums["entries"][0])
        if self._folds:  # A row that is tested again says little that is new.
            tested = min(tested, int(self._training.plan.survey.rows.sum()))
        freedom = (values / (values + np.array(alphas)[:, None])).sum(axis=1)
        expected = _posterior_means(total ** (2 if self._absolute else 1), tested, freedom)
        return np.interp(expected, freedom, np.log(alphas))

    def _trained_share(self) -> float:
        """The share of the rows that a split trains on."""
        if isinstance(folds := self._folds, ListedFolds):
            return float(np.mean(folds.table == TRAIN))
        return 1.0 if folds is None else 1 - 1 / folds.count

    def _beyond_the_grid(self, alphas: np.ndarray, chosen: np.ndarray, top: float) -> str | None:
        ends = [(len(alphas) - 1, "smallest")] + [(0, "largest")] * int(alphas[0] < 10 * top)
        for place, end in ends if len(alphas) > 1 else ():
            if (count := np.count_nonzero(chosen == alphas[place])) > MANY_OUTPUTS * len(chosen):
                return (
                    f"For {count:,} of {len(chosen):,} outputs the best alpha is the {end} that "
                    f"was tried, {alphas[place]:.3g}, so a better one may lie beyond it. Widen the "
                    'grid, or use penalty="auto", whose search has no fixed end.'
                )
        return None


def spanning_alphas(values: np.ndarray) -> list[float]:
    """Alphas from where the model is the mean to where it is least squares, largest first."""
    if not len(values):
        return [1.0]
    low, high = values.min(), values.max()
    within = np.geomspace(high, low, 1 + round(np.log(high / low) / np.log(STEP)))
    # Each eigenvalue matters to the alphas near it, and a gap between them to none.
    is_near = np.abs(np.log(within[:, None] / values)).min(axis=1) < np.log(STRONGER[1] * STEP)
    return _short([*(high * np.array(STRONGER)), *within[is_near], *(low * np.array(WEAKER))])


def _short(alphas: Iterable[float]) -> list[float]:
    """To three digits, so that they can be read, and typed again."""
    return [float(f"{alpha:.3g}") for alpha in alphas]


def _posterior_means(errors: np.ndarray, n_rows: int, freedom: np.ndarray) -> np.ndarray:
    """Each output's degrees of `freedom`, by empirical Bayes, from squared errors by alpha.

    An output's own best alpha is noisy, above all if it has no signal. So its errors only weigh the
    alphas, against a prior that is fitted to all outputs. The last of `errors` is the baseline's.
    """
    logs = np.log(errors[:-1] + RESOLUTION * errors[-1] + np.finfo(float).tiny)
    # Half the Gaussian log likelihood, since folds count each pair of rows twice.
    likelihood = np.exp(-n_rows / 4 * (logs - logs.min(axis=0)))
    prior = np.ones(len(freedom))
    for _ in range(PRIOR_ROUNDS):
        # One made-up output keeps a few real ones from being their own prior.
        prior = prior * (likelihood @ (1 / (prior @ likelihood))) + 1 / len(prior)
    return (prior * freedom) @ likelihood / (prior @ likelihood)


def _with_chosen(sums: metrics.Sums, places: np.ndarray) -> metrics.Sums:
    """The errors, with one more row for each output at its own alpha."""
    outputs = np.arange(len(places))
    names = sums.keys() & {"squares", "distances"}
    return sums | {name: np.vstack([sums[name], sums[name][places, outputs]]) for name in names}


def _obstacle(training: Training) -> str:
    dataset = training.dataset
    if dataset._has_tasks:
        return "needs a y with a column for each output, and no tasks"
    if training.has_gaps:
        return "needs every target to be measured, and y has NaN"
    if (solver := training.parameters["solver"]) != "auto":
        return f'needs solver="auto", not {solver!r}'
    return (
        f"needs a matrix as large as the square of the {dataset.n_features:,} features or of the "
        f"{dataset.n_rows:,} rows, and the coefficients, to fit in memory several times. Use fewer "
        "features or outputs at a time, or one alpha for all"
    )
