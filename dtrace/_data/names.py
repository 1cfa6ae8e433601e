"""The names of a matrix's columns, wherever its container keeps them."""

import sys
from typing import Any

import numpy as np


def column_labels(values: Any) -> np.ndarray | None:
    """Return the column names of a table or an xarray matrix, if they are all text."""
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(values, xarray.DataArray):
        if values.ndim != 2 or values.dims[1] not in values.coords:
            return None
        labels = values.coords[values.dims[1]].to_numpy().tolist()
        labels = [each.decode() if isinstance(each, bytes) else each for each in labels]
    elif hasattr(type(values), "column_names"):  # Arrow's `columns` are the values.
        labels = values.column_names
    elif hasattr(type(values), "columns") and getattr(values, "ndim", 2) == 2:
        labels = list(values.columns)
    else:
        return None
    if not labels or not all(isinstance(label, str) for label in labels):
        return None
    return np.array([str(label) for label in labels], dtype=object)
