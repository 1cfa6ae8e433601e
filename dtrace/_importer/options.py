"""What the user says about their files."""

import codecs
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Options:
    """The columns' roles, what to do with bad cells, and what cannot be detected in a file.

    `regression` is None where the target's values decide whether it holds labels or numbers.
    """

    target: tuple[str, ...] = ()
    task: str | None = None
    weight: str | None = None
    offset: str | None = None
    id: str | None = None
    keep_column: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    one_hot: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    label_separator: str | None = None
    regression: bool | None = None

    drop_bad_rows: bool = False
    fill: float | Literal["mean"] | None = None
    missing: tuple[str, ...] = ()
    keep_label: tuple[str, ...] = ()
    ignore_unknown: bool = False
    missing_targets: str | None = None
    dtype: str | None = None

    layer: str | None = None
    fill_missing_chunks: bool = False
    normalize: float | None = None
    log1p: bool = False
    no_normalize: bool = False
    align_features: bool = False
    max_absent: float | None = None

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    no_header: bool = False
    index_base: int | None = None
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def side_columns(self) -> list[str]:
        """The columns that were named for something besides the features and the target."""
        return [*filter(None, [self.task, self.weight, self.offset, self.id]), *self.keep_column]

    def __post_init__(self) -> None:
        if self.delimiter is not None and (
            len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'
        ):
            raise ValueError(f"--delimiter must be one ASCII character, not {self.delimiter!r}")
        if self.label_separator == "":
            raise ValueError("--label-separator needs the character between labels, such as '|'")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.dtype not in (None, "float16", "float32", "float64"):
            raise ValueError(f"--dtype must be float16, float32 or float64, not {self.dtype!r}")
        if isinstance(self.fill, float) and not math.isfinite(self.fill):
            raise ValueError(f"--fill must be 'mean' or a finite number, not {self.fill}")
        if self.max_absent is not None and not self.align_features:
            raise ValueError("--max-absent goes with --align-features")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(f"--encoding {self.encoding!r} is not a known encoding") from None
