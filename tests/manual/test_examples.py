"""Every example runs, and its output bears out what its text says."""

import os
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


class Output(str):
    def __call__(self, name):
        """What follows `name:` on its line."""
        return re.search(rf"^{re.escape(name)}: *(.*)", self, re.MULTILINE)[1]

    def number(self, name):
        return float(self(name))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run an example in an empty folder. Those that start processes get one of their own."""
    here = tmp_path / "here"
    here.mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run(name, *, apart=False):
        file = str(EXAMPLES / f"{name}.py")
        if not apart:
            runpy.run_path(file, run_name="__main__")
            return Output(capsys.readouterr().out)
        places = {"TMPDIR": str(tmp_path), "PYTHONPATH": str(EXAMPLES.parent)}
        command = [sys.executable, file]
        done = subprocess.run(command, env=os.environ | places, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return Output(done.stdout)

    yield run
    assert not list(here.iterdir())


def test_many_classes(run):
    output = run("many_classes", apart=True)
    assert output.number("relative gap") <= 1e-4
    assert output.number("rank") < 12
    assert output.number("test accuracy") > 0.6


def test_conjoint(run):
    output = run("conjoint")
    alone = output.number("accuracy of a model for each person")
    assert output.number("accuracy when learned together") > alone + 0.05


def test_path_and_cross_validation(run, tmp_path):
    output = run("path_and_cross_validation")
    ranks, scores = zip(
        *(map(float, row.split()[1:]) for row in output.split("\n")[1:9]), strict=True
    )
    assert list(ranks) == sorted(ranks) and ranks[0] == 0 and 3 in ranks
    assert output.number("its test R2") > max(scores) - 0.01 > scores[-1]
    (page,) = tmp_path.glob("*/report.html")
    assert page.as_uri() in output and "Validation curve" in page.read_text(encoding="utf-8")


def test_multilabel_text(run):
    output = run("multilabel_text")
    assert output.number("test F1") > 0.9 and output.number("rank") == 3
    assert output("'whisk the butter into the flour'") == "baking dinner food recipe"


def test_hierarchical_interactions(run):
    output = run("hierarchical_interactions")
    assert output("hierarchy") == "a b c d a*b c*d"
    assert output("lasso") == "a c d a*b c*d"


def test_correlated_features(run):
    output = run("correlated_features")
    distance = output.number("trace lasso, distance from the truth")
    assert distance < 0.5 and output.number("lasso, distance from the truth") > 4 * distance


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_resume_after_crash(run):
    output = run("resume_after_crash", apart=True)
    first, second = (re.findall(rf"{n} try +passes (\d+)", output) for n in ("first", "second"))
    assert output.number("killed by signal") == 9
    assert int(second[0]) >= int(first[-1]) > int(first[0])
    assert output.number("difference from an undisturbed fit") < 1e-9


def test_every_example_is_listed_and_tested():
    table = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    for file in EXAMPLES.glob("*.py"):
        assert f"({file.name})" in table and f"test_{file.stem}" in globals()
