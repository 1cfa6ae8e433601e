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


def test_an_empty_column_that_was_to_be_encoded_is_dropped_as_advised(run, tmp_path):
    (tmp_path / "a.csv").write_text("a,region,y\n1,,p\n2,,q\n")
    err = run("import", "a.csv", "--target", "y", "--one-hot", "region", "-o", "s", status=1).err
    assert run(*shlex.split(err.splitlines()[-1])[2:], "--json").json["feature_names"] == ["a"]


def test_the_notes_of_training_are_saved_and_reported(run, untidy, tmp_path):
    flags = ["--drop", "name,sex,-port's,blank", "--drop-bad-rows", "--regression"]
    run("fit", tmp_path / untidy, "--target", "fare", *flags, "-o", "m")
    dropped, identifier = run("info", "m", "--json").json["notes"]
    assert dropped.startswith("dropped 2 of 30 rows; the first was my data.csv")
    assert "'id' looks like an identifier" in identifier
    run("report", "m", "-o", "report.html")
    assert "looks like an identifier" in (tmp_path / "report.html").read_text()


def test_the_command_that_is_advised_has_no_credentials(run, untidy):
    secret = ["--storage-option", "secret=hunter22"]
    err = run("fit", untidy, "--target", "fare", "-o", "m", *secret, status=1).err
    assert "try:" in err
    assert "hunter22" not in err


def test_a_fit_prints_its_classes(shop):
    assert shop.fit.json["classes"] == ["007", "=1+1", "NA"]
    assert "'NA' in column 'product' is read as a class" in shop.fit.err


@pytest.mark.parametrize("command", [[], ["fit"], ["predict"], ["evaluate"]])
def test_switches_and_arguments_show_no_type(run, command):
    text = run(*command, "--help").out
    assert "--help" in text
    assert "bool" not in text
    assert "str]" not in text and "<str>" not in text
