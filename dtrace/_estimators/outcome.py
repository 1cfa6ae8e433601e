"""What a search found, whichever way it went about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import rankdata

from dtrace._models import metrics
from dtrace._models.fit import Fit
from dtrace._solvers import Result

CUT_SHORT = (
    "The search was cut short, so the penalty and alpha are only the best that it had tried. "
    "Search again with more time."
)


@dataclass(frozen=True)
class Row:
    """A candidate, and its score on each split with its coefficients multiplied by `scale`."""

    penalty: Any
    alpha: float
    scores: np.ndarray
    scale: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`path` is the rows of the chosen penalty, largest alpha first, and `summary` outlines them.

    `baselines` score a model that ignores the features, by split. `results` are those of the fits,
    besides the final `fit`, that the user should be warned of if they fell short.
    `reliability` is `reliability.pooled` over the splits, for the chosen candidate's models.
    """

    fit: Fit
    rows: list[Row]
    path: list[Row]
    chosen: Row
    summary: dict[str, Any]
    baselines: np.ndarray
    task_sums: metrics.Sums
    results: list[Result]
    reliability: dict[str, Any] | None
    warning: str | None = None

    @property
    def table(self) -> dict[str, Any]:
        """`cv_results_`."""
        scores = np.array([row.scores for row in self.rows])
        means = scores.mean(axis=1)
        return {
            "penalty": [row.penalty for row in self.rows],
            "alpha": np.array([row.alpha for row in self.rows]),
            "mean_test_score": means,
            "std_test_score": scores.std(axis=1),
            **{f"split{i}_test_score": column for i, column in enumerate(scores.T)},
            "rank_test_score": rankdata(np.where(np.isnan(means), np.inf, -means), "min"),
            "scale": np.array([row.scale for row in self.rows]),
        }


def within_one_error(scores: np.ndarray) -> float:
    """The mean of the splits' scores, less its standard error."""
    return float(scores.mean() - scores.std(ddof=1) / np.sqrt(len(scores)))
