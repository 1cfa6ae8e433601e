import contextlib
import io
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dtrace._cli import main


def _run(*arguments, status=0):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        actual = main([str(argument) for argument in arguments])
    assert actual == status, err.getvalue()
    result = json.loads(out.getvalue()) if "--json" in arguments and not status else None
    return SimpleNamespace(out=out.getvalue(), err=err.getvalue(), json=result)


@pytest.fixture(scope="session")
def run():
    """Runs a command in this process, and checks its exit status."""
    return _run


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """A table with every kind of column, its encoding done by pandas, and a model of it."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(240, 3)), columns=["age", "spend", "visits"])
    frame["region"] = random.choice(["north", "south", "east"], 240)
    scores = frame[["age", "spend", "visits"]].to_numpy() + random.gumbel(size=(240, 3)) / 2
    scores[:, 0] += frame["region"] == "north"
    frame["product"] = np.array(["007", "NA", "=1+1"])[scores.argmax(axis=1)]
    frame["order"] = [f"{n:04}" for n in range(240)]
    frame.loc[::17, "spend"] = np.nan
    numeric = frame[["age", "spend", "visits"]].fillna(frame["spend"].mean())
    X = numeric.join(pd.get_dummies(frame[["region"]], prefix_sep="=", dtype=float))

    folder = tmp_path_factory.mktemp("shop")
    csv, model = folder / "shop.csv", folder / "shop.dtrace"
    frame.to_csv(csv, index=False)
    flags = ["--target", "product", "--id", "order", "--one-hot", "region", "--fill", "mean"]
    fit = _run("fit", csv, *flags, "--output", model, "--json")
    return SimpleNamespace(frame=frame, X=X, csv=csv, model=model, flags=flags, fit=fit)
