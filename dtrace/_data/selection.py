"""The rows of a data set that have a target, for an atlas in which some cells have none."""

import numpy as np

from dtrace._data.dataset import Dataset
from dtrace._data.derived import SelectedColumn
from dtrace._data.inputs import build_dataset
from dtrace._data.validation import missing_entries


def lacks_target(dataset: Dataset) -> np.ndarray:
    """Return, for each row, whether its entry in the vector y is missing."""
    y = dataset._columns["y"]
    return missing_entries(y.piece(0, dataset.n_rows).read())


def selected(dataset: Dataset, rows: np.ndarray) -> Dataset:
    """Return these rows, which are still read from where they lie."""
    columns = {name: SelectedColumn(each, rows) for name, each in dataset._all_columns.items()}
    return build_dataset({**columns}, dataset._name, None, dataset._attributes, dataset._form)
