"""What all the commands share: help, outputs, messages and signals."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import fsspec
import pytest

import dtrace

COMMANDS = ["import", "fit", "path", "predict", "evaluate", "info", "report", "demo"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(run, command):
    text = run(command, "--help").out
    assert f"Example: dtrace-learn {command}" in text
    assert "--json" in text


@pytest.mark.parametrize("command", [[], *([command] for command in COMMANDS)], ids=str)
def test_help_shows_no_python_type(run, command):
    types = r"<[a-z][^<>\n]*>|\b(?:INTEGER|FLOAT|BOOLEAN)\b"
    assert re.findall(types, run(*command, "--help").out) == []


def test_help_imports_no_numerical_library():
    code = "import sys, dtrace._cli; dtrace._cli.main(['fit', '-h']); print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    loaded = printed.splitlines()[-1].split()
    assert "typer" in loaded
    assert not {"numpy", "dask", "pyarrow", "fsspec"} & set(loaded)


def test_version_and_wrong_usage(run):
    assert run("--version").out == f"dtrace-learn {dtrace.__version__}\n"
    assert run("fit", "data.csv", status=2).err.count("\n") == 1


def test_outputs_are_checked_before_the_data_is_read(run, shop):
    Path("model").write_text("old")
    assert "--overwrite" in run("fit", "absent.csv", "-o", "model", status=1).err
    assert "folder does not exist" in run("fit", "absent.csv", "-o", "no/model", status=1).err
    assert "destroy" in run("fit", "model", "-o", "./model", "--overwrite", status=1).err
    assert Path("model").read_text() == "old"


def test_overwrite_spares_what_is_not_an_earlier_output(run, shop):
    Path("photos").mkdir()
    Path("photos/cat.jpg").touch()
    for command in ("import", "fit", "path"):
        run(command, shop.csv, *shop.flags, "-o", "photos", "--overwrite", status=1)
    assert Path("photos/cat.jpg").exists()
    run("import", shop.csv, *shop.flags, "-o", "shop.zarr")
    run("predict", shop.model, shop.csv, "-o", "shop.zarr", "--overwrite", status=1)
    assert dtrace.open_dataset("shop.zarr").n_rows == 240


@pytest.mark.parametrize(
    "command",
    [
        "fit train.csv --validation data/a.csv",
        "fit train.csv --penalty latent-group --groups data/a.csv",
        "fit data/*.csv",
        "fit d*",
        "predict model data",
        "predict model file://{here}/data/a.csv",
        "report model --data data/?.csv",
    ],
)
def test_overwrite_spares_an_input_however_it_is_named(run, command):
    Path("data").mkdir()
    Path("data/a.csv").write_text("rows")
    arguments = [each.format(here=Path.cwd()) for each in command.split()]
    assert "would destroy" in run(*arguments, "-o", "data/a.csv", "--overwrite", status=1).err
    assert Path("data/a.csv").read_text() == "rows"


@pytest.mark.parametrize("place", ["out.zarr", "memory://spared/out.zarr"])
def test_overwrite_spares_what_was_added_to_an_output_folder(run, shop, place):
    files, folder = fsspec.url_to_fs(place)
    for command in (
        ["path", shop.csv, *shop.flags, "--alphas", 0.1],
        ["predict", shop.model, shop.csv, "--id", "order", "--top-k", 2, "--probabilities"],
    ):
        run(*command, "-o", place)
        run(*command, "-o", place, "--overwrite")
        files.pipe_file(f"{folder}/notes.txt", b"mine")
        assert "holds notes.txt" in run(*command, "-o", place, "--overwrite", status=1).err
        assert files.cat_file(f"{folder}/notes.txt") == b"mine"
        files.rm(folder, recursive=True)


def test_everything_may_be_at_a_url(run, shop):
    memory = fsspec.filesystem("memory")
    memory.put_file(str(shop.csv), "/cli/shop.csv")
    run("import", "memory://cli/*.csv", *shop.flags, "-o", "memory://cli/shop.zarr")
    secret = ["--storage-option", "token=open-sesame"]
    result = run("fit", "memory://cli/shop.zarr", *secret, "-o", "memory://cli/model")
    run("predict", "memory://cli/model", "memory://cli/shop.zarr", "-o", "memory://cli/out.csv")
    assert memory.cat("/cli/out.csv").count(b"\n") == 241
    assert b"open-sesame" not in memory.cat("/cli/model") + (result.out + result.err).encode()
    memory.rm("/cli", recursive=True)


def test_errors_show_no_credentials(run):
    url = "memory://ann:open-sesame@absent/data.csv?signature=open-sesame"
    for arguments in (["import", url, "-o", "out.zarr"], ["info", url]):
        assert "open-sesame" not in run(*arguments, status=1).err
    result = run("info", "open-sesame", "--storage-option", "secret=open-sesame", status=1)
    assert "***" in result.err


def test_on_a_terminal_text_from_files_is_shown_and_not_obeyed():
    Path("data.csv").write_text("[bold]a[/],\x1b]0;title\x07b,y\n1,2,x\n")
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "dtrace", "import", "data.csv", "--target", "y", "-o", "out"]
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        shown = b""
        with os.fdopen(reader, "rb", buffering=0) as screen, suppress(OSError):
            while more := screen.read(4096):
                shown += more
    assert b"100%" in shown
    assert rb"[bold]a[/], \x1b]0;title\x07b" in shown
    assert b"\x1b]" not in shown


def test_sigterm_during_an_import_leaves_nothing():
    rows = ",".join("abcdefghij") + "\n" + "1,2,3,4,5,6,7,8,9,x\n" * 50_000
    Path("0.csv").write_text(rows)
    for copy in range(1, 300):
        Path(f"{copy}.csv").symlink_to("0.csv")
    command = [sys.executable, "-m", "dtrace", "import", "*.csv", "--target", "j", "-qo", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not Path("out/X").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert process.stderr.read() == "error: interrupted\n"
    assert process.returncode == 143
    assert not Path("out").exists()


def test_demo(run):
    result = run("demo", "--json").json
    assert result["gap"] <= 1e-4
    assert result["held_out_accuracy"] > 0.93
    assert 0 < result["rank"] < 10
