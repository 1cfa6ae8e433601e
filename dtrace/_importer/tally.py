"""What was found in the rows, and done to them, as counts and as notes for the user."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from dtrace._data.containers.names import letters_of
from dtrace._importer.faults import Fault
from dtrace._importer.label_sets import likely_separator
from dtrace._importer.names import listed
from dtrace._importer.spellings import ANY_NUMBER, DOUBTFUL, SIGNS, without_sign

# Enough for the notes, in memory that does not grow with the files.
_MOST_TEXTS = 100_000


@dataclass
class Tally:
    """For each feature, `absent` counts the cells without a number, and `texts` those with text.

    `words` are texts that were filled over, and `labels` are the target's, if it is text.
    """

    n_read: int = 0
    n_rows: int = 0
    unknown_features: int = 0
    absent: Counter[str] = field(default_factory=Counter)
    texts: Counter[str] = field(default_factory=Counter)
    filled: Counter[str] = field(default_factory=Counter)
    words: set[str] = field(default_factory=set)
    labels: set[str] = field(default_factory=set)
    unseen_labels: set[str] = field(default_factory=set)
    first_fault: Fault | str | None = None
    first_filled: Fault | str | None = None

    def add(self, later: "Tally") -> None:
        self.n_read += later.n_read
        self.n_rows += later.n_rows
        self.unknown_features += later.unknown_features
        self.absent += later.absent
        self.texts += later.texts
        self.filled += later.filled
        for name in ("words", "labels", "unseen_labels"):
            own, more = getattr(self, name), getattr(later, name)
            own.update(islice(more, max(_MOST_TEXTS - len(own), 0)))
        # As text, a fault no longer holds on to its block of the file.
        self.first_fault = self.first_fault or (later.first_fault and str(later.first_fault))
        self.first_filled = self.first_filled or (later.first_filled and str(later.first_filled))

    def numbers_in(self, name: str) -> int:
        return self.n_read - self.absent[name]

    def mostly_text(self) -> list[str]:
        return [name for name, count in self.texts.items() if count > self.numbers_in(name)]

    def changes(self) -> Iterator[str]:
        if self.first_fault:
            dropped = f"{self.n_read - self.n_rows:,} of {self.n_read:,} rows"
            yield f"dropped {dropped}; the first was {self.first_fault}"
        if self.filled:
            first = f"; the first was {self.first_filled}" if self.first_filled else ""
            yield f"filled {self.filled.total():,} cells in {listed(self.filled)}{first}"
        if self.words:
            yield f"among numbers, {listed(sorted(self.words))} was taken for no value, and filled"
        if self.unknown_features:
            yield f"left out {self.unknown_features:,} values of features new since training"
        if self.unseen_labels:
            yield f"left out labels not seen in training: {listed(sorted(self.unseen_labels))}"

    def doubts(self, target: str, kept: Iterable[str]) -> Iterator[str]:
        """Classes that may not be what the user meant."""
        yield from doubtful_classes(target, self.labels, kept)
        yield from lookalikes(target, self.labels)
        if separator := likely_separator(self.labels):
            yield joined_labels(target, self.labels, separator)
            return
        words = sorted(label for label in self.labels if not ANY_NUMBER.fullmatch(label))
        fractions = [label for label in self.labels if re.fullmatch(r"-?\d*[.,]\d+", label)]
        if 0 < len(words) < len(fractions):
            yield (
                f"column {target!r} is mostly numbers, but is read as classes since it has "
                f"{listed(words, 3)}. To predict amounts, pass --regression"
            )
        elif words and all(ANY_NUMBER.fullmatch(without_sign(word, SIGNS)) for word in words):
            yield (
                f"column {target!r} has amounts such as {words[0]!r}, which are read as classes. "
                "To predict amounts, pass --regression"
            )


def doubtful_classes(column: str, labels: set[str], kept: Iterable[str]) -> Iterator[str]:
    for label in sorted(labels & DOUBTFUL - set(kept)):
        yield (
            f"{label!r} in column {column!r} is read as a class. If it means no value, pass "
            f"--missing={label} --drop-bad-rows"
        )


def joined_labels(column: str, labels: set[str], separator: str) -> str:
    example = min(label for label in labels if separator in label)
    return (
        f"each value of column {column!r}, such as {example[:60]!r}, is read as one class. If it "
        f"is several labels, pass --label-separator {separator!r}"
    )


def lookalikes(column: str, labels: Iterable[str]) -> Iterator[str]:
    groups = defaultdict(list)
    for label in sorted(labels):
        groups[letters_of(label)].append(label)
    if alike := next((group for group in groups.values() if len(group) > 1), None):
        yield f"column {column!r} has {listed(alike)}, which count as different"
