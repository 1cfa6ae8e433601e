"""The svmlight (LIBSVM) format, parsed a block at a time by scikit-learn."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from dtrace._importer import limits
from dtrace._importer.blocks import Block, read_blocks
from dtrace._importer.files import File
from dtrace._importer.formats.svmlight_lines import Extent, Line, rows_of, sizes_of, survey
from dtrace._importer.label_sets import LabelSets
from dtrace._importer.labels import Labels
from dtrace._importer.options import Options
from dtrace._importer.reader import Job, Piece, Reader
from dtrace._importer.recipe import Recipe

TARGET, TASK = "label", "qid"


class SvmlightReader(Reader):
    def __init__(self, file: File, options: Options, files: Sequence[File]) -> None:
        super().__init__(file, options, files)
        named = (options.weight, options.offset, options.id, options.drop, options.one_hot)
        if (
            any(named)
            or options.text
            or {*options.keep_column} - {options.task}
            or options.label_separator not in (None, ",")
        ):
            raise ValueError(f"{file.name} is in svmlight format, which has no named columns")
        if options.task not in (None, TASK) or options.target not in ((), (TARGET,)):
            raise ValueError(
                f"{file.name} is in svmlight format: its target is the label that starts each "
                f"line, and its only task column is {TASK}"
            )

    def plan(self, like: Recipe | None) -> Recipe:
        if like is not None:
            return self._fitted(like)
        extent, base = self._extent_of_all(), self.options.index_base
        if base is None:
            base = 1 if extent.base is None else extent.base
        width = max(extent.last_index + 1 - base, extent.stated_width)
        if width <= 0:
            raise ValueError(f"{self.file.name} has no features")
        if width > limits.MAX_FEATURES:
            raise ValueError(
                f"{self.file.name} has {width:,} features, and the limit is "
                f"{limits.MAX_FEATURES:,} features: renumber or hash them"
            )
        recipe = Recipe(width, task=self.options.task, index_base=base)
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

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Job]:
        blank_rows = None
        if sizes_of(self.file, self.options.encoding):
            blank_rows = self._extent.blank_rows
            self.notes = self._extent.contradictions
        for block in read_blocks(self.file, self.options.encoding):
            lines = rows_of(block, blank_rows, keeps_spaces=recipe.labels is not None)
            yield partial(self._parse, block, lines, recipe)

    @cached_property
    def _extent(self) -> Extent:
        return survey(self.file, self.options.encoding)

    def _extent_of_all(self) -> Extent:
        others = (survey(file, self.options.encoding) for file in self.files[1:])
        return sum(others, self._extent)

    def _fitted(self, like: Recipe) -> Recipe:
        if like.levels or like.text:
            raise ValueError(f"{self.file.name} is in svmlight format, and the model needs a table")
        base = like.index_base if self.options.index_base is None else self.options.index_base
        if base is None:
            extent = self._extent_of_all()
            if extent.base is None and extent.last_index != like.width:
                raise ValueError(
                    f"{self.file.name} does not show whether its features count from 0 or from 1: "
                    "pass --index-base"
                )
            base = 1 if extent.base is None else extent.base
        labels = like.labels or (list(range(len(like.target))) if len(like.target) > 1 else None)
        target = like.target if labels or not like.target else [TARGET]
        task = like.task and TASK
        if like.offset:
            raise ValueError(
                f"{self.file.name} is in svmlight format, which has no column for the offsets "
                f"that training took from {like.offset!r}"
            )
        return replace(like, index_base=base, labels=labels, target=target, task=task, weight=None)

    def _parse(self, block: Block, lines: list[Line], recipe: Recipe) -> Piece:
        # A survey of the labels has no use for the features.
        wanted = lines if recipe.width else [Line(0, b"", b"")] * len(lines)
        X, queries = _load(self.file, wanted)
        count, base = X.shape[0], recipe.index_base or 0
        broken = {}
        for entry in np.flatnonzero(X.indices < base):
            row = int(np.searchsorted(X.indptr, entry, side="right")) - 1
            broken[row] = "there is a feature 0, though features are counted from 1"
        X.resize(count, max(X.shape[1], base + recipe.width))
        with np.errstate(over="ignore"):
            known = sparse.csr_array(X[:, base : base + recipe.width], dtype=recipe.dtype)

        y, sets, named = None, None, {}
        labels = [line.numbers() for line in lines] if recipe.target else []
        if recipe.has_label_sets:
            sets = LabelSets.of(
                [None if row is None else [f"{n:.17g}" for n in row] for row in labels]
            )
        elif recipe.target:
            y = np.array([row[0] if row and len(row) == 1 else np.nan for row in labels])
            if recipe.target_kind != "number":
                named[TARGET], y = _as_labels(y), None
        for row in (row for row, numbers in enumerate(labels) if numbers is None):
            broken[row] = f"the label {lines[row].labels.decode()[:60]!r} is not a number"
        if recipe.task:
            if len(queries) != count:
                raise ValueError(
                    f"{self.file.name}: not every row from line {block.line} has a qid"
                )
            named[TASK] = Labels.of(queries)

        def locate(row: int, name: str) -> tuple[str, None]:
            return f"{self.file.name}, line {lines[row].number}", None

        unknown = X.nnz - known.nnz
        return Piece(known, locate, block.done, y, None, named, broken, unknown, sets=sets)


def _load(file: File, lines: list[Line]) -> tuple[Any, np.ndarray]:
    def load(some: list[Line]) -> Any:
        data = io.BytesIO(b"".join(b"0 " + line.features + b"\n" for line in some))
        return load_svmlight_file(data, zero_based=True, query_id=True)[::2]

    try:
        return load(lines)
    except (ValueError, OverflowError):
        # The parser does not say where it stopped, so halve the lines until one is left.
        while len(lines) > 1:
            half = len(lines) // 2
            try:
                load(lines[:half])
                lines = lines[half:]
            except (ValueError, OverflowError):
                lines = lines[:half]
    try:
        load(lines)
    except (ValueError, OverflowError) as error:
        place = f"{file.name}, line {lines[0].number}"
        raise ValueError(f"{place}: not svmlight format: {error}") from None
    raise ValueError(f"{file.name} is not in svmlight format, near line {lines[0].number}")


def _as_labels(values: np.ndarray) -> Labels:
    labels = Labels.of(values)
    if np.all((labels.values % 1 == 0) & (np.abs(labels.values) < 2**53)):
        return Labels(labels.values.astype(np.int64), labels.codes)
    return labels
