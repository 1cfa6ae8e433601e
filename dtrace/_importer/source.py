"""Files as one stream of encoded rows."""

import os
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from dtrace._importer import limits
from dtrace._importer.batches import Batch, Encoder, KindError
from dtrace._importer.files import File, find_files, require_pyarrow
from dtrace._importer.names import folded, listed
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece, Reader
from dtrace._importer.recipe import Kind, Recipe

T = TypeVar("T")
# Called with the name of a stage and the share of it that is done.
Progress = Callable[[str, float], None]

# More would outrun the one thread that reads and the one that writes.
_THREADS = min(os.cpu_count() or 1, 4)


class Source:
    """Files, and the recipe that encodes them: `like` if it is given, else one made for them."""

    def __init__(
        self,
        patterns: Sequence[str],
        options: Options,
        *,
        like: Recipe | None = None,
        progress: Progress = lambda stage, done: None,
    ) -> None:
        self.files = find_files(patterns, options.storage_options)
        self.options, self._progress, self._like = options, progress, like
        self.n_read = self.n_rows = 0
        self.filled: Counter[str] = Counter()
        self._first_fault: str | None = None
        self._first_filled: str | None = None
        self._unknown_features = 0

        if options.layer or options.fill_missing_chunks or options.align_features:
            raise ValueError(
                f"{self.files[0].name} is not a store or an .h5ad file, which --layer, "
                "--fill-missing-chunks and --align-features are for"
            )
        roles = [*options.target, options.task, options.weight, options.id]
        if len(self.files) > 1 and any(name and name.endswith(".npy") for name in roles):
            raise ValueError("a separate .npy file goes with one file of features, not several")
        first = self._reader(self.files[0])
        self.recipe = first.plan(like)
        self._notes = first.notes
        if like is None:
            dtype = options.dtype or self.recipe.dtype
            self.recipe = replace(self.recipe, dtype=dtype, regression=options.regression)
            self._choose_kinds()
        elif self.recipe.n_features != like.n_features:
            raise ValueError(
                f"{self.files[0].name} has {self.recipe.n_features:,} features, and the model has "
                f"{like.n_features:,}: name the other columns with --drop"
            )
        if isinstance(options.fill, float):
            self.recipe = replace(self.recipe, fill=options.fill)
        self._needs_survey = like is None and bool(self.recipe.levels or options.fill == "mean")

    def batches(self) -> Iterator[Batch]:
        """Encoded rows in the files' order. `recipe` is final once the first has been given."""
        if self._needs_survey:
            self._survey()
        self.n_read = self.n_rows = self._unknown_features = 0
        self.filled, self._first_fault = Counter(), None
        encoder = Encoder(self.recipe, self.options)

        def encode(piece: Piece) -> tuple[Batch, int]:
            return encoder.encode(piece), piece.unknown_features

        for batch, unknown_features in self._map(encode, self.recipe, "reading"):
            rows = batch.rows + self.n_read
            self.n_read += batch.n_read
            self.n_rows += len(rows)
            self.filled += batch.filled
            self._unknown_features += unknown_features
            if batch.first_fault and not self._first_fault:
                self._first_fault = batch.first_fault()
            if batch.first_filled and not self._first_filled:
                self._first_filled = batch.first_filled()
            if len(rows):
                yield replace(batch, rows=rows)
        self._check_outcome()

    def first_target(self) -> np.ndarray | None:
        """The target in the first rows, where it is numeric."""
        return self._first_piece(self.recipe).y if self.recipe.target_kind == "number" else None

    def check_columns(self) -> None:
        """Raise ValueError if the first rows cannot be read by the recipe."""
        self._first_piece(self.recipe)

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
        notes = list(self._notes)
        if self._first_fault:
            dropped = f"{self.n_read - self.n_rows:,} of {self.n_read:,} rows"
            notes.append(f"dropped {dropped}; the first was {self._first_fault}")
        if self.filled:
            first = f"; the first was {self._first_filled}" if self._first_filled else ""
            notes.append(f"filled {self.filled.total():,} cells in {listed(self.filled)}{first}")
        if self._unknown_features:
            notes.append(
                f"left out {self._unknown_features:,} values of features new since training"
            )
        return notes

    @property
    def _allows_decimals(self) -> bool:
        return self.options.regression is None

    def _choose_kinds(self) -> None:
        recipe = self.recipe
        if len(recipe.target) > 1 or (recipe.target and self.options.regression):
            recipe = replace(recipe, target_kind="number")
        kinds: dict[str, Kind] = {}
        target = recipe.target[0] if recipe.target and recipe.target_kind != "number" else None
        if target or recipe.task:
            labels = self._first_piece(recipe).labels
            if target:
                kinds["target_kind"] = labels[target].kind(decimals=self._allows_decimals)
            if recipe.task:
                kinds["task_kind"] = labels[recipe.task].kind(decimals=False)
        self.recipe = replace(recipe, **kinds)  # type: ignore[arg-type]

    def _first_piece(self, recipe: Recipe) -> Piece:
        for file in self.files:
            jobs: Any = self._reader(file).pieces(recipe, exact=False)
            with closing(jobs):
                for job in jobs:
                    return job()
        raise ValueError(f"{self.files[0].name} has no rows")

    def _survey(self) -> None:
        """Read everything once for the levels of the one-hot columns and the means to fill with."""
        recipe, wants_means = self.recipe, self.options.fill == "mean"
        wanted = replace(recipe, target=[], task=None, weight=None, id=None, target_kind="text")
        if not wants_means:
            wanted = replace(wanted, width=0, columns=[])
        levels: dict[str, set[str]] = {name: set() for name in recipe.levels}
        sums, counts = np.zeros(wanted.width), np.zeros(wanted.width)
        for piece in self._map(lambda piece: piece, wanted, "surveying", exact=False):
            for name, seen in levels.items():
                seen.update(piece.labels[name].texts())
                if len(seen) > limits.MAX_LEVELS:
                    raise ValueError(
                        f"column {name!r} has more than the limit of {limits.MAX_LEVELS:,} "
                        "different values to one-hot encode. If it identifies rows, use --id"
                    )
            if wants_means:
                more_sums, more_counts = _finite_sums(piece.X)
                sums, counts = sums + more_sums, counts + more_counts
        for name, seen in levels.items():
            self._note_lookalikes(name, seen)
        # A column without any number has no mean, and is refused when all of it has been filled.
        fill = (sums / np.maximum(counts, 1)).tolist() if wants_means else recipe.fill
        ordered = {name: sorted(seen) for name, seen in levels.items()}
        self.recipe, self._needs_survey = replace(recipe, levels=ordered, fill=fill), False

    def _note_lookalikes(self, name: str, levels: set[str]) -> None:
        spellings = defaultdict(list)
        for level in sorted(levels):
            spellings[folded(level).rstrip(".")].append(level)
        if alike := next((group for group in spellings.values() if len(group) > 1), None):
            self._notes.append(f"column {name!r} has {listed(alike)}, which count as different")

    def _check_outcome(self) -> None:
        if not self.n_rows:
            reason = (
                f" left: the first bad one was {self._first_fault}" if self._first_fault else ""
            )
            raise ValueError(f"{self.files[0].name} has no rows{reason}")
        hollow = [name for name, count in self.filled.items() if count >= self.n_read]
        if hollow and self._like is None:
            raise ValueError(
                f"there is no number in column {listed(hollow)}: use --one-hot or --drop"
            )

    def _map(
        self, convert: Callable[[Piece], T], recipe: Recipe, stage: str, exact: bool = True
    ) -> Iterator[T]:
        """`convert` of each piece, in order, with a few being parsed ahead on other threads."""
        total = sum(file.size for file in self.files) or 1

        def run(job: Callable[[], Piece], before: int, size: int) -> tuple[T, float]:
            piece = job()
            return convert(piece), (before + piece.done * size) / total

        def jobs() -> Iterator[Callable[[], tuple[T, float]]]:
            before = 0
            for file in self.files:
                for job in self._reader(file).pieces(recipe, exact=exact and self._like is None):
                    yield partial(run, job, before, file.size)
                before += file.size

        for result, done in _run_ahead(jobs()):
            self._progress(stage, done)
            yield result

    def _reader(self, file: File) -> Reader:
        # Imported here because each format needs libraries that the others do without.
        match self.options.format or file.detect_format():
            case "numpy":
                from dtrace._importer.arrays import ArrayReader

                return ArrayReader(file, self.options)
            case "svmlight":
                from dtrace._importer.svmlight import SvmlightReader

                return SvmlightReader(file, self.options, self.files)
            case "parquet":
                require_pyarrow(file)
                from dtrace._importer.parquet import ParquetReader

                return ParquetReader(file, self.options)
            case _:
                require_pyarrow(file)
                from dtrace._importer.delimited import DelimitedReader

                return DelimitedReader(file, self.options)


def _run_ahead(jobs: Iterator[Callable[[], T]]) -> Iterator[T]:
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(_THREADS, thread_name_prefix="dtrace-import") as pool:
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > _THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _finite_sums(X: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the number of the finite values in each column."""
    if not sparse.issparse(X):
        finite = np.isfinite(X)
        return X.sum(axis=0, where=finite, dtype=np.float64), finite.sum(axis=0)
    finite, width = np.isfinite(X.data), X.shape[1]
    sums = np.bincount(X.indices[finite], X.data[finite], width)
    return sums, X.shape[0] - np.bincount(X.indices[~finite], minlength=width)
