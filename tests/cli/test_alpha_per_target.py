from pathlib import Path

import numpy as np
import pandas as pd

import dtrace


def test_an_alpha_for_each_output_is_fitted_described_and_reported(run):
    X = np.random.default_rng(0).normal(size=(80, 5))
    table = pd.DataFrame(X, columns=["a", "b", "c", "noise", "signal"])
    table["signal"] += 3 * table["a"]
    table.to_csv("rows.csv", index=False)
    flags = ["--target", "noise,signal", "--penalty", "auto", "--alpha-per-target"]
    fit = run("fit", "rows.csv", "--regression", *flags, "--output", "model.dtrace", "--json").json
    weak, strong = dtrace.load("model.dtrace").alpha_[::-1]
    assert (fit["least_alpha"], fit["greatest_alpha"]) == (weak, strong) and strong > 5 * weak
    assert "one for each output" in run("info", "model.dtrace").out
    run("report", "model.dtrace", "--output", "report.html")
    assert f"{weak:.3g} to {strong:.3g} by output" in Path("report.html").read_text()
