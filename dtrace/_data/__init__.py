"""Data sets: what users pass in, the store on disk, and the chunks that both are read in."""

from dtrace._data.dataset import Dataset
from dtrace._data.errors import DataError, StoreError
from dtrace._data.inputs import as_dataset
from dtrace._data.part import Part
from dtrace._data.rows import Rows

__all__ = ["DataError", "Dataset", "Part", "Rows", "StoreError", "as_dataset"]
