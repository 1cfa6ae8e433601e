"""The flags that several commands share, on data and on clusters."""

import json
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dtrace._cli import terminal

if TYPE_CHECKING:
    from dtrace._importer import Options

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA",
        help="Zarr stores or .h5ad files; or CSV, Parquet, Arrow, JSON Lines, fastText, ARFF, "
        "svmlight, NumPy or safetensors files, folders or globs.",
    ),
]
ModelPath = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model saved by fit, refit or path.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]

_column = partial(typer.Option, rich_help_panel="Columns", metavar="NAME")
_cells = partial(typer.Option, rich_help_panel="Bad cells")
_file = partial(typer.Option, rich_help_panel="Files (detected unless given)")
_counts = partial(typer.Option, rich_help_panel="Stores and single-cell files")
_cluster = partial(typer.Option, rich_help_panel="Cluster")
_cluster_file = partial(_cluster, metavar="FILE")


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    arrow = "arrow"
    jsonl = "jsonl"
    fasttext = "fasttext"
    arff = "arff"
    svmlight = "svmlight"
    numpy = "numpy"
    safetensors = "safetensors"


class MissingTargets(StrEnum):
    refuse = "raise"
    ignore = "ignore"


@dataclass(frozen=True)
class Columns:
    target: Annotated[
        list[str] | None,
        _column(help="What to predict. For several: repeat it, or give a,b or 'tag_*'."),
    ] = None
    task: Annotated[str | None, _column(help="The task of each row, for multi-task models.")] = None
    weight: Annotated[str | None, _column(help="The weight of each row.")] = None
    offset: Annotated[
        str | None, _column(help="What to add to each row's scores, such as a log exposure.")
    ] = None
    keep_column: Annotated[
        list[str] | None, _column(help="Columns to store as they are, for --hold-out-by.")
    ] = None
    id: Annotated[str | None, _column(help="A column to copy to the predictions.")] = None
    drop: Annotated[list[str] | None, _column(help="Columns to leave out.")] = None
    drop_bad_rows: Annotated[
        bool, _cells("--drop-bad-rows", help="Leave out rows with a bad cell that is not filled.")
    ] = False
    missing: Annotated[
        list[str] | None, _cells(metavar="TEXT", help="Read this as no value too, such as -999.")
    ] = None
    keep_label: Annotated[
        list[str] | None, _cells(metavar="TEXT", help="Read this as a real label, such as N/A.")
    ] = None
    layer: Annotated[
        str | None,
        _counts(metavar="NAME", help="The features: a layer, embedding or array, or 'raw'."),
    ] = None
    fill_missing_chunks: Annotated[
        bool,
        _counts("--fill-missing-chunks", help="Read a chunk that zarr left out as its fill value."),
    ] = False

    @property
    def paths(self) -> list[str]:
        """The columns that are given as files of their own."""
        from dtrace._importer.companions import is_companion

        names = [*(self.target or []), self.task, self.weight, self.offset, self.id]
        names += self.keep_column or []
        return [name for name in names if name and is_companion(name)]


@dataclass(frozen=True)
class Preparation:
    """What only training decides, and the model then remembers."""

    regression: Annotated[
        bool | None,
        typer.Option(
            "--regression/--classification",
            help="Whether the target holds numbers or labels.",
            rich_help_panel="Columns",
            show_default=False,
        ),
    ] = None
    one_hot: Annotated[list[str] | None, _column(help="Columns to turn into indicators.")] = None
    text: Annotated[
        list[str] | None, _column(help="Columns of free text, to turn into weighted words.")
    ] = None
    label_separator: Annotated[
        str | None, _column(metavar="CHAR", help="What stands between the labels of a row.")
    ] = None
    fill: Annotated[
        str | None,
        _cells(metavar="mean|NUMBER", help="Fill feature cells that hold no value."),
    ] = None
    missing_targets: Annotated[
        MissingTargets | None,
        _cells(metavar="raise|ignore", help="With ignore, an empty target was not measured."),
    ] = None
    normalize: Annotated[
        float | None, _counts(metavar="SUM", help="Scale each row's counts to this sum.")
    ] = None
    log1p: Annotated[bool, _counts("--log1p", help="Then take log(1 + x).")] = False
    dtype: Annotated[
        str | None,
        _file(metavar="TYPE", help="Store features as float64, float32 or float16."),
    ] = None


IgnoreUnknown = Annotated[
    bool,
    _cells("--ignore-unknown", help="Give all-zero indicators to values not seen in training."),
]


@dataclass(frozen=True)
class Query:
    """How new data may differ from the data that a model was trained on."""

    ignore_unknown: IgnoreUnknown = False
    align_features: Annotated[
        bool, _counts("--align-features", help="Match features by name; absent ones are zero.")
    ] = False
    max_absent: Annotated[
        float | None,
        _counts(metavar="SHARE", help="The share that may be absent. 0.25 by default."),
    ] = None
    no_normalize: Annotated[
        bool, _counts("--no-normalize", help="The counts are already normalised as in training.")
    ] = False


@dataclass(frozen=True)
class Storage:
    storage_option: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="An fsspec option for URLs. May be repeated."),
    ] = None

    @cached_property
    def options(self) -> dict[str, Any]:
        options = {}
        for pair in self.storage_option or []:
            key, equals, text = pair.partition("=")
            if not equals or not key:
                raise ValueError("--storage-option takes KEY=VALUE")
            try:
                value = json.loads(text)
            except ValueError:
                value = text
            # A password may be all digits.
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            options[key] = text if is_number and terminal.is_secret(key) else value
            terminal.hide(key, options[key])
        return options

    def options_for(self, path: str) -> dict[str, Any]:
        return self.options if "://" in path else {}


@dataclass(frozen=True)
class Files(Storage):
    format: Annotated[Format | None, _file(metavar="NAME", help=f"One of {', '.join(Format)}.")] = (
        None
    )
    delimiter: Annotated[str | None, _file(metavar="CHAR", help="One character, or 'tab'.")] = None
    decimal: Annotated[str | None, _file(metavar="CHAR", help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, _file(metavar="NAME", help="Such as cp1252.")] = None
    skip_rows: Annotated[int | None, _file(min=0, metavar="N", help="Lines above the header.")] = (
        None
    )
    no_header: Annotated[
        bool, _file("--no-header", help="There is no header: columns are 0, 1, ... and -1.")
    ] = False
    index_base: Annotated[
        int | None, _file(min=0, max=1, metavar="N", help="The number of svmlight's first feature.")
    ] = None


@dataclass(frozen=True)
class Cluster:
    scheduler: Annotated[
        str | None, _cluster(metavar="ADDRESS", help="A running Dask scheduler.")
    ] = None
    scheduler_file: Annotated[
        Path | None, _cluster_file(help="The file that a scheduler wrote.")
    ] = None
    workers: Annotated[
        int | None,
        _cluster(min=1, metavar="N", help="Start this many worker processes on this machine."),
    ] = None
    tls_ca_file: Annotated[Path | None, _cluster_file(help="The CA's certificate.")] = None
    tls_cert: Annotated[Path | None, _cluster_file(help="This client's certificate.")] = None
    tls_key: Annotated[Path | None, _cluster_file(help="This client's private key.")] = None

    def connect(self) -> AbstractContextManager[Any]:
        """A Dask client, or None for local threads."""
        from dtrace._engine import connect, local_cluster

        remote = (
            self.scheduler,
            self.scheduler_file,
            self.tls_ca_file,
            self.tls_cert,
            self.tls_key,
        )
        if self.workers is None:
            return connect(*remote)
        if any(remote):
            raise ValueError("--workers starts its own cluster, so takes no scheduler or TLS flags")
        return local_cluster(self.workers)


def import_options(
    columns: Columns,
    files: Files,
    preparation: Preparation | None = None,
    ignore_unknown: bool = False,
    query: Query | None = None,
) -> "Options":
    from dtrace._importer import Options

    values = {**asdict(columns), **asdict(files), **asdict(preparation or Preparation())}
    values |= asdict(query or Query(ignore_unknown))
    del values["storage_option"]
    for name in ("target", "drop", "one_hot", "text", "missing", "keep_label", "keep_column"):
        values[name] = tuple(values[name] or ())
    for name in ("delimiter", "label_separator"):
        values[name] = {"tab": "\t", "\\t": "\t", "space": " "}.get(values[name], values[name])
    if values["fill"] not in (None, "mean"):
        try:
            values["fill"] = float(values["fill"])
        except ValueError:
            raise ValueError(f"--fill must be 'mean' or a number, not {values['fill']!r}") from None
    return Options(**values, storage_options=files.options)
