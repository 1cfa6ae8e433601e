"""What a search chose, beside tuned ridge and the other runners-up."""

import math
from typing import Any

import numpy as np

from dtrace.penalties import L2, CommonPlus, TracePlusRidge, Weighted
from dtrace.penalties._weighted import is_auto, with_auto_as
from dtrace.plots._page import counted, table
from dtrace.plots._wording import shown, shown_alpha, words

_RIDGE = "ridge"
_MOST_RUNNERS_UP = 6
# A difference of fewer standard errors than this may well be chance.
_CLEAR_LEAD = 2


def verdict(model: Any) -> tuple[str, float]:
    """A sentence, and the chosen model's lead over the baseline, which is NaN if unknown."""
    name, baseline = model.scoring_, _baseline(model)
    chosen, ridge = _title(model, model.penalty_), _best_rows(model).get(_RIDGE)
    rivals = []
    if ridge is not None and chosen != _RIDGE:
        rivals.append(f"{shown(name, model.cv_results_['mean_test_score'][ridge])} for tuned ridge")
    if not math.isnan(baseline):
        rivals.append(f"{shown(name, baseline)} for a baseline that ignores the features")
    text = f"The search chose {chosen}. Its held-out {words(name)} was "
    text += shown(name, model.best_score_)
    text += f", against {' and '.join(rivals)}." if rivals else "."
    return text, model.best_score_ - baseline


def section(model: Any) -> str:
    results, name, best = model.cv_results_, model.scoring_, _best_rows(model)
    chosen = _title(model, model.penalty_)
    lines = [[f"chosen: {chosen}", shown_alpha(model.alpha_), shown(name, model.best_score_)]]
    for place, title in enumerate(each for each in best if each != chosen):
        if place < _MOST_RUNNERS_UP or title == _RIDGE:
            alpha, score = results["alpha"][best[title]], results["mean_test_score"][best[title]]
            lines.append([f"tuned {title}", f"{alpha:.3g}", shown(name, score)])
    if not math.isnan(baseline := _baseline(model)):
        lines.append(["baseline", "", shown(name, baseline)])

    notes = [
        f"The best of {counted(len(results['alpha']), 'candidate')} on "
        f"{counted(model.n_splits_, 'split')}, so a little optimistic."
    ]
    if np.ndim(model.alpha_):
        shared = shown(name, np.max(results["mean_test_score"]))
        notes.append(f"Each output has its own alpha. The best one for all scored {shared}.")
    if _RIDGE not in best:
        advice = "" if _is_auto(model) else ': penalty="auto" compares with it'
        plain = "Plain ridge" if isinstance(model.penalty_, Weighted) else "Ridge"
        notes.append(f"{plain} was not tried{advice}.")
    elif chosen != _RIDGE and _may_be_chance(model, best[_RIDGE]):
        notes.append("The difference from ridge is within the noise between the splits.")
    if _is_auto(model):
        notes.append(f"The chosen penalty is {model.penalty_!r}.")
    elif len(model.alphas_) > 1 and np.median(model.alpha_) == model.alphas_[-1]:
        notes.append("The smallest alpha was chosen, so a smaller one may do better.")
    header = ["", "alpha", words(name)]
    return table("Held-out scores in the search", lines, " ".join(notes), header=header)


def _baseline(model: Any) -> float:
    return getattr(model, "baseline_score_", math.nan)


def _may_be_chance(model: Any, row: int) -> bool:
    """Whether the chosen model's difference from this candidate is small, split by split."""
    count = model.n_splits_
    theirs = [model.cv_results_[f"split{split}_test_score"][row] for split in range(count)]
    leads = model.scores_[np.abs(model.alphas_ - model.alpha_).argmin()] - theirs
    return count > 1 and abs(leads.mean()) <= _CLEAR_LEAD * leads.std(ddof=1) / math.sqrt(count)


def _best_rows(model: Any) -> dict[str, int]:
    """For each title, the row of `cv_results_` where it did best; the best one first."""
    scores, best = np.asarray(model.cv_results_["mean_test_score"]), dict[str, int]()
    for row in np.argsort(-scores, kind="stable")[: np.count_nonzero(~np.isnan(scores))]:
        best.setdefault(_title(model, model.cv_results_["penalty"][row]), int(row))
    return best


def _title(model: Any, penalty: Any) -> str:
    """Each penalty that the user listed has its own. Those of "auto" share one for each family."""
    if penalty == "l2" or type(penalty) is L2:
        return _RIDGE
    if _is_auto(model) and isinstance(penalty, Weighted):
        is_given = penalty == with_auto_as(penalty.penalty, model.penalty)
        return _title(model, penalty.penalty) + " on rescaled features" * (not is_given)
    if _is_auto(model) and isinstance(penalty, CommonPlus):
        return f"{_title(model, penalty.penalty)} around a common model"
    if _is_auto(model) and isinstance(penalty, TracePlusRidge):
        return "trace plus ridge"
    return str(penalty)


def _is_auto(model: Any) -> bool:
    return is_auto(model.penalty)
