"""The duality gap, which every solver stops on.

The residuals at the present point, repaired for the intercept and shrunk by s until the dual norm
of their gradient is at most alpha, are a feasible dual point. Weak duality then gives

    objective - optimum  <=  alpha Omega(W) + s <G, W>  +  cost of shrinking  +  cost of repair.
"""

from dtrace._solvers.base import Problem, State


def relative_gap(problem: Problem, state: State) -> float:
    """An upper bound on (objective - optimum) / objective."""
    risk, point, found = problem.risk, state.point, state.evaluation
    dual = risk.dual(point, found)
    norm = problem.penalty._dual_bound(dual.G, point.W, point.parts, problem.alpha)

    if problem.radius is None:
        s = min(dual.shrink, problem.alpha / norm) if norm > problem.alpha else dual.shrink
        support = problem.alpha * point.norm
    else:
        s = dual.shrink
        support = s * norm * problem.radius
    tally = found.tally
    shrinking = (1 - s) * min(abs(found.value), (1 - s) * tally.quadratic + tally.linear)
    rounding = risk.gradient_error * point.norm
    gap = abs(support + s * found.alignment) + shrinking + dual.cost + rounding

    objective = abs(problem.objective(state))
    # No loss is negative, so neither is the optimum, and the relative gap is at most 1.
    return float(gap / max(objective, gap)) if gap != 0 else 0.0
