"""What is saved is what xarray reads back."""

import json
import subprocess
import sys
import threading
import uuid
import weakref
from itertools import pairwise

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from stored import example, files_in, load, names_in
from xarray.testing import assert_identical

import fsu_dask as fsu
from fsu_dask.store import check_target, open_result
from fsu_dask.store.chunks import MAX_CHUNK_BYTES, align, choose_chunks

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "result.zarr"


def chunkings(size):
    cuts = st.lists(st.integers(0, size), max_size=5)
    return cuts.map(lambda cuts: tuple(b - a for a, b in pairwise([0, *sorted(cuts), size])))


@pytest.mark.parametrize("chunks", [None, {"time": 2}, {"time": (1, 3, 2), "x": (3, 1)}])
def test_round_trip_keeps_values_and_types(out, chunks):
    ds = example().assign(n_points=lambda ds: xr.zeros_like(ds.degree, dtype="int64"))
    given = ds.copy(deep=True) if chunks is None else ds.chunk(chunks)
    fsu.save(given, out)
    assert_identical(load(out), ds)
    assert_identical(given.compute(), ds)
    for name in ("n_points", "degree", "estimate", "time", "bandwidth_time"):
        assert load(out)[name].dtype == ds[name].dtype
    assert names_in(out.parent) == [out.name]


@given(rows=chunkings(12), columns=chunkings(4))
def test_any_chunking_is_stored_whole(rows, columns):
    ds = example(rows=12)[["estimate"]]
    lazy = ds.copy(data={"estimate": da.from_array(ds.estimate.values, chunks=(rows, columns))})
    url = f"memory://{uuid.uuid4().hex}"
    fsu.save(lazy, url)
    assert_identical(load(url), ds)
    fsspec.filesystem("memory").rm(url, recursive=True)


@given(
    rows=st.integers(1, 10**9).flatmap(chunkings) | st.just((10_000_019,) * 3),
    width=st.sampled_from([1, 400, 2_000_003]),
)
def test_chunks_are_bounded_and_belong_to_one_task(rows, width):
    rows = tuple(-(-size // width) for size in rows)
    block = da.empty((sum(rows), width), chunks=(rows, (width,)))
    variable = xr.Variable(("a", "b"), block)
    lengths = choose_chunks([variable])
    assert 8 * lengths["a"] * lengths["b"] <= MAX_CHUNK_BYTES
    assert lengths["a"] * lengths["b"] >= min(2**15, block.size // (2 * len(rows)))
    edges = np.cumsum(align(variable, lengths).chunks[0])
    assert not np.any(edges[edges < sum(rows)] % lengths["a"])


def test_slabs_are_computed_once_and_let_go(out):
    held, most_held, lock = [], [], threading.Lock()

    def slab(index):
        values = np.full((3, 5), float(index))
        with lock:
            held.append(weakref.ref(values))
            most_held.append(sum(reference() is not None for reference in held))
        return values, values + 1

    slabs = [dask.delayed(slab)(index) for index in range(60)]
    ds = xr.Dataset(
        {
            name: (
                ("a", "b"),
                da.concatenate([da.from_delayed(s[i], (3, 5), float) for s in slabs]),
            )
            for i, name in enumerate(["density", "estimate"])
        }
    )
    with dask.config.set(num_workers=2):
        fsu.save(ds, out)
    assert len(held) == 60
    assert max(most_held) <= 10
    np.testing.assert_array_equal(load(out).estimate[::3, 0], np.arange(1, 61))
    assert xr.open_zarr(out).chunksizes["a"] == (3,) * 60


@pytest.mark.parametrize(
    "pick",
    [
        lambda ds: ds,
        lambda ds: ds.isel(time=slice(1, None)),
        lambda ds: ds.isel(time=slice(0, 0)),
        lambda ds: ds.isel(time=3, axis=1),
        lambda ds: ds.isel(time=[4, 0, 1]).transpose("x", ...),
        lambda ds: ds[["degree"]].assign(known=ds.degree >= 0),
    ],
)
def test_a_reopened_result_saves_over_its_own_source(out, pick):
    fsu.save(example().chunk(time=2), out)
    fsu.save(pick(xr.open_zarr(out, decode_timedelta=False)), out, overwrite=True)
    assert_identical(load(out), pick(example()))


def test_awkward_names_units_and_times_survive(out):
    dim = "air speed [m]"
    ds = xr.Dataset(
        {"gradient": ((dim, "lag", "day"), np.ones((2, 2, 1)), {"units": "K / (days since 2000)"})},
        coords={
            dim: (dim, [0.5, 1.5], {"units": "months since launch"}),
            f"bandwidth_{dim}": (dim, [1.0, 2.0]),
            "lag": ("lag", np.array([1, 2], "m8[us]"), {"units": "us"}),
            "day": np.array(["1500-01-01"], "M8[s]"),
        },
        attrs={"fsu_dask_format": 1},
    )
    fsu.save(ds, out)
    assert_identical(open_result(out).compute(), ds)
    plain = xr.open_zarr(out, drop_variables="day")
    np.testing.assert_array_equal(plain[dim], [0.5, 1.5])


def test_a_real_result_opens_without_this_package_or_a_warning(out):
    rng = np.random.default_rng(0)
    when = np.datetime64("2024-01-01", "ns") + rng.integers(0, 10**15, 300).astype("m8[ns]")
    x = {"when": when, "height": rng.normal(size=300)}
    ds = fsu.regress(x, rng.normal(size=(300, 2)), bandwidth=["24h", 0.6], grid=9, extrapolate=True)
    assert (ds.degree == -1).any() and (ds.n_points == 0).any()
    fsu.save(ds, out)
    assert_identical(load(out), ds)
    program = (
        "import sys, warnings, xarray, zarr, dask.array; sys.modules['fsu_dask'] = None;"
        "warnings.simplefilter('error'); ds = xarray.open_zarr(sys.argv[1]).load();"
        "print(ds.n_points.dtype.kind, ds.when.dtype.kind, ds.n_points.sum().item())"
    )
    done = subprocess.run([sys.executable, "-c", program, out], capture_output=True, text=True)
    assert (done.stderr, done.stdout) == ("", f"i M {ds.n_points.sum().item()}\n")


def test_paths_of_every_kind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    for name in ("new/folders/a.zarr/", "empty", "b [1] #?.zarr", "n" * 250):
        fsu.save(example(), name)
        assert_identical(open_result(tmp_path / name).compute(), example())
    (tmp_path / "link").symlink_to("empty")
    fsu.save(example(1), (tmp_path / "link").as_uri(), overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert_identical(load(tmp_path / "empty"), example(1))


def test_overwrite_is_needed_and_leaves_nothing_of_the_old(out):
    fsu.save(example(), out)
    with pytest.raises(fsu.InputError, match="overwrite=True"):
        fsu.save(example(1), out)
    assert_identical(load(out), example())
    fsu.save(example(1)[["degree"]], out, overwrite=True)
    assert_identical(load(out), example(1)[["degree"]])
    assert not (out / "estimate").exists()


def test_overwrite_replaces_nothing_but_a_result(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("mine")
    xr.Dataset({"a": ("b", [1])}).to_zarr(tmp_path / "data.zarr", consolidated=False)
    for name, added in [("top", "picture.png"), ("deep", "degree/c/notes.txt")]:
        fsu.save(example(), tmp_path / name)
        (tmp_path / name / added).write_text("mine")
    before = files_in(tmp_path)
    for name in ("file", "file/inside", "folder", "data.zarr", "top", "deep", "top/degree", "."):
        with pytest.raises(fsu.InputError, match="another output"):
            fsu.save(example(1), tmp_path / name, overwrite=True)
    assert files_in(tmp_path) == before


def test_the_input_is_never_the_output(out):
    fsu.save(example(), out)
    (out.parent / "link").symlink_to(out)
    for source in (out, out / "estimate", out.parent / "link", out.as_uri()):
        with pytest.raises(fsu.InputError, match="input"):
            check_target(out, True, [source])
    check_target(out, True, [f"{out}2"])


def test_a_target_that_appears_during_the_computing_is_kept(out):
    def intrude(block):
        out.mkdir(exist_ok=True)
        (out / "notes.txt").write_text("mine")
        return block

    data = da.ones(3).map_blocks(intrude, meta=np.empty(0))
    with pytest.raises(fsu.InputError, match="isn't an fsu-dask result"):
        fsu.save(xr.Dataset({"density": ("x", data)}), out, overwrite=True)
    assert (names_in(out.parent), names_in(out)) == ([out.name], ["notes.txt"])


@pytest.mark.parametrize(
    ("ds", "store", "message"),
    [
        (example().estimate, "a.zarr", "Dataset"),
        (example(), None, "path or a URL"),
        (example(), "", "path or a URL"),
        (example(), ".", "current folder"),
        (example(), "nosuch://a.zarr", "nosuch"),
        (example().rename(degree="../a"), "a.zarr", "rename"),
        (example().assign_attrs(a=object()), "a.zarr", "can't be stored"),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, ds, store, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fsu.InputError, match=message):
        fsu.save(ds, store)
    assert names_in(tmp_path) == []


def test_only_finished_results_of_a_known_format_open(out):
    with pytest.raises(fsu.InputError, match="no finished"):
        open_result(out)
    fsu.save(example(), out)
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["fsu_dask_format"] = 99
    (out / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(fsu.InputError, match=r"format 99.*Upgrade"):
        open_result(out)
    (out / "zarr.json").write_text("{")
    with pytest.raises(fsu.InputError, match="no finished"):
        open_result(out)
