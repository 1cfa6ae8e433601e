"""The rows of a data set that have a target, for an atlas in which some cells have none."""

from collections.abc import Set

import numpy as np

from dtrace._data.dataset import Dataset
from dtrace._data.derived import SelectedColumn
from dtrace._data.inputs import build_dataset
from dtrace._data.validation import missing_entries

# Each becomes a Python object for a moment, and an atlas has tens of millions.
_LABELS_AT_ONCE = 1 << 16


def lacks_target(dataset: Dataset, spellings: Set[str]) -> tuple[np.ndarray, set[str]]:
    """Return whether each entry of y is missing or one of the `spellings`, and the other texts."""
    y, masks, texts = dataset._columns["y"], [], set[str]()
    for start in range(0, dataset.n_rows, _LABELS_AT_ONCE):
        block = y.piece(start, min(start + _LABELS_AT_ONCE, dataset.n_rows)).read()
        is_missing = missing_entries(block)
        labels = np.ma.getdata(block)[~is_missing].tolist()
        texts.update(label for label in labels if isinstance(label, str))
        is_missing[~is_missing] = [_as_typed(label) in spellings for label in labels]
        masks.append(is_missing)
    return np.concatenate(masks), texts - set(spellings)


def _as_typed(label: object) -> str:
    """A code such as -1 is the same whether the column holds integers, floats or text."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def selected(dataset: Dataset, rows: np.ndarray) -> Dataset:
    """Return these rows, which are still read from where they lie."""
    columns = {name: SelectedColumn(each, rows) for name, each in dataset._all_columns.items()}
    return build_dataset({**columns}, dataset._name, None, dataset._attributes, dataset._form)
