"""Files as one stream of encoded rows."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from dtrace._importer import limits
from dtrace._importer.batches import Batch, Encoder, KindError
from dtrace._importer.companions import companions_of
from dtrace._importer.decisions import Census, Decision, UndecidedError
from dtrace._importer.faults import BadCellError, role_faults
from dtrace._importer.files import File, find_files
from dtrace._importer.formats import reader_for
from dtrace._importer.missing import without_missing
from dtrace._importer.names import cleaned, listed
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece, Reader
from dtrace._importer.recipe import Recipe
from dtrace._importer.spellings import DOUBTFUL
from dtrace._importer.survey import Survey
from dtrace._importer.tally import Tally

T = TypeVar("T")
# Called with the name of a stage and the share of it that is done.
Progress = Callable[[str, float], None]

# More would outrun the one thread that reads and the one that writes.
_THREADS = min(os.cpu_count() or 1, 4)
# In a handful of rows to predict for, a few words may outnumber the numbers by chance.
_FEWEST_TEXTS = 5


class Source:
    """Files, and the recipe that encodes them: `like` if it is given, else one made for them.

    With `adds_labels`, those of a set that `like` lacks get columns after its own.
    """

    def __init__(
        self,
        patterns: Sequence[str],
        options: Options,
        *,
        like: Recipe | None = None,
        adds_labels: bool = False,
        progress: Progress = lambda stage, done: None,
    ) -> None:
        self.files = find_files(patterns, options.storage_options)
        if like is not None:
            offset = options.offset or like.offset
            like = replace(like, offset=offset, kept_columns=list(options.keep_column))
        self.options, self._progress, self._like = options, progress, like
        self.tally = Tally()

        self.companions = companions_of(options)
        first = reader_for(self.files[0], options, self.files, like)
        if options.fill_missing_chunks or options.align_features:
            raise ValueError(
                f"{self.files[0].name} is not a store or an .h5ad file, which "
                "--fill-missing-chunks and --align-features are for"
            )
        self.recipe = _with_options(first.plan(like), options)
        self._notes, self._readers = list(first.notes), {self.files[0].path: first}
        if like is None:
            self.recipe = _with_training_options(self.recipe, options)
            self._choose_kinds()
        elif self.recipe.n_features != like.n_features:
            has_more = self.recipe.n_features > like.n_features
            remedy = (
                "name the other columns with --drop"
                if has_more
                else "give it the columns of training, in the same order"
            )
            raise ValueError(
                f"{self.files[0].name} has {self.recipe.n_features:,} features, and the model has "
                f"{like.n_features:,}: {remedy}"
            )
        self._is_surveyed, self._adds_labels = False, adds_labels

    def batches(self) -> Iterator[Batch]:
        """Encoded rows in the files' order. `recipe` is final once the first has been given."""
        if not self._is_surveyed:
            self._survey()
        tally = self.tally = Tally()
        encode = Encoder(self.recipe, self.options).encode
        try:
            for batch, more in self._map(encode, self.recipe, "reading"):
                first_row = tally.n_read
                tally.add(more)
                if not first_row and tally.mostly_text():
                    self._refuse_text(is_final=False)
                if len(batch.rows):
                    yield replace(batch, rows=batch.rows + first_row)
        except BadCellError:
            if self._like is None:
                self.refuse_undecided()
            raise
        self._check_outcome()

    def refuse_undecided(self, *known: Decision, keeps_rows: bool = False) -> None:
        """Raise UndecidedError if anything stands in the way of training on the first blocks."""
        options = replace(self.options, drop_bad_rows=False) if keeps_rows else self.options
        census = Census(self.recipe, options)
        pieces = self._map(lambda piece: piece, self.recipe, "checking the columns")
        with closing(pieces):
            for piece in islice(pieces, limits.CENSUS_BLOCKS):
                census.add(piece)
        if decisions := census.decisions(*known):
            raise UndecidedError(decisions) from None

    def first_target(self) -> np.ndarray | None:
        """The target in the first rows, where it is numeric."""
        if self.recipe.target_kind != "number":
            return None
        y = self._first_piece(self.recipe).y
        return y.data[:, None] if sparse.issparse(y) else y

    def check_columns(self) -> None:
        """Raise ValueError if the first rows cannot be read by the recipe."""
        self._first_piece(self.recipe)

    def has_targets(self) -> bool:
        """Whether any of the first rows has its target."""
        piece = self._first_piece(self.recipe)
        faults = role_faults(
            piece, replace(self.recipe, task=None, weight=None, offset=None, kept_columns=[])
        )
        return not np.any([fault.rows for fault in faults], axis=0).all()

    def widen(self, error: KindError) -> None:
        """Choose a kind that also holds the label which turned up late, to read the files again."""
        if self._like is not None and error.role == "task":
            raise error
        was = getattr(self.recipe, f"{error.role}_kind")
        kind = error.labels.kind(decimals=error.role == "target" and self._allows_decimals)
        wider: Any = {f"{error.role}_kind": "number" if kind == "number" != was else "text"}
        self.recipe = replace(self.recipe, **wider)

    @property
    def notes(self) -> list[str]:
        """What was done to the data that the user should know of."""
        notes = [*self._notes, *self.tally.changes()]
        if self._like is None and self.tally.labels:
            notes += self.tally.doubts(self.recipe.target[0], self.recipe.kept_labels)
        return notes

    @property
    def _allows_decimals(self) -> bool:
        return self.options.regression is None

    def _choose_kinds(self) -> None:
        recipe = self.recipe
        if recipe.has_sets or len(recipe.target) > 1 or (recipe.target and self.options.regression):
            recipe = replace(recipe, target_kind="number")
        first = self._first_piece(recipe).labels if recipe.label_roles else {}
        for role, name in recipe.label_roles.items():
            labels, plain = first[name], first[name].without(DOUBTFUL - set(recipe.kept_labels))
            if plain.are_numbers:
                labels = plain
                recipe = replace(recipe, numbered_roles=sorted({*recipe.numbered_roles, role}))
            decimals = role == "target" and self._allows_decimals
            labels = labels if decimals else labels.as_whole_numbers()
            kind: Any = {f"{role}_kind": labels.kind(decimals=decimals)}
            recipe = replace(recipe, **kind)
        self.recipe = recipe

    def _first_piece(self, recipe: Recipe) -> Piece:
        for file in self.files:
            jobs: Any = self._reader(file).pieces(recipe, exact=False)
            with closing(jobs):
                for job in jobs:
                    return without_missing(job(), recipe)
        raise ValueError(f"{self.files[0].name} has no rows")

    def _survey(self) -> None:
        is_new, recipe = self._like is None, self.recipe
        survey = Survey(
            recipe,
            features=is_new,
            means=is_new and self.options.fill == "mean",
            labels=recipe.has_sets if is_new else self._adds_labels and recipe.has_label_sets,
        )
        if survey.is_needed:
            for found in self._map(survey.inspect, survey.wanted, "surveying", exact=False):
                survey.add(found)
            self.recipe = survey.completed()
            self._notes += survey.notes
        self._is_surveyed = True

    def _refuse_text(self, *, is_final: bool) -> None:
        """Neither filling nor dropping rows is the way to deal with a column of text."""
        if self._like is None:
            self.refuse_undecided()
        fewest = 1 if self._like is None else _FEWEST_TEXTS
        names = [name for name in self.tally.mostly_text() if self.tally.texts[name] >= fewest]
        if names and is_final:
            remedy = (
                "use --text, --one-hot or --drop"
                if self._like is None
                else "it had numbers in training"
            )
            raise ValueError(f"column {listed(names)} is mostly text, and is not filled: {remedy}")

    def _check_outcome(self) -> None:
        tally = self.tally
        if tally.mostly_text():
            self._refuse_text(is_final=True)
        hollow = [name for name in tally.absent if not tally.numbers_in(name)]
        if self._like is None and tally.n_read and (hollow or not tally.n_rows):
            self.refuse_undecided(keeps_rows=not tally.n_rows)
        if not tally.n_rows:
            reason = f" left: the first bad one was {tally.first_fault}" if tally.n_read else ""
            raise ValueError(f"{self.files[0].name} has no rows{reason}")

    def _map(
        self, convert: Callable[[Piece], T], recipe: Recipe, stage: str, exact: bool = True
    ) -> Generator[T, None, None]:
        """`convert` of each piece, in order, with a few being parsed ahead on other threads."""
        total = sum(file.size for file in self.files) or 1

        def run(job: Callable[[], Piece], before: int, size: int) -> tuple[T, float]:
            piece = without_missing(job(), recipe)
            return convert(piece), (before + piece.done * size) / total

        def jobs() -> Iterator[Callable[[], tuple[T, float]]]:
            before = 0
            for file in self.files:
                reader = self._reader(file)
                for job in reader.pieces(recipe, exact=exact and self._like is None):
                    yield partial(run, job, before, file.size)
                self._notes += [note for note in reader.notes if note not in self._notes]
                before += file.size

        for result, done in _run_ahead(jobs()):
            self._progress(stage, done)
            yield result

    def _reader(self, file: File) -> Reader:
        """The first file's reader is kept, since it has looked at that file already."""
        return self._readers.get(file.path) or reader_for(
            file, self.options, self.files, self._like
        )


def _with_options(recipe: Recipe, options: Options) -> Recipe:
    return replace(
        recipe,
        missing=[*recipe.missing, *map(cleaned, options.missing)],
        kept_labels=[*recipe.kept_labels, *map(cleaned, options.keep_label)],
        fill=options.fill if isinstance(options.fill, float) else recipe.fill,
    )


def _with_training_options(recipe: Recipe, options: Options) -> Recipe:
    if options.dtype == "float16":
        recipe = replace(recipe, dtype="float32", narrow_type="float16")
    elif options.dtype is not None:
        recipe = replace(recipe, dtype=options.dtype, narrow_type=None)
    elif recipe.text and not recipe.width:
        recipe = replace(recipe, dtype="float32", narrow_type=None)
    return replace(
        recipe,
        regression=options.regression,
        has_gaps=options.missing_targets == "ignore",
        decimal=options.decimal or recipe.decimal,
        encoding=options.encoding,
        skip_rows=options.skip_rows,
    )


def _run_ahead(jobs: Iterator[Callable[[], T]]) -> Iterator[T]:
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(_THREADS, thread_name_prefix="dtrace-import") as pool:
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > _THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
