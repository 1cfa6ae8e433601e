"""What a job hands to an estimator."""

from dataclasses import dataclass, field

import numpy as np

from dtrace._models.predictor import Predictor
from dtrace._risks import Point
from dtrace._solvers import Result


@dataclass(frozen=True)
class Fit:
    """One solution, ready to become a fitted estimator.

    `point` is in the solver's frame, with its parts under the `penalty` of this fingerprint.
    `summands` add up to the predictor's W, for a penalty that splits it.
    """

    predictor: Predictor
    alpha: float
    alpha_max: float
    result: Result
    point: Point | None = None
    penalty: str = ""
    summands: dict[str, np.ndarray] = field(default_factory=dict)
