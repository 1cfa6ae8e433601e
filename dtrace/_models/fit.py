"""What a job hands to an estimator."""

from dataclasses import dataclass, field

import numpy as np

from dtrace._linalg import LowRank
from dtrace._models.predictor import Predictor
from dtrace._models.reliability import Reliability
from dtrace._risks import Point
from dtrace._solvers import Result


@dataclass(frozen=True)
class TrainingSummary:
    """What a model remembers of its training rows, so that it can be checked and judged later.

    `mean` and `deviation` are the features' own, in their original units, under the weights that
    training used if it was `weighted`. `baseline` is the best intercept for W = 0.
    """

    rows: int
    weighted: bool
    mean: np.ndarray
    deviation: np.ndarray
    baseline: np.ndarray
    target_names: np.ndarray | None = None


@dataclass(frozen=True)
class Fit:
    """One solution, ready to become a fitted estimator.

    `point` is in the solver's frame, with its parts under the `penalty` of this fingerprint.
    `summands` add up to the predictor's W, for a penalty that splits it. `training` is None
    for a model from a file of version 1. If `edited`, the user has changed W or b, and `result` is
    about the model as it was. `reliability` is what held-out rows said of its probabilities.
    If it `has_offsets`, the training rows had them, so its scores are incomplete without.
    """

    predictor: Predictor
    alpha: float
    alpha_max: float
    result: Result
    point: Point | None = None
    penalty: str = ""
    summands: dict[str, np.ndarray] = field(default_factory=dict)
    training: TrainingSummary | None = None
    edited: bool = False
    reliability: Reliability | None = None
    has_offsets: bool = False

    @property
    def baseline(self) -> Predictor | None:
        """The model that ignores the features: each task's class frequencies or mean targets."""
        if self.training is None:
            return None
        schema, W = self.predictor.schema, self.predictor.W
        return Predictor(schema, LowRank.zeros((W.shape[0], W.shape[1])), self.training.baseline)
