"""Data sets: what users pass in, the store on disk, and the chunks that both are read in."""

from dtrace._data.dataset import Dataset
from dtrace._data.errors import DataError, StoreError
from dtrace._data.inputs import MAX_FEATURES
from dtrace._data.opening import as_dataset, open_dataset
from dtrace._data.part import Part
from dtrace._data.rows import Rows
from dtrace._data.storage.location import Location
from dtrace._data.store.writer import DatasetWriter, write_dataset

__all__ = [
    "MAX_FEATURES",
    "DataError",
    "Dataset",
    "DatasetWriter",
    "Location",
    "Part",
    "Rows",
    "StoreError",
    "as_dataset",
    "open_dataset",
    "write_dataset",
]
