"""Data that comes as a table: in ARFF, CSV, or a file of R's or MATLAB's."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.data.arrays import Arrays, coded, second_is_test, sparse

BIBTEX_LABELS, SCENE_LABELS, ARTS_LABELS = 159, 6, 26
MORGAN_RADIUS, MORGAN_BITS = 2, 2_048
CALIBRATION_COMPUTERS = 16


def bibtex(*files: Path) -> Arrays:
    X, Y, is_test = _mulan(files, BIBTEX_LABELS)
    return sparse(X) | {"Y": Y.astype(np.uint8), "is_test": is_test}


def scene(*files: Path) -> Arrays:
    X, Y, is_test = _mulan(files, SCENE_LABELS)
    return {"X": X, "Y": Y.astype(np.int8), "is_test": is_test}


def arts(file: Path) -> Arrays:
    """The table has the counts, then the labels, then two columns that summarise those."""
    table = _from_r(file)["yahoo_arts"]["dataset"].iloc[:, :-2]
    columns = [scipy.sparse.csr_array(np.float32([table[name]])) for name in table]
    Y = scipy.sparse.vstack(columns[-ARTS_LABELS:]).toarray().T
    return sparse(scipy.sparse.vstack(columns[:-ARTS_LABELS]).T) | {"Y": Y.astype(np.int8)}


def chembl(file: Path) -> Arrays:
    """Assays that have no measurement are dropped."""
    import pandas
    from rdkit.Chem import MolFromSmiles
    from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator

    table = pandas.read_csv(file, index_col="smiles").dropna(axis=1, how="all")
    morgan = GetMorganGenerator(radius=MORGAN_RADIUS, fpSize=MORGAN_BITS)
    X = np.array([morgan.GetFingerprintAsNumPy(MolFromSmiles(each)) for each in table.index])
    return sparse(X) | {"Y": table.to_numpy(np.float32)}


def pbmc(file: Path) -> Arrays:
    cells = _from_r(file)["pbmc_facs"]
    parts = cells["counts"], cells["counts_test"]
    X = scipy.sparse.vstack([scipy.sparse.csc_array((m.x, m.i, m.p), tuple(m.Dim)) for m in parts])
    types = [cells[key]["celltype"].to_numpy(str) for key in ("samples", "samples_test")]
    return sparse(X) | {"y": coded(np.concatenate(types))}


def letter(file: Path) -> Arrays:
    table = _from_r(file)["LetterRecognition"]
    return {"y": coded(table.pop("lettr").to_numpy(str)), "X": table.to_numpy(np.float32)}


def school(file: Path) -> Arrays:
    stored = scipy.io.loadmat(file)
    X, y = (np.concatenate(stored[key][0]).astype(np.float32) for key in "XY")
    sizes = [len(each) for each in stored["Y"][0]]
    return {"X": X, "y": y.ravel(), "task": np.arange(len(sizes), dtype=np.int32).repeat(sizes)}


def computers(file: Path) -> Arrays:
    """The design's first column is a constant."""
    stored = scipy.io.loadmat(file)
    X, Y = np.float32(stored["designMarix"][:, 1:]), np.float32(stored["likeBuy"].T)
    return {"X": X, "Y": Y, "is_test": np.arange(len(X)) >= CALIBRATION_COMPUTERS}


def housing(file: Path) -> Arrays:
    """With the usual eight variables, in which a district's totals become means."""
    columns = np.loadtxt(file, delimiter=",").T
    longitude, latitude, age, rooms, bedrooms, people, homes, income, price = columns
    X = income, age, rooms / homes, bedrooms / homes, people, people / homes, latitude, longitude
    return {"X": np.float32(X).T, "y": np.float32(price / 1e5)}


def _mulan(files: tuple[Path, ...], labels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A training and a test file, whose last columns are the labels."""
    import arff

    parts = [
        np.float32(arff.loads(file.read_text(), encode_nominal=True)["data"]) for file in files
    ]
    table = np.concatenate(parts)
    return table[:, :-labels], table[:, -labels:], second_is_test(*parts)


def _from_r(file: Path) -> dict[str, Any]:
    import rdata

    with warnings.catch_warnings(action="ignore"):  # It warns of each class that it leaves raw.
        return rdata.read_rda(file)
