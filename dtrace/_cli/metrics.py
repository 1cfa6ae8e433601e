"""Evaluating a model on DATA, for `evaluate` and `report`."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

from dtrace._cli import terminal
from dtrace._cli.scoring import datasets_for
from dtrace._data import Dataset
from dtrace._estimators.evaluation import Evaluation, Table
from dtrace._importer import Options


def evaluate(
    model: Any, data: Sequence[str], options: Options, top_k: Any = None, *, baseline: bool = False
) -> Evaluation:
    readings = count()

    def read() -> Iterator[Dataset]:
        is_first = next(readings) == 0
        for dataset, _, _ in datasets_for(model, data, options, with_target=True, notes=is_first):
            if dataset._target_shape is None:
                raise ValueError(f"{dataset._name} has no target to compare with")
            yield model._checked_for_scoring(dataset)

    evaluation = Evaluation.of(model, read, top_k, baseline=baseline)
    if evaluation.unknown_labels:
        terminal.say("warning", evaluation.unknown_labels)
    if evaluation.are_training_rows == "yes":
        terminal.say("note", "these are the training rows, so expect worse figures on new ones")
    return evaluation


def as_records(table: Table) -> list[dict[str, Any]]:
    lines = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, line, strict=True)) for line in lines]
