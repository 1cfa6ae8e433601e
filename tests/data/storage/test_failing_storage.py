"""Web servers and object stores, on loopback, that answer 500 or 503 for a while or for good."""

import logging
import os
import threading
from collections import Counter

import anndata
import dask
import dask.array as da
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

import dtrace
from benchmarks.storage import serving
from dtrace._cli import main
from dtrace._data import Location, StoreError, as_dataset
from dtrace._data.foreign.signatures import holds_arrays
from dtrace._data.storage import ranges
from tests.data.reading import features, read_all
from tests.data.storage.test_s3 import options_for

X, y = features(), np.arange(30) % 3


class Faults:
    """Fails every other request of each kind, with 500 and 503 in turn, unless told otherwise."""

    def __init__(self):
        self.seen, self.failed = Counter(), 0
        self.rule = lambda request, times: times % 2 and (500, 503)[self.failed % 2]

    def __call__(self, request):
        self.seen[request] += 1
        status = self.rule(request, self.seen[request])
        self.failed += bool(status)
        return status or None

    def only(self, suffix, status):
        self.rule = lambda request, times: request[1].endswith(suffix) and status

    def first_times(self):
        self.rule = lambda request, times: times == 1 and 503


@pytest.fixture
def faults(monkeypatch):
    monkeypatch.setattr("dtrace._data.retrying._FIRST_DELAY", 1e-4)
    monkeypatch.setattr(
        "dtrace._data.foreign.hdf5_files._TRUST_SECONDS", 1e9
    )  # The same requests each time.
    return Faults()


@pytest.fixture
def web(tmp_path, faults):
    with serving(tmp_path, faults) as url:
        yield url


@pytest.fixture
def bucket(faults, monkeypatch):
    """The URL of a new bucket, which fsspec's configuration says how to reach."""
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    from werkzeug.serving import make_server

    s3 = moto.DomainDispatcherApplication(moto.create_backend_app)

    def application(environ, start_response):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"], environ["QUERY_STRING"]
        if not (status := faults(request)):
            return s3(environ, start_response)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response(f"{status} Trouble", [("Content-Length", "0")])
        return []

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
    monkeypatch.setitem(fsspec.config.conf, "s3", options_for(server.server_port))
    faults.rule = lambda request, times: None
    fsspec.filesystem("s3").mkdir(name := f"bucket-{server.server_port}")
    faults.first_times()
    yield f"s3://{name}"
    server.shutdown()


@pytest.fixture(scope="module")
def model():
    return dtrace.LogisticRegression(alpha_ratio=0.5).fit(X, y)


def write_group(store, **layout):
    group = zarr.open_group(store, mode="w")
    group.create_array("X", data=X, **({"chunks": (10, X.shape[1])} | layout))
    group.create_array("y", data=y)


def test_a_store_and_a_model_are_read_through_failures(web, faults, model, tmp_path):
    dtrace.write_dataset(tmp_path / "own[1]", X, y, chunk_rows=10)
    model.save(tmp_path / "model[1]")
    assert_array_equal(read_all(dtrace.open_dataset(f"{web}/own[1]")).X, X)
    assert_array_equal(dtrace.load(f"{web}/model[1]").coef_, model.coef_)
    assert faults.failed == faults.seen.total() / 2
    with pytest.raises(FileNotFoundError, match="no dtrace model"):
        dtrace.load(f"{web}/absent")


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_table_is_imported_through_failures(web, faults, tmp_path, form):
    table = pd.DataFrame(X).add_prefix("x").assign(y=y)
    getattr(table, f"to_{form}")(tmp_path / f"a.{form}", index=False)
    faults.first_times()
    assert main(["import", f"{web}/a.{form}", "--target", "y", "-o", f"{tmp_path}/a.zarr"]) == 0
    np.testing.assert_allclose(read_all(dtrace.open_dataset(tmp_path / "a.zarr")).X, X, rtol=1e-6)
    assert faults.failed


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["X"], file["y"] = X, y


def cells():
    obs = pd.DataFrame({"y": pd.Categorical(y)}, index=np.arange(30).astype(str))
    return anndata.AnnData(sparse.csr_matrix(X), obs=obs)


KINDS = {
    "dense": lambda path: dtrace.write_dataset(path, X, y, chunk_rows=15),
    "sparse": lambda path: dtrace.write_dataset(path, sparse.csr_array(X), y),
    "group": lambda path: write_group(path, chunks=(15, X.shape[1])),
    "shards": lambda path: write_group(path, shards=(30, X.shape[1])),
    "plain.h5": write_hdf5,
    "cells.h5ad": lambda path: cells().write_h5ad(path),
    "cells.zarr": lambda path: cells().write_zarr(path),
}


def assert_read(url):
    """As a command would, which first asks what kind of thing is there."""
    assert holds_arrays(url, {})
    dataset = dtrace.open_dataset(url, y="y" if "cells" in url else None)
    rows = read_all(dataset)
    assert_array_equal(rows.X, X)
    assert_array_equal(rows.y, y)
    assert dataset._witness.observe() == dataset._witness.expected


def fail_in_turn(url, faults, stride=1):
    """Read once for each request that a read makes, with that one failing."""
    faults.only("nothing", 503)
    faults.seen.clear()
    assert_read(url)
    turns = [(each, nth + 1) for each, count in faults.seen.items() for nth in range(count)]
    for turn in turns[::stride]:
        faults.seen.clear()
        faults.failed, faults.rule = 0, lambda *request, turn=turn: request == turn and 503
        assert_read(url)
        assert faults.failed == 1


@pytest.mark.filterwarnings("ignore:.*(zarr v2|shard|Consolidated)")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_store_outlasts_a_failure_at_each_request(web, faults, tmp_path, kind):
    KINDS[kind](tmp_path / kind)
    assert_read(f"{web}/{kind}")  # Here every request fails, and its repetition does not.
    assert faults.failed >= faults.seen.total() / 2
    # The time goes with the square of the requests, and AnnData's store takes ninety.
    fail_in_turn(f"{web}/{kind}", faults, 13 if kind == "cells.zarr" else 1)


@pytest.mark.parametrize("kind", ["group", "cells.h5ad"])
def test_a_store_that_others_wrote_is_read_from_a_bucket_by_its_url(bucket, faults, tmp_path, kind):
    KINDS[kind](tmp_path / kind)
    faults.only("nothing", 503)
    fsspec.filesystem("s3").put(str(tmp_path / kind), f"{bucket}/{kind}", recursive=True)
    faults.seen.clear()
    faults.first_times()
    assert_read(f"{bucket}/{kind}")


@pytest.mark.filterwarnings("ignore:.*(zarr v2|shard|Consolidated)")
@pytest.mark.parametrize("status", [403, 404])
def test_a_server_that_lists_nothing_still_has_columns_to_name(web, faults, tmp_path, status):
    cells().write_zarr(tmp_path / "cells.zarr")
    faults.rule = lambda request, times: (tmp_path / request[1][1:]).is_dir() and status
    with pytest.raises(StoreError, match=r"no 'label' .* its obs holds y\."):
        dtrace.open_dataset(f"{web}/cells.zarr", y="label")


def test_a_zarr_group_that_the_user_opened_is_read_through_failures(web, faults, tmp_path):
    write_group(tmp_path / "group")
    rule, faults.rule = faults.rule, lambda request, times: None
    group = zarr.open_group(f"{web}/group", mode="r")
    faults.rule = rule
    rows = read_all(dtrace.open_dataset(group))
    assert_array_equal(rows.X, X)
    assert_array_equal(rows.y, y)


@pytest.mark.parametrize("shares_work", [False, True])
def test_what_dask_reads_is_tried_again(web, faults, client, tmp_path, shares_work):
    zarr.create_array(tmp_path / "X", data=X, chunks=(5, X.shape[1]))
    faults.rule = lambda request, times: times == 1 and request[1].endswith("/c/2/0") and 503
    lazy = da.from_zarr(f"{web}/X")
    lazy = lazy + 0 * lazy.max(axis=0) if shares_work else lazy
    fitted = dtrace.LinearRegression(client=client).fit(lazy, y)
    np.testing.assert_allclose(fitted.coef_, dtrace.LinearRegression().fit(X, y).coef_, atol=1e-4)
    assert faults.failed == 1


def test_trouble_that_lasts_is_not_called_damage_or_absence(web, faults, model, tmp_path):
    dtrace.write_dataset(tmp_path / "own", X, y, chunk_rows=10)
    write_group(tmp_path / "group")
    model.save(tmp_path / "model")
    faults.only("nothing", 503)
    own = dtrace.open_dataset(f"{web}/own")
    foreign = as_dataset(zarr.open_array(f"{web}/group/X", mode="r"))
    write_hdf5(tmp_path / "plain.h5")
    unread = dtrace.open_dataset(f"{web}/plain.h5")
    ranges._blocks.clear()  # As on a worker.
    for suffix, action in [
        ("model", lambda: dtrace.load(f"{web}/model")),
        ("zarr.json", lambda: dtrace.open_dataset(f"{web}/own")),
        ("X/c/1/0", lambda: read_all(own)),
        ("X/c/1/0", lambda: read_all(foreign)),
        ("X/c/1/0", lambda: read_all(dtrace.open_dataset(f"{web}/group"))),
        ("y/zarr.json", lambda: dtrace.open_dataset(f"{web}/group")),
        ("plain.h5", lambda: read_all(unread)),
    ]:
        faults.only(suffix, 503)
        faults.failed = 0
        with dask.config.set({"dtrace.read-retries": 2}), pytest.raises(OSError) as raised:
            action()
        assert "503" in str(raised.value) and not isinstance(raised.value, ValueError)
        assert faults.failed == 3


def test_a_refusal_is_not_tried_again(web, faults):
    faults.only("model", 403)
    with pytest.raises(StoreError, match="403"):
        dtrace.load(f"{web}/model")
    assert faults.failed == 1


def test_a_download_goes_on_from_where_it_failed(web, faults, tmp_path):
    content = np.random.default_rng(0).bytes(12_000_000)  # Three of fsspec's blocks.
    (tmp_path / "file").write_bytes(content)
    files, path = Location.of(f"{web}/file")._connect()
    assert files.isfile(path) and not files.exists(f"{path}-2")
    faults.seen.clear()
    faults.first_times()
    with files.open(path) as file:
        assert b"".join(iter(lambda: file.read(1_000_000), b"")) == content
        file.seek(-5, os.SEEK_END)
        assert file.read() == content[-5:]


def test_stores_checkpoints_and_models_are_written_through_failures(bucket, faults, model):
    dtrace.write_dataset(f"{bucket}/store", X + 1, y)
    store = dtrace.write_dataset(f"{bucket}/store", X, y, overwrite=True)
    assert_array_equal(read_all(store).X, X)
    job = dtrace.LogisticRegression(alpha_ratio=0.9, tol=0.01, checkpoint=f"{bucket}/run[1]")
    first = job.fit(store).result_
    faults.seen.clear()
    assert job.fit(store).result_.history == first.history  # With its times, so not made anew.
    model.save(f"{bucket}/model[1]")
    assert_array_equal(dtrace.load(f"{bucket}/model[1]").coef_, model.coef_)
    assert {request[0] for request in faults.seen} >= {"GET", "HEAD", "PUT"}
    faults.only("nothing", 503)
    names = fsspec.filesystem("s3").find(bucket)
    assert not [name for name in names if "partial" in name or "pass-" in name]


def test_an_opened_zarr_group_on_an_object_store(bucket, faults):
    faults.only("nothing", 503)
    write_group(f"{bucket}/group")
    dtrace.write_dataset(f"{bucket}/own", X, y)
    groups = [zarr.open_group(f"{bucket}/{name}", mode="r") for name in ("group", "own")]
    faults.seen.clear()
    faults.first_times()
    for group in groups:
        assert_array_equal(read_all(dtrace.open_dataset(group)).X, X)


@pytest.mark.parametrize("place", ["local", "memory", "bucket"])
def test_saving_never_touches_a_folder_or_a_neighbour(place, model, tmp_path, request):
    roots = {"local": str(tmp_path), "memory": f"memory://{tmp_path.name}"}
    root = Location.of(roots.get(place) or request.getfixturevalue("bucket"))
    for key in ("models/other", "m1", "old[1]/inner/file", "old1/file"):
        root.write(key, b"precious")
    with pytest.raises(StoreError, match="models: it is a folder"):
        model.save(f"{root.url}/models")
    with pytest.raises(ValueError, match="is a folder, not a"):
        dtrace.load(f"{root.url}/models")
    for _ in range(2):
        model.save(f"{root.url}/m[1]")
    root.remove("old[1]")
    assert sorted(root.entries()) == ["m1", "m[1]", "models", "old1"]
    assert root.read("m1").tobytes() == root.read("models/other").tobytes() == b"precious"
    assert_array_equal(dtrace.load(f"{root.url}/m[1]").coef_, model.coef_)


def predict_to(output, model, tmp_path, *flags):
    model.save(tmp_path / "model")
    np.save(tmp_path / "X.npy", X)
    return main(["predict", f"{tmp_path}/model", f"{tmp_path}/X.npy", "-o", output, *flags])


def test_outputs_are_written_through_failures(bucket, faults, model, tmp_path):
    assert predict_to(f"{bucket}/a.csv", model, tmp_path) == 0
    for flags in ([], ["--overwrite"]):
        faults.seen.clear()
        assert predict_to(f"{bucket}/a.zarr", model, tmp_path, *flags) == 0
    faults.seen.clear()
    assert predict_to(f"{bucket}/a.csv", model, tmp_path) != 0  # A 503 is not "nothing there".
    faults.rule = lambda request, times: None
    assert_array_equal(pd.read_csv(f"{bucket}/a.csv")["prediction"], model.predict(X))
    assert_array_equal(zarr.open(f"{bucket}/a.zarr", mode="r")["prediction"], model.predict(X))


def test_an_upload_that_fails_loses_nothing(bucket, faults, model, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    faults.rule = lambda request, times: request[0] == "PUT" and "predictions" in request[1] and 503
    with dask.config.set({"dtrace.read-retries": 1}):
        assert predict_to(f"{bucket}/a.zarr", model, tmp_path) != 0
    (kept,) = tmp_path.glob("dtrace-*/a.zarr")
    assert "The output is kept" in " ".join(capsys.readouterr().err.split())
    assert_array_equal(zarr.open(kept, mode="r")["prediction"], model.predict(X))
    faults.rule = lambda request, times: None
    assert predict_to(f"{bucket}/a.zarr", model, tmp_path, "--overwrite") == 0
    assert ".dtrace-unfinished" not in Location.of(f"{bucket}/a.zarr").entries()
