"""An opened result gives the values that were saved with its coordinates, or an error."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stored import example
from xarray.testing import assert_identical

import fsu_dask as fsu
from fsu_dask.store import reading

ARCHIVES = Path(__file__).parents[1] / "stored_results"
ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["a", "b"])

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(params=["a.zarr", "a.nc"])
def out(request, tmp_path):
    return tmp_path / request.param


def level(value):
    return xr.Dataset({"density": ("x", np.full(4, float(value)))}, attrs={"fsu_dask_format": 1})


def stale():
    return pytest.raises(fsu.InputError, match=r"was replaced.*Open it again")


def test_each_save_makes_earlier_results_stale_and_gives_new_keys(out):
    opened = []
    for value in range(4):
        fsu.save(level(value), out, overwrite=True)
        opened.append(fsu.open_result(out))
        assert_identical(opened[-1].compute(), level(value))
    assert len({ds.density.data.name for ds in opened}) == 4
    assert fsu.open_result(out).density.data.name == opened[-1].density.data.name
    for ds in opened[:-1]:
        for earlier in (ds, pickle.loads(pickle.dumps(ds))):
            with stale():
                earlier.compute()


def test_saves_are_told_apart_where_the_clock_stands_still(out, monkeypatch):
    rename = fsu.store.install._rename_into_place

    def at_the_same_time(scratch, target, replace):
        new = Path(scratch.new.path)
        for path in (new, *new.rglob("*")):
            os.utime(path, (10**9, 10**9))
        rename(scratch, target, replace)

    monkeypatch.setattr(fsu.store.install, "_rename_into_place", at_the_same_time)
    opened = []
    for value in range(3):
        fsu.save(level(0).assign(other=level(value).density, last=level(0).density), out, True)
        opened.append(fsu.open_result(out))
    for ds in opened[:-1]:
        with stale():
            ds.compute()


@pytest.mark.parametrize("node", ["", "a/b"])
def test_a_tree_and_its_panels_go_stale(tmp_path, node):
    fsu.save(fsu.pairs(ROWS, bandwidth=1, grid=5), tmp_path / "a.zarr")
    earlier = fsu.open_result(tmp_path / "a.zarr" / node)
    fsu.save(tree := fsu.pairs(ROWS[:9], bandwidth=1, grid=5), tmp_path / "a.zarr", overwrite=True)
    with stale():
        earlier.compute()
    assert_identical(fsu.open_result(tmp_path / "a.zarr/a/b").compute(), tree["a/b"].to_dataset())


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_store_of_an_earlier_release_goes_stale(tmp_path, suffix):
    shutil.unpack_archive(ARCHIVES / "format_4.zip", tmp_path)
    store = tmp_path / f"groups.{suffix}"
    earlier, values = fsu.open_result(store), fsu.open_result(store).density.values
    fsu.save(earlier.assign(density=2 * earlier.density), store, overwrite=True)
    with stale():
        earlier.density.compute()
    np.testing.assert_array_equal(fsu.open_result(store).density, 2 * values)


def test_a_removed_result_is_an_error(out):
    fsu.save(level(1), out)
    earlier = fsu.open_result(out)
    out.rename(out.with_name("elsewhere"))
    with pytest.raises(fsu.InputError, match="removed"):
        earlier.compute()


def test_a_result_that_is_replaced_while_it_is_opened_comes_whole(out, monkeypatch):
    fsu.save(example(0), out)
    decoded, waiting = reading._decoded, [example(1, rows=9)]

    def after_a_save(*arguments):
        if waiting:
            fsu.save(waiting.pop(), out, overwrite=True)
        return decoded(*arguments)

    monkeypatch.setattr(reading, "_decoded", after_a_save)
    assert_identical(fsu.open_result(out).compute(), example(1, rows=9))


@pytest.mark.parametrize("names", [["twice"], ["density", "twice"]])
def test_a_variable_can_be_added_lazily_from_the_store_itself(tmp_path, names):
    result = fsu.density(ROWS.a, bandwidth=1, grid=5)
    fsu.save(result, out := tmp_path / "a.zarr")
    ds = fsu.open_result(out)
    ds.assign(twice=2 * ds.density)[names].to_zarr(out, mode="a")
    np.testing.assert_array_equal(fsu.open_result(out).twice, 2 * result.density)
    assert fsu.open_result(out).density.data.name != ds.density.data.name


@pytest.mark.parametrize(
    ("archive", "name"),
    [(1, "dated"), (2, "calendar"), (3, "points"), (4, "groups"), (5, "pairs"), (None, "new")],
)
def test_any_lost_chunk_is_an_error(tmp_path, archive, name):
    store = tmp_path / f"{name}.zarr"
    if archive is None:
        ds = example().chunk(time=3)
        fsu.save(ds.assign_coords({"wet": ds.x > 0, "last seen": ds.time}), store)
    else:
        shutil.unpack_archive(ARCHIVES / f"format_{archive}.zip", tmp_path)
    chunks = [path for path in store.rglob("*") if path.is_file() and path.name != "zarr.json"]
    assert chunks
    for chunk in chunks[:: 3 if name == "pairs" else 1]:
        chunk.rename(tmp_path / "aside")
        with pytest.raises(fsu.InputError, match="damaged: its chunk"):
            fsu.open_result(store).compute()
        (tmp_path / "aside").rename(chunk)


@pytest.mark.parametrize("lost", ["density", "a"])
def test_a_lost_chunk_of_a_result_that_is_read_as_input(tmp_path, lost):
    result = fsu.density(ROWS.a, bandwidth=1, at="sample")
    fsu.save(result, store := tmp_path / "a.zarr")
    np.testing.assert_array_equal(fsu.read(store, ["a", "density"])["density"], result.density)
    (store / lost / "c/0").unlink()
    with pytest.raises(fsu.InputError, match=f"its chunk {lost}/c/0"):
        fsu.read(store, ["a", "density"])


def test_empty_chunks_that_xarray_leaves_out_are_not_lost(tmp_path):
    blank = level(np.nan).assign(n_points=("x", np.zeros(4, int)))
    fsu.save(blank, tmp_path / "ours.zarr")
    fsu.open_result(tmp_path / "ours.zarr").to_zarr(tmp_path / "copy.zarr")
    assert not (tmp_path / "copy.zarr/n_points/c/0").exists()
    assert_identical(fsu.open_result(tmp_path / "copy.zarr").compute(), blank)
    added = blank.assign(mine=("k", [0])).assign_coords(k=[0])
    added[["mine"]].to_zarr(tmp_path / "ours.zarr", mode="a")
    assert_identical(fsu.open_result(tmp_path / "ours.zarr").compute(), added)
