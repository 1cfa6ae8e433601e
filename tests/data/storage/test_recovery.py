"""An overwrite whose writer is killed as it swaps the stores."""

import os
import shutil
import signal
from pathlib import Path

import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dtrace import LinearRegression
from dtrace._cli import main
from dtrace._data import open_dataset, write_dataset
from dtrace._data.foreign.signatures import holds_arrays
from tests.data.reading import features, read_all

X = features()


def die_after(renames):
    rename, done = Path.rename, []

    def fatal(source, target):
        done.append(rename(source, target))
        if len(done) == renames:
            os.kill(os.getpid(), signal.SIGKILL)
        return done[-1]

    Path.rename = fatal


def overwrite_and_die(path, renames):
    die_after(renames)
    write_dataset(path, -X, overwrite=True)


@pytest.fixture
def path(tmp_path):
    write_dataset(tmp_path / "train [1]", X)
    return tmp_path / "train [1]"


def kill(cluster, path, renames):
    writer = cluster.start(overwrite_and_die, path, renames)
    writer.join()
    assert writer.exitcode == -signal.SIGKILL


def test_whatever_comes_next_finds_a_whole_store(cluster, path, tmp_path):
    kill(cluster, path, renames=1)
    assert not path.exists()

    def copy(name):
        return shutil.copytree(tmp_path, tmp_path.parent / f"{tmp_path.name}-{name}") / path.name

    assert holds_arrays(str(copy("command")), {})
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_dataset(copy("write"), X + 1)
    tidied = copy("tidied")
    shutil.rmtree(next(tidied.parent.glob("*.partial-*")))
    assert_array_equal(read_all(open_dataset(tidied)).X, X)
    assert_array_equal(read_all(open_dataset(path)).X, -X)
    assert list(tmp_path.iterdir()) == [path]

    kill(cluster, path, renames=3)  # With only the old store left to delete.
    shutil.rmtree(path)
    with pytest.raises(FileNotFoundError):
        open_dataset(path)


def run_and_die(arguments, renames):
    die_after(renames)
    main(arguments)


def test_the_next_command_finds_a_whole_output(cluster, path, tmp_path, capsys):
    model, output = LinearRegression(penalty="l2").fit(X, X[:, 0]), tmp_path / "out.zarr"
    model.save(tmp_path / "model")
    command = ["predict", str(tmp_path / "model"), str(path), "-o", str(output)]
    assert main(command) == 0
    write_dataset(path, -X, overwrite=True)
    writer = cluster.start(run_and_die, [*command, "--overwrite"], 2)
    writer.join()
    assert writer.exitcode == -signal.SIGKILL
    assert not output.exists()
    assert main(command) != 0
    assert "--overwrite" in capsys.readouterr().err
    assert_allclose(zarr.open(output, mode="r")["prediction"], model.predict(-X), atol=1e-6)
    assert not [*tmp_path.glob("out.zarr.*")]


def test_a_reader_between_the_renames_does_not_disturb_the_writer(path, tmp_path, monkeypatch):
    rename, seen = Path.rename, []

    def watched(source, target):
        renamed = rename(source, target)
        if source == path:
            seen.append(read_all(open_dataset(path)).X)
        return renamed

    monkeypatch.setattr(Path, "rename", watched)
    assert_array_equal(read_all(write_dataset(path, -X, overwrite=True)).X, -X)
    assert_array_equal(seen, [-X])
    assert list(tmp_path.iterdir()) == [path]
