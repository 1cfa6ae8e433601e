"""How rows of a file become rows of X: kept with the store and the model, to be done again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from dtrace._importer.spellings import DOUBTFUL, MISSING

VERSION = 2

Kind = Literal["text", "integer", "number", "boolean"]


@dataclass(frozen=True)
class Recipe:
    """X is `width` numeric inputs, followed by an indicator for each level of each one-hot column.

    `columns` names the numeric inputs, and is None where they go by position. `header` lists
    the columns of a source that has no names of its own, and `header_target` those of them that a
    file to predict may lack. `fill` is one number for all inputs, or one for each. `labels` are the
    label numbers of a multi-label svmlight file. Dense features are read as `dtype`, and stored as
    `narrow_type` if there is one.

    `missing` are more spellings of no value, and `kept_labels` usual ones that are labels here.
    `numbered_roles` has "target" or "task" if those labels are numbers, among which NA is none.
    With `has_gaps`, entries of a matrix of targets may be missing.

    The last four fields tell how the training files were written. They settle what another file
    leaves open.
    """

    width: int
    columns: list[str] | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    fill: float | list[float] | None = None
    dtype: str = "float64"
    narrow_type: str | None = None

    target: list[str] = field(default_factory=list)
    target_kind: Kind = "text"
    regression: bool | None = None
    task: str | None = None
    task_kind: Kind = "text"
    weight: str | None = None
    id: str | None = None

    missing: list[str] = field(default_factory=list)
    kept_labels: list[str] = field(default_factory=list)
    numbered_roles: list[str] = field(default_factory=list)
    has_gaps: bool = False

    header: list[str] | None = None
    header_target: list[str] = field(default_factory=list)
    index_base: int | None = None
    labels: list[int] | None = None

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None

    @property
    def n_features(self) -> int:
        return self.width + sum(map(len, self.levels.values()))

    @property
    def feature_names(self) -> list[str] | None:
        if self.columns is None:
            return None
        indicators = (f"{name}={level}" for name, known in self.levels.items() for level in known)
        return [*self.columns, *indicators]

    @property
    def number_columns(self) -> list[str]:
        """The columns besides the features that are read as numbers."""
        target = self.target if self.target_kind == "number" else []
        return [*target, *filter(None, [self.weight])]

    @property
    def label_columns(self) -> list[str]:
        """The columns that are read as typed."""
        target = [] if self.target_kind == "number" else self.target
        return list(dict.fromkeys([*target, *filter(None, [self.task, self.id]), *self.levels]))

    @property
    def label_roles(self) -> dict[str, str]:
        """The columns of the target, if it holds labels, and of the task."""
        target = self.target[0] if self.target and self.target_kind != "number" else None
        return {role: name for role, name in (("target", target), ("task", self.task)) if name}

    def input_name(self, column: int) -> str:
        return self.columns[column] if self.columns else str(column + (self.index_base or 0))

    def for_prediction(self) -> "Recipe":
        """The same features and tasks, from a file that need have nothing else."""
        return replace(self, target=[], target_kind="text", weight=None, id=None)

    def to_json(self) -> dict[str, Any]:
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        # The order of the one-hot columns is the order of X, and JSON objects may be sorted.
        levels = [[name, known] for name, known in self.levels.items()]
        return {"version": VERSION, **content, "levels": levels}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Recipe":
        content = dict(stored)
        version = content.pop("version", None)
        if version == 1:  # Any text was a label then, so the model may have it as a class.
            content["kept_labels"] = sorted(MISSING | DOUBTFUL)
        elif version != VERSION:
            raise ValueError(
                f"the import recipe has format version {version}, and this dtrace reads up to "
                f"{VERSION}: upgrade dtrace-learn"
            )
        return cls(**{**content, "levels": dict(content["levels"])})
