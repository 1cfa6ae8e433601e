"""What a new user meets: an untidy table, the advice on it, and the help."""

import shlex

import pytest

import dtrace


@pytest.fixture
def untidy(tmp_path):
    rows = [
        f"Person {n},{'fm'[n % 2]},{['S', 'C', ''][n % 3]},{20 + n % 7 if n else ''},,{n},"
        + ("#N/A" if n == 5 else f"{n % 4}.5")
        for n in range(30)
    ]
    (tmp_path / "my data.csv").write_text("name,sex,-port's,age,blank,id,fare\n" + "\n".join(rows))
    return "my data.csv"


def test_one_run_names_every_column_and_its_command_settles_them(run, untidy):
    *errors, advice = run("fit", untidy, "--target", "fare", "-o", "m", status=1).err.splitlines()
    for name in ("name", "sex", "-port's", "age", "blank", "fare"):
        assert any(repr(name) in line for line in errors)
    label, program, *arguments = shlex.split(advice)
    assert (label, program) == ("try:", "dtrace-learn")
    assert run(*arguments, "--json").json["rows"] == 29
    model = dtrace.load("m")
    assert type(model) is dtrace.LinearRegression
    assert list(model.feature_names_in_) == [
        "age",
        "id",
        "sex=f",
        "sex=m",
        "-port's=C",
        "-port's=S",
    ]


def test_the_command_that_is_advised_has_no_credentials(run, untidy):
    secret = ["--storage-option", "secret=hunter22"]
    err = run("fit", untidy, "--target", "fare", "-o", "m", *secret, status=1).err
    assert "try:" in err
    assert "hunter22" not in err


def test_a_fit_prints_its_classes(shop):
    assert shop.fit.json["classes"] == ["007", "=1+1", "NA"]
    assert "'NA' in column 'product' is read as a class" in shop.fit.err


@pytest.mark.parametrize("command", [[], ["fit"], ["predict"]])
def test_a_switch_shows_no_type(run, command):
    text = run(*command, "--help").out
    assert "--help" in text
    assert "bool" not in text
