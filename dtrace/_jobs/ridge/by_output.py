"""Ridge with an alpha for each output."""

from dataclasses import replace
from typing import Any

import numpy as np

from dtrace._jobs.outputs import output_spreads
from dtrace._jobs.ridge.least_squares import FIT_PASSES, LeastSquares, least_squares
from dtrace._jobs.solving import certify
from dtrace._jobs.training import Training
from dtrace._models.fit import Fit
from dtrace.penalties import Penalty, Weighted, _registry
from dtrace.penalties._capabilities import Capabilities, finite_everywhere, parabola, with_value


class _ColumnRidge(Penalty):
    """Half the sum of the squared lengths of W's columns, each times its strength."""

    def __init__(self, strengths: np.ndarray) -> None:
        self._strengths = strengths

    def _capabilities(self) -> Capabilities:
        strengths = self._strengths

        def value(W: np.ndarray) -> float:
            return float(np.einsum("ij,ij->j", W, W) @ strengths) / 2

        return Capabilities(
            dual_bound=finite_everywhere,
            conjugate=lambda V: parabola(V / np.sqrt(strengths), 1.0),
            value=value,
            prox=with_value(lambda W, step: W / (1 + step * strengths), value),
        )


def checked_alphas(alpha: Any, training: Training, penalty: Penalty) -> np.ndarray:
    """The user's vector, as floats."""
    alphas, width = np.array(alpha, float), training.plan.schema.width
    if not (training.family.quadratic and LeastSquares.is_ridge(penalty)):
        raise ValueError('an alpha for each output needs LinearRegression with penalty="l2"')
    if len(alphas) != width:
        raise ValueError(f"alpha has {len(alphas):,} values, and y has {width:,} outputs")
    return alphas


def fit_by_output(
    training: Training,
    penalty: Penalty,
    alphas: np.ndarray,
    *,
    stage: str,
    direct: LeastSquares | None = None,
) -> Fit:
    """It starts at the solution, if a decomposition gives that, and is certified like any fit."""
    ridge = training.objective(penalty)
    alpha_max = training.remember("alpha_max of ridge", ridge.alpha_max)
    # Solvers that iterate are as slow as the weakest alpha makes them, and know no shortcuts here.
    direct = direct or least_squares(training, 10 * FIT_PASSES)
    start = direct.start(ridge, alphas) if direct else None
    strengths = np.tile(alphas / alphas.min(), training.plan.schema.n_columns // len(alphas))
    own = Weighted(_ColumnRidge(strengths), training.factors(penalty))
    objective = training.objective(own, ridge.risk)
    if start is not None:
        start = objective.point_of(*ridge.risk.frame.to_raw(start.W, start.b))
    elif (spreads := output_spreads(training.engine)).any():
        # The gap is that of all outputs together, in which a quiet one would hardly count.
        share = spreads[spreads > 0].min() / spreads[spreads > 0].mean()
        training.parameters = training.parameters | {"tol": training.parameters["tol"] * share}
    (fit,) = certify(training, objective, [alphas.min()], alpha_max, stage=stage, start=start)
    return replace(fit, alpha=alphas, penalty=_registry.fingerprint(penalty))  # type: ignore[arg-type]
