"""The svmlight (LIBSVM) format, parsed a block at a time by scikit-learn."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from dtrace._importer import limits
from dtrace._importer.files import File
from dtrace._importer.labels import Labels
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe
from dtrace._importer.text import Block, read_blocks

TARGET, TASK = "label", "qid"
# Extreme-classification files begin with their numbers of rows, features and labels.
_SIZES_LINE = re.compile(rb"\A\d+ \d+ \d+ *(?=[\r\n])")


@dataclass
class _Extent:
    """What the format leaves unsaid, and only a reading of every file can tell."""

    last_index: int = -1
    has_zero: bool = False
    is_multilabel: bool = False
    has_fractions: bool = False
    labels: set[float] = field(default_factory=set)


class SvmlightReader:
    def __init__(self, file: File, options: Options, files: Sequence[File]) -> None:
        self.file, self.options, self.files = file, options, files
        self.notes: list[str] = []
        if options.weight or options.id or options.drop or options.one_hot:
            raise ValueError(f"{file.name} is in svmlight format, which has no named columns")
        if options.task not in (None, TASK) or options.target not in ((), (TARGET,)):
            raise ValueError(
                f"{file.name} is in svmlight format: its target is the label that starts each "
                f"line, and its only task column is {TASK}"
            )

    def plan(self, like: Recipe | None) -> Recipe:
        if like is not None:
            return self._fitted(like)
        extent = self._survey()
        base = self.options.index_base
        base = (0 if extent.has_zero else 1) if base is None else base
        if extent.last_index < base:
            raise ValueError(f"{self.file.name} has no features")
        recipe = Recipe(extent.last_index + 1 - base, task=self.options.task, index_base=base)
        if not extent.is_multilabel:
            kind: Any = "number" if extent.has_fractions else "text"
            return replace(recipe, target=[TARGET], target_kind=kind)
        if extent.has_fractions or len(extent.labels) > limits.MAX_LABELS:
            raise ValueError(
                f"{self.file.name} has several labels a row, which must be whole numbers, and no "
                f"more than {limits.MAX_LABELS:,} different ones"
            )
        labels = sorted(map(int, extent.labels))
        return replace(recipe, target=list(map(str, labels)), target_kind="number", labels=labels)

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Callable[[], Piece]]:
        # A row of some 64 bytes becomes one byte for each label that there is.
        size = limits.BLOCK_BYTES // max(len(recipe.labels or []) // 512, 1)
        for block in read_blocks(self.file, self.options.encoding, block_bytes=size):
            yield partial(self._parse, block, recipe)

    def _fitted(self, like: Recipe) -> Recipe:
        if like.levels:
            raise ValueError(f"{self.file.name} is in svmlight format, and the model needs a table")
        base = like.index_base if self.options.index_base is None else self.options.index_base
        if base is None:
            extent = self._survey()
            if not extent.has_zero and extent.last_index != like.width:
                raise ValueError(
                    f"{self.file.name} does not show whether its features count from 0 or from 1: "
                    "pass --index-base"
                )
            base = 0 if extent.has_zero else 1
        labels = like.labels or (list(range(len(like.target))) if len(like.target) > 1 else None)
        target = like.target if labels or not like.target else [TARGET]
        task = like.task and TASK
        return replace(like, index_base=base, labels=labels, target=target, task=task, weight=None)

    def _survey(self) -> _Extent:
        extent = _Extent()
        for file in self.files:
            for block in read_blocks(file, self.options.encoding):
                X, labels, _ = _load(file, block)
                if X.nnz:
                    extent.last_index = max(extent.last_index, int(X.indices.max()))
                    extent.has_zero |= bool(X.indices.min() == 0)
                if extent.last_index > limits.MAX_FEATURES:
                    raise ValueError(
                        f"{file.name} has feature {extent.last_index:,}, and the limit is "
                        f"{limits.MAX_FEATURES:,} features: renumber or hash them"
                    )
                seen = set().union(*labels)
                extent.is_multilabel |= any(len(row) > 1 for row in labels)
                extent.has_fractions |= any(label % 1 > 0 for label in seen)
                if len(extent.labels) <= limits.MAX_LABELS:
                    extent.labels |= {label for label in seen if label % 1 == 0}
        return extent

    def _parse(self, block: Block, recipe: Recipe) -> Piece:
        X, labels, queries = _load(self.file, block)
        count, base = X.shape[0], recipe.index_base or 0
        broken = {}
        for entry in np.flatnonzero(X.indices < base):
            row = int(np.searchsorted(X.indptr, entry, side="right")) - 1
            broken[row] = "there is a feature 0, though features are counted from 1"
        X.resize(count, max(X.shape[1], base + recipe.width))
        with np.errstate(over="ignore"):
            known = sparse.csr_array(X[:, base : base + recipe.width], dtype=recipe.dtype)

        y, named = None, {}
        if recipe.target and recipe.labels is not None:
            y = _indicators(labels, recipe.labels, broken)
        elif recipe.target:
            y = np.array([row[0] if len(row) == 1 else np.nan for row in labels])
            if recipe.target_kind != "number":
                named[TARGET] = _as_labels(y)
                y = None
        if recipe.task:
            if len(queries) != count:
                raise ValueError(
                    f"{self.file.name}: not every row from line {block.line} has a qid"
                )
            named[TASK] = Labels.of(queries)

        def locate(row: int, name: str) -> tuple[str, None]:
            return f"{self.file.name}, line {_lines(block)[row][0]}", None

        unknown = X.nnz - known.nnz
        return Piece(known, locate, block.done, y, None, named, broken, unknown_features=unknown)


def _load(file: File, block: Block) -> tuple[Any, list[tuple[float, ...]], np.ndarray]:
    def load(data: bytes) -> Any:
        return load_svmlight_file(io.BytesIO(data), multilabel=True, zero_based=True, query_id=True)

    lines = _lines(block)
    try:
        return load(b"\n".join(text for _, text in lines))
    except (ValueError, OverflowError):
        # The parser does not say where it stopped, so halve the lines until one is left.
        while len(lines) > 1:
            half = len(lines) // 2
            try:
                load(b"\n".join(text for _, text in lines[:half]))
                lines = lines[half:]
            except (ValueError, OverflowError):
                lines = lines[:half]
    try:
        load(lines[0][1])
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{file.name}, line {lines[0][0]}: not svmlight format: {error}") from None
    raise ValueError(f"{file.name} is not in svmlight format, from line {block.line}")


def _lines(block: Block) -> list[tuple[int, bytes]]:
    """The lines that hold a row, with their numbers."""
    data = _SIZES_LINE.sub(b"", block.data, count=1) if block.line == 1 else block.data
    numbered = enumerate(data.splitlines(), block.line)
    return [(number, text) for number, text in numbered if text.lstrip()[:1] not in (b"", b"#")]


def _as_labels(values: np.ndarray) -> Labels:
    labels = Labels.of(values)
    if np.all((labels.values % 1 == 0) & (np.abs(labels.values) < 2**53)):
        return Labels(labels.values.astype(np.int64), labels.codes)
    return labels


def _indicators(rows: list[tuple[float, ...]], known: list[int], broken: dict[int, str]) -> Any:
    columns: dict[float, int] = {label: column for column, label in enumerate(known)}
    indicators = np.zeros((len(rows), len(known)), np.int8)
    for row, labels in enumerate(rows):
        for label in labels:
            if label in columns:
                indicators[row, columns[label]] = 1
            else:
                broken[row] = f"label {label:g} was not seen in training"
    return indicators
