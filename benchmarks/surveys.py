"""Real problems with tasks: Lenk, DeSarbo, Green and Young's computer survey, and exam scores."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.model_selection import train_test_split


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


def computer_ratings(data: Path) -> tuple[Sample, Sample]:
    """Eight of each person's 16 calibration ratings to train on, and the other 4 to test on."""
    survey, rng = np.load(data / "lenk190.npz"), np.random.default_rng(0)
    X, Y, people = survey["X"].astype(float), survey["Y"].astype(float), survey["Y"].shape[1]

    def ratings(computers: np.ndarray, count: int) -> Sample:
        chosen = rng.permuted(np.tile(computers, (people, 1)), axis=1)[:, :count].ravel()
        task = np.repeat(np.arange(people), count)
        return Sample(X[chosen], Y[chosen, task], task)

    train = ratings(np.flatnonzero(~survey["is_test"]), 8)
    return train, ratings(np.flatnonzero(survey["is_test"]), 4)


def exam_scores(data: Path) -> tuple[Sample, Sample]:
    """Standardised features, with a quarter of each school's pupils to test on."""
    pupils = np.load(data / "school.npz")
    X, school = pupils["X"][:, :-1].astype(float), pupils["task"]
    train, test = train_test_split(
        np.arange(len(X)), test_size=0.25, stratify=school, random_state=0
    )
    whole = Sample(
        (X - X[train].mean(axis=0)) / X[train].std(axis=0), pupils["y"].astype(float), school
    )
    return whole.take(train), whole.take(test)
