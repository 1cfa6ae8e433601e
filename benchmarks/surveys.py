"""Pairwise choices made from the ratings of Lenk, DeSarbo, Green and Young's computer survey."""

from pathlib import Path
from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    task: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample(*(None if column is None else column[rows] for column in self))


def computer_pairs(data: Path, pairs_per_person: int = 8) -> tuple[Sample, Sample]:
    """A few pairs of the 16 calibration computers to train on, and all of the other 4 to test on.

    A pair is the difference of the two computers' features, in random order. Ties are left out.
    """
    survey, rng = np.load(data / "lenk190.npz"), np.random.default_rng(0)
    X, ratings, is_test = survey["X"].astype(float), survey["Y"], survey["is_test"]

    def choices(computers: np.ndarray, most: int | None) -> Sample:
        pairs, parts = computers[np.transpose(np.triu_indices(len(computers), 1))], []
        for person, rating in enumerate(ratings.T):
            decided = pairs[rating[pairs[:, 0]] != rating[pairs[:, 1]]]
            first, second = rng.permuted(rng.permutation(decided)[:most], axis=1).T
            y = (rating[first] > rating[second]).astype(int)
            parts.append((X[first] - X[second], y, np.full(len(y), person)))
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))

    train = choices(np.flatnonzero(~is_test), pairs_per_person)
    return train, choices(np.flatnonzero(is_test), None)
