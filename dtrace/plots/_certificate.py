"""The report's account of the solver."""

from collections.abc import Iterator
from typing import Any

from dtrace.plots._convergence import ConvergenceDisplay
from dtrace.plots._page import figure, table
from dtrace.plots._wording import shown_alpha

_HEURISTIC = "This penalty's oracle may miss the best atom, so the gap is no bound."
# Fewer certificates make no curve.
_FEWEST_RECORDS = 3


def verdict(model: Any) -> str:
    result = model.result_
    if result.certified:
        way = ", by way of a Lanczos estimate" if result.certificate == "iterative" else ""
        return (
            f"Certified: the training objective is within a relative {result.gap:.3g} of its "
            f"optimum{way}. That says nothing about how well the model predicts."
        )
    if result.converged:
        return f"Converged, but not certified. {_HEURISTIC}"
    if result.reason == "max_time":
        return (
            "Not certified: training reached max_time or was interrupted, and this is the best "
            f"model so far, at a gap of {result.gap:.3g}."
        )
    cause = "reached max_passes" if result.reason == "max_passes" else "made no more progress"
    return f"Not converged: the solver {cause} at a gap of {result.gap:.3g}, above {model.tol:g}."


def sections(model: Any) -> Iterator[str]:
    result, radius = model.result_, getattr(model, "radius", None)
    rows = {
        "objective": result.objective,
        "relative duality gap": f"{result.gap:.3g}",
        "certificate": result.certificate,
        **({"alpha": shown_alpha(model.alpha_, 6)} if radius is None else {"radius": radius}),
        "alpha_max": model.alpha_max_,
        "rank": result.rank,
        "solver": result.solver,
        **({"route": result.route} if result.route else {}),
        "passes over the data": result.passes,
        "rounds": result.rounds,
        "seconds": round(result.seconds, 2),
    }
    note = verdict(model)
    if (scale := getattr(model, "scale_", 1)) != 1:
        note += f" It is about the fit before calibration multiplied the scores by {scale:.3g}."
    yield table("Certificate", rows.items(), note)

    if len(result.history) >= _FEWEST_RECORDS:
        # A fit from a Gram matrix takes all its steps after one pass.
        work = "passes" if len({record.passes for record in result.history}) > 1 else "steps"
        searched = hasattr(model, "cv_results_")
        yield figure(
            f"Convergence in {work}",
            lambda ax: ConvergenceDisplay.from_estimator(model, ax=ax, against=work),
            "The final fit. Passes count from the start of the search." if searched else "",
        )
