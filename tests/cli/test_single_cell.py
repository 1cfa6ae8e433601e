"""An .h5ad file from the command, against the same counts prepared by scikit-learn."""

import io

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import normalize

import dtrace
from tests.single_cell import COUNTS, GENES, NAMES, TYPES, atlas

LOGGED = np.log1p(100 * normalize(COUNTS.astype(float), "l1"))
COLUMNS = ["--target", "cell_type", "--layer", "counts"]
FIT = ["--normalize", "100", "--log1p", "--alpha", "0.1", "--tol", "1e-5", "-o", "m", "--json"]


@pytest.fixture(scope="module")
def plain():
    return dtrace.LogisticRegression(alpha=0.1, tol=1e-5).fit(LOGGED, TYPES)


@pytest.mark.parametrize("way", ["threads", "cluster", "store"])
def test_the_fit_is_that_of_the_arrays_and_new_cells_need_no_flags(run, plain, way, request):
    atlas().write_h5ad("a.h5ad", compression="gzip")
    data = ["a.h5ad", *COLUMNS]
    if way == "cluster":
        data += ["--scheduler", request.getfixturevalue("client").scheduler.address]
    elif way == "store":
        run("import", *data, "-o", "a.zarr")
        data = ["a.zarr"]
    fit = run("fit", *data, *FIT)
    assert fit.json["objective"] == pytest.approx(plain.result_.objective, rel=1e-4)
    assert "note:" not in fit.err
    table = pd.read_csv(io.StringIO(run("predict", "m", "a.h5ad", "--probabilities").out))
    assert table["cell"].tolist() == NAMES
    assert_allclose(table.iloc[:, 2:], plain.predict_proba(LOGGED), atol=0.02)
    accuracy = run("evaluate", "m", "a.h5ad", "--json").json["accuracy"]
    assert accuracy == pytest.approx((table["prediction"] == TYPES).mean())


def test_a_query_with_other_genes_is_aligned_on_request(run):
    atlas().write_h5ad("a.h5ad")
    run("fit", "a.h5ad", *COLUMNS, *FIT)
    anndata.AnnData(COUNTS[:, :0:-1], var=pd.DataFrame(index=GENES[:0:-1])).write_h5ad("q.h5ad")
    query = ["predict", "m", "q.h5ad", "--layer", "X", "--scores"]
    assert "--align-features" in run(*query, status=1).err
    assert "absent" in run(*query, "--align-features", "--max-absent", "0.05", status=1).err
    result = run(*query, "--align-features")
    assert "1 of the model's 12 features" in result.err
    model, counts = dtrace.load("m"), COUNTS * (np.arange(12) > 0)
    scores = np.log1p(100 * normalize(counts, "l1")) @ model.coef_.T + model.intercept_
    assert_allclose(pd.read_csv(io.StringIO(result.out)).iloc[:, 1:], scores, atol=1e-4)


def test_a_missing_label_is_never_a_class(run):
    cells = atlas()
    cells.obs["cell_type"] = pd.Categorical([None, "nan", "", "Unknown", "NA", "?", *TYPES[6:]])
    cells.write_h5ad("a.h5ad")
    flags = [*COLUMNS, *FIT, "--missing", "Unknown", "--keep-label", "?"]
    assert "missing for 4 of the 60 cells" in run("fit", "a.h5ad", *flags, status=1).err
    fit = run("fit", "a.h5ad", *flags, "--drop-bad-rows")
    assert (fit.json["rows"], fit.json["classes"]) == (56, ["?", "B", "NA", "NK", "T"])
    assert "'NA' in column 'cell_type' is read as a class" in fit.err
    assert run("evaluate", "m", "a.h5ad", "--drop-bad-rows", "--json").json["rows"] == 56


def test_raw_counts_get_a_note(run):
    atlas().write_h5ad("a.h5ad")
    fit = ["fit", "a.h5ad", "--target", "cell_type", "--alpha-ratio", "1", "--overwrite", "-o", "m"]
    assert "raw counts" in run(*fit, "--layer", "counts").err
    assert "raw counts" not in run(*fit).err
