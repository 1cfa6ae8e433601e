"""How rows of a file become rows of X: kept with the store and the model, to be done again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from dtrace._importer.spellings import DOUBTFUL, MISSING

VERSION = 3

Kind = Literal["text", "integer", "number", "boolean"]


@dataclass(frozen=True)
class Vocabulary:
    """The terms of a column of text, and how many of the `n_rows` of training had each."""

    n_rows: int = 0
    words: list[str] = field(default_factory=list)
    word_rows: list[int] = field(default_factory=list)
    fragments: list[str] = field(default_factory=list)
    fragment_rows: list[int] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.words) + len(self.fragments)


@dataclass(frozen=True)
class Recipe:
    """X is `width` numeric inputs, an indicator for each level of each one-hot column, and then
    the terms of each column of `text`.

    `columns` names the numeric inputs, and is None where they go by position. `header` lists
    the columns of a source that has no names of its own, and `header_target` those of them that a
    file to predict may lack. `fill` is one number for all inputs, or one for each. Dense features
    are read as `dtype`, and stored as `narrow_type` if there is one. `vectors` has the length of
    each column whose entries are inputs or targets, and `array` names the features in an archive.

    If it `has_sets`, the one target column holds any number of the `labels`, as lists or between
    the `label_separator`. A multi-label svmlight file has `labels` too, which are numbers.
    `kept_columns`, such as donors or dates, are stored as they were typed, to hold out rows by.

    `missing` are more spellings of no value, and `kept_labels` usual ones that are labels here.
    `numbered_roles` has "target" or "task" if those labels are numbers, among which NA is none.
    In those, 1.0 is the label 1, unless they are `literal_roles`. With `has_gaps`, entries of a
    matrix of targets may be missing.

    The last five fields tell how the training files were written. They settle what another file
    leaves open.
    """

    width: int
    columns: list[str] | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    text: dict[str, Vocabulary] = field(default_factory=dict)
    vectors: dict[str, int] = field(default_factory=dict)
    array: str | None = None
    fill: float | list[float] | None = None
    dtype: str = "float64"
    narrow_type: str | None = None

    target: list[str] = field(default_factory=list)
    target_kind: Kind = "text"
    has_sets: bool = False
    label_separator: str | None = None
    regression: bool | None = None
    task: str | None = None
    task_kind: Kind = "text"
    weight: str | None = None
    offset: str | None = None
    id: str | None = None
    kept_columns: list[str] = field(default_factory=list)

    missing: list[str] = field(default_factory=list)
    kept_labels: list[str] = field(default_factory=list)
    numbered_roles: list[str] = field(default_factory=list)
    literal_roles: list[str] = field(default_factory=list)
    has_gaps: bool = False

    header: list[str] | None = None
    header_target: list[str] = field(default_factory=list)
    index_base: int | None = None
    labels: list[Any] | None = None

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None

    @property
    def n_features(self) -> int:
        terms = sum(vocabulary.size for vocabulary in self.text.values())
        return self.width + sum(map(len, self.levels.values())) + terms

    @property
    def feature_names(self) -> list[str] | None:
        if self.columns is None:
            return None
        indicators = (f"{name}={level}" for name, known in self.levels.items() for level in known)
        names = [*self.columns, *indicators]
        for column, vocabulary in self.text.items():
            prefix = "" if vocabulary.size == self.n_features else f"{column}:"
            names += [prefix + word for word in vocabulary.words]
            names += [f"{prefix}[{fragment}]" for fragment in vocabulary.fragments]
        return names

    @property
    def fragments(self) -> list[int]:
        """The positions in X of the fragments of words."""
        found: list[int] = []
        end = self.width + sum(map(len, self.levels.values()))
        for vocabulary in self.text.values():
            end += vocabulary.size
            found += range(end - len(vocabulary.fragments), end)
        return found

    @property
    def needed_columns(self) -> list[str]:
        others = [*self.number_columns, *self.label_columns, *self.set_columns, *self.text]
        return [*(self.columns or []), *others]

    @property
    def set_columns(self) -> list[str]:
        return self.target if self.has_sets else []

    @property
    def has_label_sets(self) -> bool:
        """Whether rows give their labels by name, in a column or at the start of a line."""
        return bool(self.target) and (self.has_sets or self.labels is not None)

    @property
    def number_columns(self) -> list[str]:
        """The columns besides the features that are read as numbers."""
        target = self.target if self.target_kind == "number" and not self.has_sets else []
        return [*target, *filter(None, [self.weight, self.offset])]

    @property
    def label_columns(self) -> list[str]:
        """The columns that are read as typed."""
        names = [*self.label_roles.values(), *filter(None, [self.id]), *self.levels]
        return list(dict.fromkeys([*names, *self.kept_columns]))

    @property
    def label_roles(self) -> dict[str, str]:
        """The columns of the target, if it holds labels, and of the task."""
        is_label = self.target and self.target_kind != "number" and not self.has_sets
        target = self.target[0] if is_label else None
        return {role: name for role, name in (("target", target), ("task", self.task)) if name}

    def input_name(self, column: int) -> str:
        return self.columns[column] if self.columns else str(column + (self.index_base or 0))

    def for_prediction(self) -> "Recipe":
        """The same features, tasks and offsets, from a file that need have nothing else."""
        return replace(self, target=[], target_kind="text", weight=None, id=None, kept_columns=[])

    def to_json(self) -> dict[str, Any]:
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        # The order of the one-hot columns is the order of X, and JSON objects may be sorted.
        levels = [[name, known] for name, known in self.levels.items()]
        text = [[name, vars(vocabulary)] for name, vocabulary in self.text.items()]
        return {"version": VERSION, **content, "levels": levels, "text": text}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Recipe":
        content = dict(stored)
        version = content.pop("version", None)
        if version == 1:  # Any text was a label then, so the model may have it as a class.
            content["kept_labels"] = sorted(MISSING | DOUBTFUL)
            is_numbered = content["target_kind"] == "integer"
            content["numbered_roles"] = ["target"] if is_numbered else []
        elif version == 2:  # A model may have 1.0 as a class that is text.
            roles = content["numbered_roles"]
            content["literal_roles"] = [role for role in roles if content[f"{role}_kind"] == "text"]
        elif version != VERSION:
            raise ValueError(
                f"the import recipe has format version {version}, and this dtrace reads up to "
                f"{VERSION}: upgrade dtrace-learn"
            )
        text = {name: Vocabulary(**terms) for name, terms in content.get("text", [])}
        return cls(**{**content, "levels": dict(content["levels"]), "text": text})
