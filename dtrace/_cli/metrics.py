"""The usual metrics, from running sums, so that no more than a chunk of rows is ever held."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_TOP = 5
# Each label's scores are counted in 2 ** 16 bins, which takes 1 MB.
_MAX_AUC_LABELS = 256


class ClassMetrics:
    """A row whose label the model does not know counts as wrong, and leaves log loss undefined."""

    def __init__(self, classes: Sequence[Any]) -> None:
        self._positions = {_key(label): at for at, label in enumerate(np.asarray(classes).tolist())}
        self._n_classes = len(classes)
        self._hits, self._actual, self._predicted = np.zeros((3, self._n_classes))
        self._top_hits = self._loss = 0.0
        self._ranking = _Ranking(1) if self._n_classes == 2 else None
        self.unknown: dict[str, float] = {}

    def add(self, y: np.ndarray, probabilities: np.ndarray, weight: np.ndarray) -> None:
        labels, codes = np.unique(y, return_inverse=True)
        keys = [_key(label) for label in labels.tolist()]
        for key, total in zip(keys, np.bincount(codes, weight), strict=True):
            if key not in self._positions and total > 0:
                self.unknown[key] = self.unknown.get(key, 0.0) + total
        actual = np.array([self._positions.get(key, -1) for key in keys])[codes]
        predicted = probabilities.argmax(axis=1)
        self._predicted += np.bincount(predicted, weight, self._n_classes)

        known = actual >= 0
        actual, predicted, weight = actual[known], predicted[known], weight[known]
        probabilities = probabilities[known]
        self._actual += np.bincount(actual, weight, self._n_classes)
        self._hits += np.bincount(actual, weight * (actual == predicted), self._n_classes)
        own = probabilities[np.arange(len(actual)), actual]
        self._loss -= weight @ _log(own)
        # Ties count against the label, so that equal probabilities earn nothing.
        self._top_hits += weight @ ((probabilities >= own[:, None]).sum(axis=1) <= _TOP)
        if self._ranking:
            odds = _log(probabilities[:, 1:]) - _log(probabilities[:, :1])
            self._ranking.add(actual[:, None] == 1, odds, weight)

    def result(self) -> dict[str, float | None]:
        unknown = np.array(list(self.unknown.values()))
        actual = np.concatenate([self._actual, unknown])
        hits, predicted = (
            np.pad(sums, (0, len(unknown))) for sums in (self._hits, self._predicted)
        )
        total, occurs = actual.sum(), actual + predicted > 0
        result = {
            "accuracy": hits.sum() / total,
            "balanced_accuracy": np.mean(hits[actual > 0] / actual[actual > 0]),
            "macro_f1": np.mean(2 * hits[occurs] / (actual + predicted)[occurs]),
            "log_loss": None if self.unknown else self._loss / total,
        }
        if self._n_classes > _TOP:
            result[f"top_{_TOP}_accuracy"] = self._top_hits / total
        if self._ranking:
            result["roc_auc"] = self._ranking.mean_area()
        return result


class LabelMetrics:
    def __init__(self, n_labels: int) -> None:
        self._hits, self._actual, self._predicted = np.zeros((3, n_labels))
        self._total = self._exact = self._first_hits = self._loss = 0.0
        self._ranking = _Ranking(n_labels) if n_labels <= _MAX_AUC_LABELS else None

    def add(self, y: np.ndarray, probabilities: np.ndarray, weight: np.ndarray) -> None:
        if y.shape != probabilities.shape or not np.isin(y, (0, 1)).all():
            raise ValueError(f"the target must be {probabilities.shape[1]} columns of 0 and 1")
        actual, predicted = y == 1, probabilities > 0.5
        self._total += weight.sum()
        self._hits += weight @ (actual & predicted)
        self._actual += weight @ actual
        self._predicted += weight @ predicted
        self._exact += weight @ (actual == predicted).all(axis=1)
        self._first_hits += weight @ actual[np.arange(len(y)), probabilities.argmax(axis=1)]
        present, absent = _log(probabilities), _log(1 - probabilities)
        self._loss -= weight @ np.where(actual, present, absent).mean(axis=1)
        if self._ranking:
            self._ranking.add(actual, present - absent, weight)

    def result(self) -> dict[str, float | None]:
        either = self._actual + self._predicted
        return {
            "subset_accuracy": self._exact / self._total,
            "hamming_loss": np.mean(either - 2 * self._hits) / self._total,
            "micro_f1": 2 * self._hits.sum() / (either.sum() or 1),
            "macro_f1": np.mean(2 * self._hits / np.where(either > 0, either, 1)),
            "precision_at_1": self._first_hits / self._total,
            "log_loss": self._loss / self._total,
            "roc_auc": self._ranking.mean_area() if self._ranking else None,
        }


class RegressionMetrics:
    def __init__(self) -> None:
        self._total = 0.0
        self._mean = self._spread = self._squared = self._absolute = np.zeros(1)

    def add(self, y: np.ndarray, predicted: np.ndarray, weight: np.ndarray) -> None:
        if y.dtype.kind not in "biuf" or y.size != predicted.size:
            raise ValueError(f"the target must be {predicted.size // len(y)} column(s) of numbers")
        y = y.reshape(len(y), -1).astype(np.float64)
        errors = y - predicted.reshape(y.shape)
        self._squared = self._squared + weight @ errors**2
        self._absolute = self._absolute + weight @ np.abs(errors)
        if added := weight.sum():
            # Sums of squares about each chunk's own mean lose nothing to a large offset.
            mean = y[0] + weight @ (y - y[0]) / added
            shift, share = mean - self._mean, added / (self._total + added)
            self._spread = self._spread + weight @ (y - mean) ** 2 + shift**2 * self._total * share
            self._mean = self._mean + shift * share
            self._total += added

    def result(self) -> dict[str, float | None]:
        # As in scikit-learn, a constant output scores 1 if it is predicted exactly, and else 0.
        unexplained = np.divide(
            self._squared, self._spread, out=1.0 * (self._squared > 0), where=self._spread > 0
        )
        return {
            "r2": float(1 - unexplained.mean()),
            "rmse": float(np.sqrt(self._squared.mean() / self._total)),
            "mae": float(self._absolute.mean() / self._total),
        }


class _Ranking:
    """The area under the ROC curve, from counts of the log-odds rounded to float16."""

    def __init__(self, n_labels: int) -> None:
        self._counts = np.zeros((n_labels, 2, 2**16))

    def add(self, actual: np.ndarray, odds: np.ndarray, weight: np.ndarray) -> None:
        bits = odds.astype(np.float16).view(np.uint16).astype(np.intp)
        # A float's bits rise with its size, so those of the negative ones are turned around.
        bins = np.where(bits < 2**15, bits + 2**15, 2**16 - 1 - bits)
        labels = np.arange(len(self._counts))
        np.add.at(self._counts, (labels, actual.astype(np.intp), bins), weight[:, None])

    def mean_area(self) -> float | None:
        areas = [
            positive @ (negative.cumsum() - negative / 2) / (positive.sum() * negative.sum())
            for negative, positive in self._counts
            if negative.any() and positive.any()
        ]
        return float(np.mean(areas)) if areas else None


def _key(label: Any) -> str:
    """Makes 3, 3.0 and '3' one label, since two imports may have stored them differently."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _log(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, np.finfo(probabilities.dtype).eps), dtype=np.float64)
