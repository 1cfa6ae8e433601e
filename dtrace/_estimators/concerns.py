"""Reasons to doubt what any search has chosen. Each is a warning's text, or None."""

import operator
from collections.abc import Iterable
from functools import partial

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.folds import TEST, TRAIN, Folds
from dtrace._data.targets.schema import Schema
from dtrace._engine import Engine
from dtrace._estimators.outcome import Outcome
from dtrace._estimators.scoring import Scoring
from dtrace._jobs.outputs import output_spreads
from dtrace._jobs.training import Training
from dtrace._models import metrics

# A lead counts from this many standard errors. The winner of a search has one by luck alone.
STANDARD_ERRORS = 2.0
# Fewer splits say too little of their own noise.
FEWEST_SPLITS = 3
# An output drowns the rest if it has this share of all variance, and this many times the median.
LOUD_SHARE, LOUD_RATIO = 0.9, 100.0
# Any long tail of classes leaves a few rows of each fold without training rows of their class.
LOST_SHARE = 0.01


def about(
    outcome: Outcome, training: Training, scoring: Scoring, engine: Engine, folds: Folds | None
) -> list[str]:
    """`engine` has the held-out rows, which `folds` pick if they are among others."""
    name, schema = scoring.name if scoring.is_named else "score", training.plan.schema
    counts = engine.map_reduce_targets(partial(_count, schema, folds), operator.add, name="check")
    trained, tested = counts[:, : len(outcome.baselines)]
    if folds is None:
        trained[:, :-1] = 1
    found = (
        outcome.warning,
        no_better_than_baseline(outcome.chosen.scores, outcome.baselines, name, int(tested.sum())),
        drowned_outputs(training, name),
        untrained_classes(schema, trained, tested, is_validation=folds is None),
    )
    return [concern for concern in found if concern]


def untrained_classes(
    schema: Schema, trained: np.ndarray, tested: np.ndarray, is_validation: bool
) -> str | None:
    """From the rows by split and class. The last class stands for all that the model lacks."""
    lost = (tested * (trained == 0)).sum(axis=0)
    if schema.classes is None or lost.sum() <= (0 if is_validation else LOST_SHARE * tested.sum()):
        return None
    rows = f"{lost.sum():,} of {tested.sum():,}"
    if is_validation:
        return (
            f"{rows} validation rows have classes that the training rows lack. Every model gets "
            "them wrong, so the scores look worse than they are. Check how the classes are "
            "spelt, or add rows of those classes to the training data."
        )
    example = schema.classes.tolist()[int(lost.argmax())]
    return (
        f"{rows} held-out rows have classes, such as {example!r}, that the training rows of their "
        "split lack. Every model gets them wrong, so the scores look worse than they are. Merge "
        "or leave out such classes, or split the rows in another way."
    )


def no_better_than_baseline(
    scores: np.ndarray, baselines: np.ndarray, scoring: str, n_tested: int
) -> str | None:
    """From the winner's and the baseline's scores by split, on `n_tested` rows in all."""
    leads, baseline = np.asarray(scores) - baselines, float(np.mean(baselines))
    if not np.isfinite(leads).all():
        return None
    lead = float(leads.mean())
    if len(leads) >= FEWEST_SPLITS:
        error = leads.std(ddof=1) / np.sqrt(len(leads))
    elif scoring == "neg_log_loss":  # A log likelihood ratio has twice its mean as its variance.
        error = np.sqrt(2 * max(lead, 0) / n_tested)
    elif scoring.startswith("neg_") or metrics.is_share_explained(scoring):
        # A model that gains g of a loss L moves each row's loss by about the root of 4 g L.
        loss = -baseline if scoring.startswith("neg_") else 1.0
        error = np.sqrt(4 * max(lead * loss, 0) / n_tested)
    else:  # Any other is taken for a share of the rows.
        error = np.sqrt(max(baseline * (1 - baseline), 0) / n_tested)
    if lead > STANDARD_ERRORS * error:
        return None
    return (
        f"The chosen model is no better than one that ignores the features: on held-out rows its "
        f"{scoring} is {baseline + lead:.4g} against {baseline:.4g}"
        + (", which is within the noise" if lead > 0 else "")
        + ". X may say little of y, or the rows may be too few. Check that the rows of X and y "
        "match, and if the features are in different units, set standardize=True."
    )


def drowned_outputs(training: Training, scoring: str) -> str | None:
    """Whether one output of a least-squares search all but makes up the loss. It reads y once."""
    width, parameters = training.plan.schema.width, training.parameters
    if not training.family.quadratic or width < 2 or parameters.get("alpha_per_target"):
        return None
    if metrics.is_share_explained(scoring):  # It weighs the outputs alike.
        return None
    spreads = output_spreads(training.engine)
    loudest = int(spreads.argmax())
    others = np.delete(spreads, loudest)
    usual = np.median(others[others > 0]) if others.any() else np.inf
    if spreads[loudest] < max(LOUD_SHARE * spreads.sum(), LOUD_RATIO * usual):
        return None
    names = training.dataset._target_names
    name = f"Output {loudest}" + ("" if names is None else f" ({str(names[loudest])!r})")
    return (
        f"{name} has {spreads[loudest] / spreads.sum():.1%} of the variance of y, so the penalty "
        "was chosen for it alone, and may suit the others badly. Scale the columns of y alike, or "
        'set alpha_per_target=True with penalty="l2" or "auto".'
    )


def _count(schema: Schema, folds: Folds | None, chunks: Iterable[Rows]) -> np.ndarray:
    """The training rows and the test rows, by split and class."""
    width = 1 if schema.classes is None else schema.width + 1
    counts = np.zeros((2, 1 if folds is None else folds.count, width), int)
    for rows in chunks:
        roles = np.full((rows.count, 1), TEST) if folds is None else folds.roles(rows)
        codes = np.zeros(rows.count, int) if width == 1 else metrics.class_codes(schema, rows)
        for side, role in zip(counts, (TRAIN, TEST), strict=True):
            row, split = np.nonzero((roles == role) & (metrics.weights(rows) > 0)[:, None])
            side += np.bincount(split * width + codes[row], minlength=side.size).reshape(side.shape)
    return counts
