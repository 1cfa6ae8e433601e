"""Files of arrays: NumPy's .npy and .npz, and safetensors."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dtrace._data.rows import as_vector
from dtrace._data.validation import float_type
from dtrace._importer import limits
from dtrace._importer.companions import is_companion, paired
from dtrace._importer.files import require_pyarrow
from dtrace._importer.formats.archives import Archive
from dtrace._importer.labels import Labels
from dtrace._importer.names import Header, listed
from dtrace._importer.narrowing import NARROW_TYPES
from dtrace._importer.reader import Job, Piece, Reader
from dtrace._importer.recipe import Recipe

_USUAL_NAMES = {"target": ("y", "Y"), "task": ("task",), "weight": ("sample_weight",)}


class ArrayReader(Reader):
    """Roles go to other arrays by name or, which makes X a table, to columns of X by number."""

    def plan(self, like: Recipe | None) -> Recipe:
        options = self.options
        with self._open() as (archive, stack):
            features = self._features(archive, like)
            if features.is_bfloat16 and not self.file.path.endswith(".safetensors"):
                self.notes = [f"{features.name}: its values of two bytes are read as bfloat16"]
            dtype = "float32" if np.can_cast(features.dtype, np.float32) else "float64"
            narrow = features.dtype.name if features.dtype.name in NARROW_TYPES else None
            if header := self._header(archive, features, like):
                from dtrace._importer.roles import plan_table

                recipe = plan_table(header, options, like)
                return recipe if like else replace(recipe, dtype=dtype, narrow_type=narrow)
            if features.dtype.kind not in "biuf":
                raise ValueError(f"{features.name} has dtype {features.dtype}, not real numbers")
            if options.label_separator:
                raise ValueError(f"--label-separator is for tables, and {self.file.name} is not")
            names, width = None, features.width
            if "feature_names" in archive.names:
                names = archive.whole("feature_names").astype(str).tolist()
            if names is not None and len(names) != width:
                raise ValueError(f"{self.file.name} has {len(names)} names for {width} features")
            if like is not None:
                return self._fitted(like, archive, width, names)
            target = options.target[0] if options.target else _usual(archive, "target")
            has_many = target is not None and self._side(archive, target, stack).width > 1
            return Recipe(
                width,
                columns=names,
                array=options.layer,
                dtype=dtype,
                narrow_type=narrow,
                target=[target] if target else [],
                target_kind="number" if has_many else "text",
                task=options.task or _usual(archive, "task"),
                weight=options.weight or _usual(archive, "weight"),
                offset=options.offset,
                id=options.id,
                kept_columns=list(options.keep_column),
            )

    def pieces(self, recipe: Recipe, *, exact: bool) -> Iterator[Job]:
        with self._open() as (archive, stack):
            features, streams = self._features(archive, recipe), {}
            if header := self._header(archive, features, recipe):
                from dtrace._importer.tables import Columns

                columns = Columns(header, recipe)
                if exact:
                    columns.refuse_others(self.options)
                parse = partial(self._parse_table, columns)
            else:
                self.plan(recipe)  # Refuses a file with other features than the first.
                names = [*recipe.number_columns, *recipe.label_columns]
                streams = {name: self._side(archive, name, stack) for name in names}
                parse = partial(self._parse_matrix, recipe)
            n_rows = len(features)
            for stream in streams.values():
                if len(stream) != n_rows:
                    raise ValueError(
                        f"{stream.name} has {len(stream):,} rows, and X has {n_rows:,} "
                        f"in {self.file.name}"
                    )
            row_bytes = max(each.row_bytes for each in (features, *streams.values()))
            size = max(limits.BLOCK_BYTES // max(row_bytes, 8), 1)
            for start in range(0, n_rows, size):
                X = features.read(size)
                X = X if X.dtype.names else X.reshape(X.shape[0], features.width)
                sides = {name: stream.read(size) for name, stream in streams.items()}
                yield partial(parse, X, sides, start, (start + X.shape[0]) / n_rows)

    @contextmanager
    def _open(self) -> Iterator[tuple[Archive, ExitStack]]:
        try:
            with ExitStack() as stack:
                yield Archive(self.file, stack), stack
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise ValueError(f"{self.file.name} is cut short or damaged: {error}") from error

    def _features(self, archive: Archive, recipe: Recipe | None) -> Any:
        """The array that was named, or X, or the only matrix that has no other role."""
        trained = recipe.array if recipe and recipe.array in archive.names else None
        if name := self.options.layer or trained:
            return archive.open(name)
        if archive.is_sparse or len(archive.names) == 1 or {"X", "x"} & set(archive.names):
            return archive.main(("X", "x"))
        taken = {*self.options.target, self.options.offset, "y", "Y"}
        taken.update([*recipe.target, recipe.offset] if recipe else ())
        streams = (archive.open(name) for name in archive.names if name not in taken)
        matrices = [stream for stream in streams if len(stream.shape) > 1]
        amounts = [stream for stream in matrices if stream.dtype.kind == "f"] or matrices
        if len(amounts) != 1:
            raise ValueError(
                f"{self.file.name} has no array 'X'. It has {listed(archive.names)}: name the "
                "features with --layer"
            )
        return amounts[0]

    def _side(self, archive: Archive, name: str, stack: ExitStack) -> Any:
        if name in archive.names or not is_companion(name):
            return archive.open(name)
        other = paired(self.files, name, self.options)[self.file.path]
        return Archive(other, stack).main(("y", "Y", "labels", "label"))

    def _header(self, archive: Archive, features: Any, recipe: Recipe | None) -> Header | None:
        """That of the features, if they are a table."""
        options = self.options
        roles = [*options.target, *options.side_columns]
        numbered = (name for name in roles if name.lstrip("-")[:1].isdigit())
        by_number = any(name not in archive.names and not is_companion(name) for name in numbered)
        by_number |= bool(options.drop or options.one_hot or options.text or options.target[1:])
        if not (by_number or features.dtype.names or (recipe and recipe.header is not None)):
            return None
        if archive.is_sparse:
            raise ValueError(f"{self.file.name} is sparse: its columns can only be features")
        require_pyarrow(self.file)
        from dtrace._importer.roles import numbered_header

        if names := features.dtype.names:
            return Header(names, self.file.name)
        return numbered_header(features.width, self.file.name, recipe)

    def _fitted(self, like: Recipe, archive: Archive, width: int, names: Any) -> Recipe:
        """`like` for a matrix, whose columns are features that need no more encoding."""
        if width != like.n_features:
            raise ValueError(f"{self.file.name} has {width:,} features, not {like.n_features:,}")
        if names and like.feature_names and names != like.feature_names:
            raise ValueError(f"{self.file.name} has other feature names: {listed(names)}")

        def found(name: str | None, role: str) -> str | None:
            if name is None or name in archive.names or getattr(self.options, role):
                return name
            return _usual(archive, role) or name

        target = found(like.target[0], "target") if like.target else None
        return replace(
            like,
            width=width,
            columns=like.feature_names,
            levels={},
            text={},
            fill=None if like.levels or like.text else like.fill,
            target=[target] if target else [],
            has_sets=False,
            labels=None,
            task=found(like.task, "task"),
            weight=found(like.weight, "weight"),
        )

    def _locate(self, start: int, row: int, column: object) -> tuple[str, None]:
        return f"{self.file.name}, row {start + row} (counting from 0)", None

    def _parse_matrix(
        self, recipe: Recipe, X: Any, sides: dict[str, Any], start: int, done: float
    ) -> Piece:
        for name, values in sides.items():
            if values.shape[1:] == (1,):
                sides[name] = values = as_vector(values)
            if name in recipe.number_columns and values.dtype.kind not in "biuf":
                raise ValueError(f"array {name!r} of {self.file.name} does not hold numbers")
            if values.ndim > 1 and (name in recipe.label_columns or name == recipe.weight):
                raise ValueError(f"array {name!r} of {self.file.name} must have one value a row")
        with np.errstate(over="ignore"):
            X = X.astype(recipe.dtype, copy=False)
        y = sides[recipe.target[0]] if recipe.target and recipe.target_kind == "number" else None
        offset: Any = sides[recipe.offset] if recipe.offset else None
        offset = offset.toarray() if sparse.issparse(offset) else offset
        return Piece(
            X,
            partial(self._locate, start),
            done,
            y=y,
            weight=sides[recipe.weight].astype(np.float64) if recipe.weight else None,
            offset=None if offset is None else offset.astype(float_type(offset.dtype)),
            labels={name: Labels.of(sides[name]) for name in recipe.label_columns},
        )

    def _parse_table(self, columns: Any, X: Any, _: Any, start: int, done: float) -> Piece:
        arrow, fields = require_pyarrow(self.file), X.dtype.names
        cells = {
            at: arrow.array(np.ascontiguousarray(X[fields[at]] if fields else X[:, at]))
            for at in columns.used
        }
        return columns.piece(cells, partial(self._locate, start), done)


def _usual(archive: Archive, role: str) -> str | None:
    return next((name for name in _USUAL_NAMES[role] if name in archive.names), None)
