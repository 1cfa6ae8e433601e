"""NumPy's .npy and .npz files, the sparse matrices that SciPy saves among them."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._importer import limits
from dtrace._importer.files import File, find_files, require_pyarrow
from dtrace._importer.labels import Labels
from dtrace._importer.names import Header, listed
from dtrace._importer.narrowing import NARROW_TYPES
from dtrace._importer.npy import ArrayStream
from dtrace._importer.options import Options
from dtrace._importer.reader import Piece
from dtrace._importer.recipe import Recipe

_USUAL_NAMES = {"target": ("y", "Y"), "task": ("task",), "weight": ("sample_weight",)}


class _Archive:
    """The arrays of a .npz file, or a .npy file as the array X. Other .npy files go by path."""

    def __init__(self, file: File, options: Options, stack: ExitStack) -> None:
        self.file, self._options, self._stack = file, options, stack
        raw = stack.enter_context(file.open())
        self._zip = None if raw.read(2) != b"PK" else zipfile.ZipFile(raw)
        members = self._zip.namelist() if self._zip else ["X"]
        self.names = [member.removesuffix(".npy") for member in members]
        self.is_sparse = {"format", "shape", "data"} <= set(self.names)

    def open(self, name: str) -> ArrayStream:
        if name not in self.names and name.lower().endswith(".npy"):
            other = find_files([name], self._options.storage_options)[0]
            return ArrayStream(self._stack.enter_context(other.open()), other.name)
        if name not in self.names:
            raise ValueError(f"{self.file.name} has no array {name!r}. It has {listed(self.names)}")
        if self._zip is None:
            return ArrayStream(self._stack.enter_context(self.file.open()), self.file.name)
        return ArrayStream(self._zip.open(f"{name}.npy"), f"array {name!r} of {self.file.name}")

    def whole(self, name: str) -> np.ndarray:
        stream = self.open(name)
        return stream.read(len(stream))

    def features(self) -> ArrayStream:
        if self.is_sparse:
            return self.open("data")
        only = self.names[0] if len(self.names) == 1 else "X"
        return self.open("x" if "x" in self.names and "X" not in self.names else only)

    def shape(self) -> tuple[int, int]:
        if self.is_sparse:
            n_rows, width = self.whole("shape").tolist()
            return n_rows, width
        features = self.features()
        return len(features), features.width

    def matrices(self) -> Iterator[Any]:
        n_rows, width = self.shape()
        features = self.features()
        if not self.is_sparse:
            size = max(limits.BLOCK_BYTES // max(width * features.dtype.itemsize, 8), 1)
            for _ in range(0, n_rows, size):
                rows = features.read(size)
                yield rows if rows.dtype.names else rows.reshape(len(rows), width)
            return
        size = max(limits.BLOCK_BYTES * n_rows // (12 * len(features) + 8 * n_rows + 1), 1)
        if self.whole("format").astype(str)[0] != "csr":
            # Only CSR is stored in row order.
            with self.file.open() as raw:
                matrix = sparse.csr_array(sparse.load_npz(raw))
            yield from (matrix[start : start + size] for start in range(0, n_rows, size))
            return
        indices, pointers = self.open("indices"), self.open("indptr")
        ends = pointers.read(1)
        for _ in range(0, n_rows, size):
            ends = np.concatenate([ends[-1:], pointers.read(size)])
            stored = max(int(ends[-1] - ends[0]), 0)
            parts = (features.read(stored), indices.read(stored), ends - ends[0])
            try:
                matrix = sparse.csr_array(parts, shape=(len(ends) - 1, width))
                matrix.check_format(full_check=True)
            except ValueError as error:
                raise ValueError(f"{self.file.name} is not a valid CSR matrix: {error}") from None
            matrix.sum_duplicates()
            yield matrix


class ArrayReader:
    """Roles go to other arrays by name or, which makes X a table, to columns of X by number."""

    def __init__(self, file: File, options: Options) -> None:
        self.file, self.options = file, options
        self.notes: list[str] = []

    def plan(self, like: Recipe | None) -> Recipe:
        with self._open() as archive:
            features = archive.features()
            if features.is_bfloat16:
                self.notes = [f"{features.name}: its values of two bytes are read as bfloat16"]
            dtype = "float32" if np.can_cast(features.dtype, np.float32) else "float64"
            narrow = features.dtype.name if features.dtype.name in NARROW_TYPES else None
            if self._is_table(archive, like):
                from dtrace._importer.tables import plan_table

                recipe = plan_table(self._header(archive, like), self.options, like)
                return recipe if like else replace(recipe, dtype=dtype, narrow_type=narrow)
            if features.dtype.kind not in "biuf":
                raise ValueError(f"{features.name} has dtype {features.dtype}, not real numbers")
            names = None
            if "feature_names" in archive.names:
                names = archive.whole("feature_names").astype(str).tolist()
            width = archive.shape()[1]
            if names is not None and len(names) != width:
                raise ValueError(f"{self.file.name} has {len(names)} names for {width} features")
            if like is not None:
                return self._fitted(like, archive, width, names)
            options = self.options
            target = options.target[0] if options.target else self._usual(archive, "target")
            has_many = target is not None and archive.open(target).width > 1
            return Recipe(
                width,
                columns=names,
                dtype=dtype,
                narrow_type=narrow,
                target=[target] if target else [],
                target_kind="number" if has_many else "text",
                task=options.task or self._usual(archive, "task"),
                weight=options.weight or self._usual(archive, "weight"),
                id=options.id,
            )

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Callable[[], Piece]]:
        with self._open() as archive:
            n_rows = archive.shape()[0]
            streams: dict[str, ArrayStream] = {}
            if self._is_table(archive, recipe):
                from dtrace._importer.tables import find_columns

                header = self._header(archive, recipe)
                parse = partial(
                    self._parse_table, find_columns(header, recipe, self.options, exact)
                )
            else:
                self.plan(recipe)  # Refuses a file with other features than the first.
                names = [*recipe.number_columns, *recipe.label_columns]
                streams = {name: archive.open(name) for name in names}
                parse = partial(self._parse_matrix)
            for stream in streams.values():
                if len(stream) != n_rows:
                    raise ValueError(
                        f"{stream.name} has {len(stream):,} rows, and X has {n_rows:,}"
                    )
            start = 0
            for X in archive.matrices():
                sides = {name: stream.read(X.shape[0]) for name, stream in streams.items()}
                yield partial(parse, X, sides, recipe, start, (start + X.shape[0]) / n_rows)
                start += X.shape[0]

    @contextmanager
    def _open(self) -> Iterator[_Archive]:
        try:
            with ExitStack() as stack:
                yield _Archive(self.file, self.options, stack)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise ValueError(f"{self.file.name} is cut short or damaged: {error}") from error

    def _is_table(self, archive: _Archive, recipe: Recipe | None) -> bool:
        options = self.options
        roles = [*options.target, *filter(None, [options.task, options.weight, options.id])]
        in_columns = [name not in archive.names and not name.endswith(".npy") for name in roles]
        by_number = bool(options.drop or options.one_hot or len(options.target) > 1) or any(
            inside and name.lstrip("-")[:1].isdigit()
            for name, inside in zip(roles, in_columns, strict=True)
        )
        is_table = by_number or archive.features().dtype.names is not None
        if not (is_table or (recipe is not None and recipe.header is not None)):
            return False
        if archive.is_sparse:
            raise ValueError(f"{self.file.name} is sparse: its columns can only be features")
        require_pyarrow(self.file)
        return True

    def _header(self, archive: _Archive, recipe: Recipe | None) -> Header:
        from dtrace._importer.tables import numbered_header

        if names := archive.features().dtype.names:
            return Header(names, self.file.name)
        return numbered_header(archive.shape()[1], self.file.name, recipe)

    def _fitted(self, like: Recipe, archive: _Archive, width: int, names: Any) -> Recipe:
        """`like` for a matrix, whose columns are features that need no more encoding."""
        if width != like.n_features:
            raise ValueError(f"{self.file.name} has {width:,} features, not {like.n_features:,}")
        if names and like.feature_names and names != like.feature_names:
            raise ValueError(f"{self.file.name} has other feature names: {listed(names)}")

        def found(name: str | None, role: str) -> str | None:
            if name is None or name in archive.names or getattr(self.options, role):
                return name
            return self._usual(archive, role) or name

        target = found(like.target[0], "target") if like.target else None
        return replace(
            like,
            width=width,
            columns=like.feature_names,
            levels={},
            fill=None if like.levels else like.fill,
            target=[target] if target else [],
            task=found(like.task, "task"),
            weight=found(like.weight, "weight"),
        )

    def _usual(self, archive: _Archive, role: str) -> str | None:
        return next((name for name in _USUAL_NAMES[role] if name in archive.names), None)

    def _locate(self, start: int, row: int, name: str) -> tuple[str, None]:
        return f"{self.file.name}, row {start + row} (counting from 0)", None

    def _parse_matrix(
        self, X: Any, sides: dict[str, np.ndarray], recipe: Recipe, start: int, done: float
    ) -> Piece:
        for name, values in sides.items():
            if values.shape[1:] == (1,):
                sides[name] = values = values[:, 0]
            if name in recipe.number_columns and values.dtype.kind not in "biuf":
                raise ValueError(f"array {name!r} of {self.file.name} does not hold numbers")
            if values.ndim > 1 and (name in recipe.label_columns or name == recipe.weight):
                raise ValueError(f"array {name!r} of {self.file.name} must have one value a row")
        with np.errstate(over="ignore"):
            X = X.astype(recipe.dtype, copy=False)
        has_numbers = recipe.target and recipe.target_kind == "number"
        return Piece(
            X,
            partial(self._locate, start),
            done,
            y=sides[recipe.target[0]] if has_numbers else None,
            weight=sides[recipe.weight].astype(np.float64) if recipe.weight else None,
            labels={name: Labels.of(sides[name]) for name in recipe.label_columns},
        )

    def _parse_table(
        self, positions: dict[str, int], X: Any, _: Any, recipe: Recipe, start: int, done: float
    ) -> Piece:
        from dtrace._importer.notation import Notation
        from dtrace._importer.tables import table_piece

        arrow = require_pyarrow(self.file)
        fields = X.dtype.names
        columns = {
            name: arrow.array(np.ascontiguousarray(X[fields[at]] if fields else X[:, at]))
            for name, at in positions.items()
        }
        return table_piece(columns, recipe, Notation(), partial(self._locate, start), done)
