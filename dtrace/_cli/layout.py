"""Which columns the predictions have, and what they are called."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from dtrace._cli.scoring import Scored, is_multilabel, recipe_of
from dtrace._cli.tables import Column


class Layout:
    def __init__(self, model: Any, method: str, top_k: int | None, probabilities: bool) -> None:
        self._method, self._top_k, self._probabilities = method, top_k, probabilities
        self._has_one_label = is_classifier(model) and not is_multilabel(model)
        self._names = model.classes_ if self._has_one_label else np.array(recipe_of(model).target)

    def columns(self, scored: Scored) -> list[Column]:
        ids = [] if scored.ids is None else [Column("id", scored.ids, [scored.id_name])]
        output = scored.output
        if self._method == "transform":
            if not output.shape[1]:
                raise ValueError("the model has rank 0, so there is no subspace to transform to")
            headers = [f"component_{n + 1}" for n in range(output.shape[1])]
            return [*ids, Column("components", output, headers)]
        if self._method != "predict_proba":
            return [
                *ids,
                self._named("prediction" if self._method == "predict" else "score", output),
            ]

        columns = ids
        if self._top_k:
            columns += self._likeliest(output, min(self._top_k, output.shape[1]))
        elif self._has_one_label:
            columns.append(Column("prediction", self._names[output.argmax(axis=1)]))
        if self._probabilities:
            columns.append(self._named("probability", output))
        return columns

    def _named(self, name: str, values: np.ndarray) -> Column:
        if values.ndim == 1:
            return Column(name, values)
        return Column(name, values, [f"{name}:{label}" for label in self._labels(values)])

    def _labels(self, values: np.ndarray) -> np.ndarray:
        """Outputs that came from one array rather than named columns go by number."""
        return self._names if len(self._names) == values.shape[1] else np.arange(values.shape[1])

    def _likeliest(self, probabilities: np.ndarray, count: int) -> list[Column]:
        best = np.sort(np.argpartition(-probabilities, count - 1, axis=1)[:, :count], axis=1)
        order = np.argsort(-np.take_along_axis(probabilities, best, axis=1), axis=1, kind="stable")
        best = np.take_along_axis(best, order, axis=1)
        ranks = range(1, count + 1)
        values = np.take_along_axis(probabilities, best, axis=1)
        return [
            Column("top_labels", self._labels(probabilities)[best], [f"label_{n}" for n in ranks]),
            Column("top_probabilities", values, [f"probability_{n}" for n in ranks]),
        ]
