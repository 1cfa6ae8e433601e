"""Unpenalised columns, from a table to the report."""

from pathlib import Path

import numpy as np
import pandas as pd

import dtrace
from tests.penalties.covariates import NAMES, with_covariates


def test_a_batch_and_an_age_are_left_unpenalised(run):
    case = with_covariates("multinomial")
    table = pd.DataFrame(case.X, columns=NAMES)
    batch = table[NAMES[5:8]].idxmax(axis=1)
    table.drop(columns=NAMES[5:8]).assign(batch=batch, kind=case.y).to_csv("a.csv", index=False)
    flags = ["a.csv", "--target", "kind", "--penalty", "group", "--unpenalized", "batch,age"]
    run("fit", *flags, "--one-hot", "batch", "--alpha", 10, "-o", "model")
    model = dtrace.load("model")
    used = model.feature_names_in_[np.abs(model.coef_).max(axis=0) > 0]
    assert model.result_.certified and {name.partition("=")[0] for name in used} == {"batch", "age"}
    assert "'age': 0" in run("info", "model").out
    run("report", "model", "a.csv", "-o", "page.html")
    assert "Weighted" in Path("page.html").read_text(encoding="utf-8")
