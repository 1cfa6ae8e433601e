"""An .h5ad file ten times a worker's memory limit, and narrow features against float32.

Linux only. The .h5ad file takes 5 GB of disk. Only the second table has times.
"""

import argparse
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dtrace
from benchmarks.harness import in_turns, machine, publish, table
from benchmarks.running import in_new_process, peak_bytes
from dtrace._engine import connect, local_cluster
from dtrace._engine.cache import cached_bytes

LIMIT, TIMES_LIMIT = 500_000_000, 10
GENES, GENES_A_CELL, TYPES = 1_000, 500, 4
_CELL_BYTES = 12 * GENES_A_CELL  # A float32 count and an int64 index, as large atlases have.
_CELLS_A_BLOCK = 5_000
_HDF5_CHUNK = 1 << 17  # Values. About what h5py chooses for an array of gigabytes.

FEATURES, CLASS_COUNTS = 768, (10, 100)
PASSES = 24  # Proximal gradient leaves a record about every ten passes, and three are needed.


def write_atlas(path: Path, cells: int) -> None:
    """Each cell has counts for one gene in two, at rates that differ a little between types."""
    import anndata
    import h5py
    import pandas

    rng = np.random.default_rng(0)
    types = rng.integers(TYPES, size=cells)
    rates = np.exp(0.1 * rng.normal(size=(TYPES, GENES))).astype(np.float32)
    obs = pandas.DataFrame(
        {"cell_type": pandas.Categorical(types)}, index=[f"cell-{n}" for n in range(cells)]
    )
    anndata.AnnData(obs=obs, var={"var_names": [f"g{n}" for n in range(GENES)]}).write_h5ad(path)
    stride = GENES // GENES_A_CELL
    with h5py.File(path, "r+") as file:
        X = file.create_group("X")
        X.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        X.attrs["shape"] = cells, GENES
        X["indptr"] = GENES_A_CELL * np.arange(cells + 1)
        for name, dtype in (("data", "f4"), ("indices", "i8")):
            X.create_dataset(name, (cells * GENES_A_CELL,), dtype, chunks=(_HDF5_CHUNK,))
        for start in range(0, cells, _CELLS_A_BLOCK):
            own = types[start : start + _CELLS_A_BLOCK]
            shape = (len(own), GENES_A_CELL)
            genes = np.arange(0, GENES, stride) + rng.integers(stride, size=shape, dtype="u1")
            counts = np.ceil(2 * rates[own[:, None], genes] * rng.standard_exponential(shape, "f4"))
            values = slice(start * GENES_A_CELL, start * GENES_A_CELL + counts.size)
            X["data"][values], X["indices"][values] = counts.ravel(), genes.ravel()


def fit_atlas(path: Path, address: str) -> tuple[dtrace.Result, int]:
    import anndata

    cells = anndata.read_h5ad(path, backed="r")
    dataset = dtrace.open_dataset(cells, y="cell_type", normalize=1e4, log1p=True)
    with connect(address) as client:
        model = dtrace.LogisticRegression(alpha_ratio=0.1, client=client).fit(dataset)
    return model.result_, peak_bytes()


def atlas_table(folder: Path, options: argparse.Namespace) -> str:
    cells = TIMES_LIMIT * LIMIT // _CELL_BYTES // (20 if options.quick else 1)
    path = folder / f"atlas-{cells}.h5ad"
    if not path.exists():
        write_atlas(path, cells)
    with local_cluster(1, threads_per_worker=2, memory_limit=LIMIT) as client:
        before = client.run(os.getpid)
        result, driver = in_new_process(fit_atlas, path, client.scheduler.address)
        if client.run(os.getpid) != before:
            raise SystemExit("the worker was killed for want of memory")
        (worker,) = client.run(peak_bytes).values()
    figures = {
        "cells": cells,
        "file, MB": round(path.stat().st_size / 1e6),
        "worker's limit, MB": round(LIMIT / 1e6),
        "worker's peak, MB": round(worker / 1e6),
        "driver's peak, MB": round(driver / 1e6),
        "passes": result.passes,
        "gap": f"{result.gap:.1e}",
    }
    return table(list(figures), [list(figures.values())])


def seconds_a_pass(dataset: dtrace.Dataset, cache: dict[Any, int]) -> float:
    """Proximal gradient does little but passes. Those that read the store are left out."""

    def watch(record: Any, _: object) -> None:
        cache[dataset] = cached_bytes()
        records.append(record)

    records: list[Any] = []
    model = dtrace.LogisticRegression(
        solver="prox", standardize=True, alpha_ratio=1e-3, max_passes=PASSES
    )
    model._observer = watch
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It stops short of tol.
        model.fit(dataset)
    first, last = records[1], records[-1]
    return (last.seconds - first.seconds) / (last.passes - first.passes)


def narrow_table(folder: Path, options: argparse.Namespace) -> str:
    """The same whole numbers in each type, so that all the fits take the same steps."""
    rng, rows = np.random.default_rng(0), []
    count = 3_000 if options.quick else 30_000
    for classes in CLASS_COUNTS:
        y = rng.integers(classes, size=count)
        X = rng.integers(-8, 8, (classes, FEATURES), np.int8)[y]
        X += rng.integers(-100, 100, X.shape, np.int8)
        stores = {
            dtype: dtrace.write_dataset(folder / dtype, X.astype(dtype), y, overwrite=True)
            for dtype in ("float32", "float16", "int8")
        }
        cache: dict[Any, int] = {}
        times = in_turns(*(partial(seconds_a_pass, each, cache) for each in stores.values()))
        for (dtype, store), seconds in zip(stores.items(), times, strict=True):
            sizes = [round(cache[store] / 1e6), cache[store] / cache[stores["float32"]]]
            rows.append([classes, dtype, *sizes, 1e3 * seconds, seconds / times[0]])
    header = ["classes", "store", "cache, MB", "over float32's", "a pass, ms", "over float32's"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def main() -> None:
    parts = {"atlas": atlas_table, "narrow": narrow_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--data", type=Path, help="a folder in which to keep the files")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows, or fewer")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in [options.only] if options.only else parts:
            text = parts[name](options.data or Path(scratch), options)
            publish(f"inputs-{name}", text, write=options.write)


if __name__ == "__main__":
    main()
