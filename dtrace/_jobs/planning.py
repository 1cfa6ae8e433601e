"""What is decided from the targets and the sizes alone, before any feature is read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dtrace._data import Dataset, Rows
from dtrace._data.targets import survey as surveys
from dtrace._data.targets.folds import Folds
from dtrace._data.targets.schema import Kind, Schema
from dtrace._engine import Engine
from dtrace._jobs import route
from dtrace._losses import Family
from dtrace._models import targets
from dtrace._risks import Encoding
from dtrace.penalties import Penalty, _registry
from dtrace.penalties._common import TaskColumns

_NOT_PART_OF_THE_JOB = {
    "checkpoint",
    "client",
    "max_passes",
    "max_time",
    "random_state",
    "verbose",
    "warm_start",
}


@dataclass(frozen=True)
class Plan:
    schema: Schema
    family: Family
    survey: surveys.Survey
    unit: float
    class_weight: np.ndarray | None
    column_weights: np.ndarray
    gram: bool
    wide: bool

    @property
    def task_columns(self) -> TaskColumns:
        """Without tasks, each column of y counts as one."""
        schema = self.schema
        columns = np.arange(schema.n_columns) if schema.pairs is None else schema.pairs
        return TaskColumns(columns % (1 if schema.tasks is None else schema.width))

    def encoding(self, folds: Folds | None, projections: bool) -> Encoding:
        return Encoding(self.schema, self.family, self.unit, self.class_weight, folds, projections)


def plan(
    parameters: dict[str, Any],
    family: Family,
    dataset: Dataset,
    engine: Engine,
    penalties: Sequence[Penalty],
) -> Plan:
    own = parameters.get("task_labels") == "own"
    if family.soft and own:
        raise ValueError('task_labels="own" needs one class a row, and soft labels have all')
    # Soft classes are the columns of y, as labels are.
    kind: Kind = "labels" if family.soft else family.kind
    survey = engine.map_reduce_targets(partial(_survey, kind, family), surveys.merge, name="labels")
    schema = survey.schema(kind, dataset._target_shape or (), dataset._has_tasks, own)
    schema = replace(schema, kind=family.kind, family=family.name, soft=family.soft)
    if family.soft:
        names = dataset._target_names
        are_distinct = names is not None and len(set(names)) == schema.width
        schema = replace(
            schema, classes=np.array(names) if are_distinct else np.arange(schema.width)
        )

    class_weight = _class_weight(parameters.get("class_weight"), schema, survey)
    weights = survey.weight if class_weight is None else survey.weight * class_weight[survey.label]
    unit = weights.sum() / survey.rows.sum()
    column = schema.offsets[survey.task] + survey.label if schema.pairs is None else slice(None)
    column_weights = np.zeros(schema.n_columns)
    column_weights[column] = weights / unit

    form = route.form(parameters["solver"], family, penalties, dataset, schema.n_columns, engine)
    return Plan(schema, family, survey, unit, class_weight, column_weights, *form)


def describe(
    settings: dict[str, Any], dataset: Dataset, penalties: Sequence[Penalty], plan: Plan
) -> dict[str, str]:
    """Everything that makes one job differ from another, as text for a checkpoint to compare."""
    job = {
        name: _text(value) for name, value in settings.items() if name not in _NOT_PART_OF_THE_JOB
    }
    return job | {
        "data": dataset._identity(),
        "penalty": " or ".join(map(_registry.fingerprint, penalties)),
        "loss": str(plan.family),
        "the model's form": "factored" if plan.wide else "dense",
    }


def _survey(kind: Kind, family: Family, chunks: Iterable[Rows]) -> surveys.Survey:
    return surveys.survey(kind, targets.checked(family, chunks))


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return repr(sorted((str(key), float(each)) for key, each in value.items()))
    return repr(np.asarray(value).tolist() if np.ndim(value) or np.isscalar(value) else value)


def _class_weight(given: Any, schema: Schema, survey: surveys.Survey) -> np.ndarray | None:
    if given is None:
        return None
    if schema.classes is None or schema.soft:
        raise ValueError(
            "class_weight needs one class a row; with a label matrix, use sample_weight"
        )
    if given == "balanced":
        totals = np.bincount(survey.label, survey.weight)
        return totals.mean() / totals
    classes = schema.classes.tolist()
    # As in scikit-learn, extra keys are fine if no class is left out: a fold may lack a class.
    if (unknown := given.keys() - set(classes)) and not given.keys() >= set(classes):
        raise ValueError(f"class_weight names labels that are not in y: {sorted(unknown, key=str)}")
    weights = np.array([given.get(label, 1.0) for label in classes], float)
    if np.count_nonzero(weights) < 2:
        raise ValueError("class_weight must leave at least 2 classes with a positive weight")
    return weights
