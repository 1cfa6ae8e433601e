"""Stores on a real S3-compatible server, on loopback, with made-up keys."""

import logging
import os
import socket
import traceback
from operator import methodcaller

import fsspec
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

from dtrace._data import DatasetWriter, Location, StoreError, open_dataset, write_dataset
from tests.data.reading import features, read_all

X, y = features(), np.arange(30) % 3
SECRET = "made-up-secret"


def options_for(port):
    return {
        "endpoint_url": f"http://127.0.0.1:{port}",
        "key": "made-up-key",
        "secret": SECRET,
        "client_kwargs": {"region_name": "eu-west-1"},
        "config_kwargs": {"retries": {"total_max_attempts": 1}, "proxies": {}},
    }


@pytest.fixture(scope="module")
def options():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        server.start()
        options = options_for(server.get_host_and_port()[1])
        fsspec.filesystem("s3", **options).mkdir("bucket")
        yield options
        server.stop()


def test_write_overwrite_and_damage(options, caplog):
    caplog.set_level(logging.INFO)
    url, files = "s3://bucket/own/train.zarr", fsspec.filesystem("s3", **options)
    first = write_dataset(url, sparse.csr_array(X), y, storage_options=options)
    keys = files.find("bucket/own")
    with pytest.raises(FileExistsError):
        write_dataset(url, X, storage_options=options)
    writer = DatasetWriter(url, overwrite=True, storage_options=options)
    with pytest.raises(KeyboardInterrupt), writer:
        writer.append(X)
        raise KeyboardInterrupt
    assert files.find("bucket/own") == keys
    assert_array_equal(read_all(first).X, X)

    second = write_dataset(url, -X, chunk_rows=20, overwrite=True, storage_options=options)
    assert_array_equal(read_all(second).X, -X)
    assert first._witness.observe() != first._witness.expected
    contents = files.cat(files.find("bucket/own"))
    assert len(contents) == 4  # Two documents and two chunks: nothing old or staged is left.

    files.rm_file("bucket/own/train.zarr/X/c/1/0")
    with pytest.raises(StoreError, match=f"X/c/1/0 of {url} is missing") as caught:
        read_all(second)
    shown = [second, second._parts[0], vars(second._parts[0]), second._witness, caught.value]
    assert SECRET not in repr([shown, contents, caplog.text])


def test_other_objects_are_never_replaced_and_no_bucket_is_made(options):
    files = fsspec.filesystem("s3", **options)
    files.pipe("bucket/photos/cat.jpg", b"cat")
    for url in "s3://bucket/photos", "s3://bucket/photos/cat.jpg":
        with pytest.raises(StoreError, match="not a dtrace store"):
            write_dataset(url, X, overwrite=True, storage_options=options)
    with pytest.raises(StoreError, match="bucket does not exist"):
        write_dataset("s3://typo/train.zarr", X, storage_options=options)
    with pytest.raises(FileNotFoundError, match="s3://bucket/typo"):
        open_dataset("s3://bucket/typo", storage_options=options)
    assert files.cat("bucket/photos/cat.jpg") == b"cat"


def test_a_foreign_group_is_read_by_workers(options, client):
    url = "s3://bucket/foreign.zarr"
    group = zarr.open_group(url, mode="w", storage_options=options)
    array = group.create_array("X", data=X, chunks=(5, 4), shards=(15, 4))
    dataset = open_dataset(url, storage_options=options)
    witness = dataset._witness
    worker = min(client.nthreads())
    loading = client.submit(methodcaller("load"), dataset._parts[0], workers=worker)
    assert_array_equal(loading.result().X, X)
    assert client.submit(witness.observe, workers=worker).result() == witness.expected
    assert SECRET not in repr([loading.key, dataset, witness, dataset._parts[0]._pieces])
    array[0, 0] = 1
    assert witness.observe() != witness.expected


def test_a_server_that_is_down_is_worth_retrying(options, monkeypatch):
    monkeypatch.setattr("dtrace._data.retrying.DEFAULT_RETRIES", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match=r"s3://bucket/train\.zarr") as caught:
            open_dataset(
                "s3://bucket/train.zarr", storage_options=options_for(closed.getsockname()[1])
            )
    assert not isinstance(caught.value, StoreError)


def test_credentials_are_scrubbed_from_what_a_file_system_raises():
    password, token = "hunter2", "signed-token"
    url = f"memory://me:{password}@host/data?sig={token}"
    location = Location.of(url, {"client_kwargs": {"aws_secret_access_key": SECRET}})
    with pytest.raises(OSError, match="memory://host/data") as caught, location.guard("read"):
        raise RuntimeError(f"{url} refused {SECRET} and {password}")
    text = "".join(traceback.format_exception(caught.value))
    assert not any(each in text for each in (password, token, SECRET))
