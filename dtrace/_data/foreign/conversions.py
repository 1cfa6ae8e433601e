"""Formats that are not read, each with the line of Python that converts it."""

from typing import Any

_TO_CELLS = '.write_h5ad("cells.h5ad")'
_TO_TABLE = '.to_parquet("table.parquet")'
_FORMATS = {
    "10x": ("a 10x folder of Matrix Market files", "scanpy.read_10x_mtx(path)" + _TO_CELLS),
    "Cell Ranger": ("a Cell Ranger HDF5 file", "scanpy.read_10x_h5(path)" + _TO_CELLS),
    "Loom": ("a Loom file", "anndata.io.read_loom(path)" + _TO_CELLS),
    "MATLAB": (
        "a MATLAB file",
        'm = scipy.io.loadmat(path); dtrace.write_dataset("data.zarr", m["X"], m["y"].ravel())',
    ),
    "Matrix Market": (
        "a Matrix Market file",
        'scipy.sparse.save_npz("X.npz", scipy.sparse.csr_array(scipy.io.mmread(path)))',
    ),
    "Excel": ("an Excel workbook", "pandas.read_excel(path)" + _TO_TABLE),
    "JSON": ("one JSON document, and not JSON Lines", "pandas.read_json(path)" + _TO_TABLE),
    "ORC": ("an ORC file", "pandas.read_orc(path)" + _TO_TABLE),
    "Avro": ("an Avro file", 'polars.read_avro(path).write_parquet("table.parquet")'),
    "R": ("a file of R objects", "[*pyreadr.read_r(path).values()][0]" + _TO_TABLE),
    "SQLite": (
        "an SQLite database",
        'pandas.read_sql("select * from name", sqlite3.connect(path))' + _TO_TABLE,
    ),
    "pickle": ("a pickle", "pandas.read_pickle(path)" + _TO_TABLE),
    "PyTorch": (
        "a PyTorch pickle",
        'safetensors.torch.save_file({"X": torch.load(path)}, "X.safetensors")',
    ),
}


def not_read(name: object, format: str) -> str:
    what, line = _FORMATS[format]
    return f"{name} is {what}, which is not read. Convert it in Python: {line}"


def hdf5_format(root: Any) -> str | None:
    """The format that a group of HDF5 is in, if it is one of those above."""
    keys = list(root.keys())
    if {"row_attrs", "col_attrs"} <= set(keys):
        return "Loom"
    # Its matrix is in one group, which older versions named after the genome.
    return "Cell Ranger" if len(keys) == 1 and root.get(f"{keys[0]}/barcodes") is not None else None
