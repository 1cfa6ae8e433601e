"""What only a first reading of all the rows can tell: levels, means, terms and labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer import limits
from dtrace._importer.label_sets import in_order
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.tally import lookalikes


@dataclass(frozen=True)
class _Findings:
    n_rows: int
    levels: dict[str, list[str]]
    labels: list[str]
    terms: dict[str, Any]
    sums: np.ndarray


class Survey:
    """Read `wanted`, `add` what `inspect` finds in each piece, and get the `completed` recipe."""

    def __init__(self, recipe: Recipe, *, features: bool, means: bool, labels: bool) -> None:
        self._recipe, self._wants_means = recipe, means
        wanted = replace(recipe, task=None, weight=None, offset=None, id=None, kept_columns=[])
        if not labels:
            wanted = replace(wanted, target=[], target_kind="text")
        if not features:
            wanted = replace(wanted, levels={}, text={})
        self.wanted = wanted if means else replace(wanted, width=0, columns=[])
        self.is_needed = bool(means or wanted.target or wanted.levels or wanted.text)
        self.notes: list[str] = []
        self._levels = {name: set(known) for name, known in wanted.levels.items()}
        self._labels: set[str] = set()
        self._sums = np.zeros((2, self.wanted.width))
        self._terms: dict[str, Any] = {}
        for name in wanted.text:
            from dtrace._importer.vocabulary import TermCounter

            self._terms[name] = TermCounter()

    def inspect(self, piece: Piece) -> _Findings:
        """The part of the work that may run on any thread."""
        terms = {}
        for name in self._terms:
            from dtrace._importer.vocabulary import rows_with_terms

            terms[name] = rows_with_terms(piece.documents[name])
        return _Findings(
            piece.X.shape[0],
            {name: piece.labels[name].texts() for name in self._levels},
            piece.sets.names() if piece.sets else [],
            terms,
            _finite_sums(piece.X),
        )

    def add(self, found: _Findings) -> None:
        for name, seen in self._levels.items():
            seen.update(found.levels[name])
            if len(seen) > limits.MAX_LEVELS:
                raise ValueError(
                    f"column {name!r} has more than the limit of {limits.MAX_LEVELS:,} "
                    "different values to one-hot encode. If it identifies rows, use --id"
                )
        self._labels.update(found.labels)
        if len(self._labels) > limits.MAX_LABELS:
            raise ValueError(f"the target has more than the limit of {limits.MAX_LABELS:,} labels")
        for name, counter in self._terms.items():
            counter.add(found.n_rows, found.terms[name])
        self._sums += found.sums

    def completed(self) -> Recipe:
        recipe = self._recipe
        for name, seen in self._levels.items():
            self.notes += lookalikes(name, seen)
        text = {name: counter.vocabulary() for name, counter in self._terms.items()}
        for name, vocabulary in text.items():
            if not vocabulary.size:
                raise ValueError(f"column {name!r} has no words: --drop leaves a column out")
        levels = {name: sorted(seen) for name, seen in self._levels.items()}
        recipe = replace(recipe, levels=recipe.levels | levels, text=recipe.text | text)
        if self._wants_means:
            # A column without any number has no mean, and is refused when all of it is filled.
            recipe = replace(recipe, fill=(self._sums[0] / np.maximum(self._sums[1], 1)).tolist())
        return self._with_labels(recipe) if self.wanted.target else recipe

    def _with_labels(self, recipe: Recipe) -> Recipe:
        """Labels that the recipe does not have yet go after its own."""
        known = list(map(str, recipe.labels or []))
        new = in_order(self._labels.difference(known))
        if not known and len(new) < 2:
            raise ValueError(f"column {recipe.target[0]!r} has fewer than two different labels")
        if not known:
            self.notes += lookalikes(recipe.target[0], new)
        labels = [*(recipe.labels or []), *new]
        target = recipe.target if recipe.has_sets else [*recipe.target, *new]
        return replace(recipe, labels=labels, target=target)


def _finite_sums(X: Any) -> np.ndarray:
    """The sum and the number of the finite values in each column."""
    if not sparse.issparse(X):
        finite = np.isfinite(X)
        return np.array([X.sum(axis=0, where=finite, dtype=np.float64), finite.sum(axis=0)])
    finite, width = np.isfinite(X.data), X.shape[1]
    sums = np.bincount(X.indices[finite], X.data[finite], width)
    return np.array([sums, X.shape[0] - np.bincount(X.indices[~finite], minlength=width)])
