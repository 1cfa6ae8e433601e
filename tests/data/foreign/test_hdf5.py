"""What HDF5 would read wrongly without a word, and what a file at a URL costs."""

import pickle
import re
import threading
from operator import methodcaller

import anndata
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from benchmarks.storage import serving
from dtrace._data import StoreError, as_dataset, open_dataset
from dtrace._data.storage import ranges
from tests.data.reading import features, read_all

X = features()


def write(path, **members):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(members)
    return path


def read(source, **options):
    return read_all(as_dataset(open_dataset(source, **options), chunk_rows=7)).X


@pytest.fixture
def asked():
    return []


@pytest.fixture
def web(tmp_path, asked):
    with serving(tmp_path, asked.append) as url:
        yield url


@pytest.fixture(params=["local", "URL"])
def folder(request, tmp_path):
    return tmp_path if request.param == "local" else request.getfixturevalue("web")


def test_links_lead_to_their_own_array_or_to_an_error(tmp_path, folder):
    write(tmp_path / "parts/b.h5", X=X + 1, onward=h5py.ExternalLink("../c.h5", "/X"))
    write(tmp_path / "c.h5", X=X + 2)
    write(
        tmp_path / "a.h5",
        X=X,
        array=h5py.ExternalLink("parts/b.h5", "/X"),
        group=h5py.ExternalLink("parts/b.h5", "/"),
        soft=h5py.SoftLink("/group/onward"),
        moved=h5py.ExternalLink(str(tmp_path / "gone/c.h5"), "/X"),
    )
    for name, shift in {"X": 0, "array": 1, "group/X": 1, "soft": 2, "moved": 2}.items():
        assert_array_equal(read(f"{folder}/a.h5", X=name), X + shift)
    linked = open_dataset(f"{folder}/a.h5", X="soft")
    write(tmp_path / "c.h5", X=X[:9])
    assert linked._witness.observe() != linked._witness.expected
    for link, problem in [
        (h5py.ExternalLink("lost.h5", "/y"), "lost.h5, a file that is missing"),
        (h5py.ExternalLink("c.h5", "/y"), "/y in c.h5, which is missing"),
        (h5py.SoftLink("/sample_weight"), "circle"),
    ]:
        write(tmp_path / "d.h5", X=X, sample_weight=link)  # Optional, so easily overlooked.
        with pytest.raises(StoreError, match=problem):
            open_dataset(f"{folder}/d.h5")


@pytest.mark.parametrize("layout", [{"chunks": (10, 2)}, {"chunks": (10, 2), "compression": 4}, {}])
def test_what_was_never_written_needs_consent(tmp_path, folder, layout):
    expected = np.full_like(X, 7)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("X", X.shape, X.dtype, fillvalue=7, **layout)
        if layout:
            array[:20], array[:, :2] = expected[:20], expected[:, :2] = X[:20], X[:, :2]
    where = r"chunk at \(20, 2\)" if layout else "values"
    with pytest.raises(StoreError, match=rf'{where} of .*a\.h5/X .* missing.*chunks="fill"'):
        read(f"{folder}/a.h5")
    assert_array_equal(read(f"{folder}/a.h5", missing_chunks="fill"), expected)


def write_virtual(folder, regions):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    for number, region in enumerate(regions):
        write(folder / f"{number}.h5", X=X[region])
        layout[region] = h5py.VirtualSource(f"{number}.h5", "X", X[region].shape)
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
    return folder / "all.h5"


HALVES = np.s_[:15], np.s_[15:]


@pytest.mark.parametrize(
    "regions", [HALVES, (np.s_[::2], np.s_[1::2]), (np.s_[:, :1], np.s_[:, 1:])]
)
def test_a_virtual_dataset_is_read_while_its_sources_last(tmp_path, regions):
    dataset = open_dataset(write_virtual(tmp_path, regions))
    assert_array_equal(read_all(as_dataset(dataset, chunk_rows=7)).X, X)
    write(tmp_path / "1.h5", X=X[regions[1]], more=X)
    assert dataset._witness.observe() != dataset._witness.expected
    (tmp_path / "1.h5").unlink()
    with pytest.raises(StoreError, match=r"1\.h5"):
        read_all(dataset)
    with pytest.raises(StoreError, match=r"1\.h5, a source of .* is missing"):
        open_dataset(tmp_path / "all.h5", missing_chunks="fill")


def test_a_virtual_dataset_with_a_hole_is_refused(tmp_path, web):
    path = write_virtual(tmp_path, (np.s_[:15], np.s_[10:25]))  # As many values as the whole.
    with pytest.raises(StoreError, match=r"20 values of .* missing"):
        open_dataset(path)
    assert_array_equal(read(path, missing_chunks="fill"), X * (np.arange(30) < 25)[:, None])
    write_virtual(tmp_path, HALVES)
    with pytest.raises(StoreError, match="only on a local disk"):
        open_dataset(f"{web}/all.h5")
    for members, problem in [({"Z": X[15:]}, "a source of"), ({"X": X[16:]}, "too small")]:
        write(tmp_path / "1.h5", **members)
        with pytest.raises(StoreError, match=problem):
            open_dataset(path)
    with h5py.File(tmp_path / "1.h5", "w") as file:
        file.create_dataset("X", (15, 4), X.dtype, chunks=(5, 4))[:10] = X[15:25]
    with pytest.raises(StoreError, match=r"\(10, 0\) of .*1\.h5/X is missing"):
        open_dataset(path)


@pytest.mark.parametrize("way", [{"mode": "r+"}, {"locking": False}, {"swmr": True}])
@pytest.mark.parametrize("held", ["all.h5", "1.h5"])
def test_a_file_is_read_however_the_user_holds_it(tmp_path, client, way, held):
    path = write_virtual(tmp_path, HALVES)
    with h5py.File(tmp_path / held, **way):
        dataset = open_dataset(path)
        assert_array_equal(read_all(dataset).X, X)
        on_worker = client.submit(methodcaller("load"), dataset._parts[0], pure=False)
        assert_array_equal(on_worker.result().X, X)


def test_values_outside_the_file_that_are_cut_short(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=X, external=str(tmp_path / "values"))
    dataset = open_dataset(tmp_path / "a.h5")
    assert_array_equal(read_all(dataset).X, X)
    (tmp_path / "values").write_bytes(X.tobytes()[:-8])
    with pytest.raises(StoreError, match="cut short"):
        read_all(dataset)


def test_an_open_file_is_not_mistaken_for_its_namesake(tmp_path, monkeypatch):
    write(tmp_path / "a.h5", X=X), write(tmp_path / "other/a.h5", X=-X)
    monkeypatch.chdir(tmp_path)
    with h5py.File("a.h5") as file:
        monkeypatch.chdir("other")
        with pytest.raises(TypeError, match="no longer there"):
            open_dataset(file)


def test_a_remote_file_that_is_changed_or_cut_short(tmp_path, web, caplog, monkeypatch):
    monkeypatch.setattr("dtrace._data.foreign.hdf5_files._TRUST_SECONDS", 0)
    path = write(tmp_path / "a.h5", X=X)
    dataset = open_dataset(f"{web}/a.h5")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(StoreError, match="has changed"):
        read_all(dataset)
    with pytest.raises(StoreError, match="cut short or damaged"):
        open_dataset(f"{web}/a.h5")
    assert "trying again" not in caplog.text


@pytest.mark.parametrize("compression", [None, "lzf"])
@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_a_pass_fetches_a_remote_file_about_once(
    tmp_path, web, asked, layout, compression, monkeypatch
):
    monkeypatch.setattr("dtrace._data.foreign.hdf5_files._TRUST_SECONDS", 1e9)
    counts = np.random.default_rng(0).random((3000, 400), np.float32)
    anndata.AnnData(layout(counts)).write_h5ad(tmp_path / "a.h5ad", compression=compression)
    size = (tmp_path / "a.h5ad").stat().st_size
    assert size > ranges._LARGE_BYTES
    dataset = as_dataset(open_dataset(f"{web}/a.h5ad"), chunk_rows=1000)
    assert_array_equal(read_all(dataset).X, counts)
    spans = [re.findall(r"\d+", wanted) for _, _, wanted in asked if wanted]
    assert len(spans) == sum(each[:2] == ("GET", "/a.h5ad") for each in asked)
    assert sum(int(last) - int(first) + 1 for first, last in spans) < 1.4 * size
    assert len(asked) < 30


@settings(max_examples=6)
@given(
    st.none() | st.tuples(st.integers(1, 30), st.integers(1, 4)),
    st.sampled_from([0, 512, 4096]),
    st.sampled_from(["earliest", "latest"]),
    st.integers(1, 30),
)
def test_any_layout_reads_the_same_in_small_blocks(tmp_path_factory, chunks, user, version, rows):
    folder = tmp_path_factory.mktemp("layout")
    with h5py.File(folder / "a.h5", "w", userblock_size=user, libver=version) as file:
        file.create_dataset("X", data=X, chunks=chunks, fletcher32=chunks is not None)
    assert_array_equal(read(folder / "a.h5"), X)
    with pytest.MonkeyPatch.context() as patch, serving(folder, lambda request: None) as url:
        patch.setattr(ranges, "_LARGE_BYTES", 0)
        patch.setattr(ranges, "_BLOCK_BYTES", 500)
        dataset = pickle.loads(pickle.dumps(open_dataset(f"{url}/a.h5")))
        assert_array_equal(read_all(as_dataset(dataset, chunk_rows=rows)).X, X)


def test_other_threads_can_use_h5py_while_a_request_is_out(tmp_path):
    """fsspec's thread does so whenever it collects garbage, and would then never answer."""
    path, waits = write(tmp_path / "a.h5", X=X), []

    def use_h5py(request):
        other = threading.Thread(target=lambda: h5py.File(path).close())
        other.start()
        other.join(10)
        waits.append(other.is_alive())

    with serving(tmp_path, use_h5py) as url:
        assert_array_equal(read(f"{url}/a.h5"), X)
    assert waits and not any(waits)
