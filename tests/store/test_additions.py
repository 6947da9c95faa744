"""What a user has added to a stored result is never lost to a job."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stored import files_in
from xarray.testing import assert_identical

import fsu_dask as fsu

ARCHIVES = Path(__file__).parents[1] / "stored_results"
ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["air time", "total"])
CUBE = xr.DataArray(
    ROWS.to_numpy(),
    {"t": np.arange(40.0), "site name": ("site", ["a", "b"]), "z": ("site", [1, 2]), "run": 3},
    ("t", "site"),
)
SMALL = {"bandwidth": 20, "grid": 4}

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def plain():
    return fsu.density([1.0, 2.0], **SMALL)


def add(addition, store, **where):
    if store.suffix == ".nc":
        addition.to_netcdf(store, mode="a", engine="h5netcdf", **where)
    else:
        attrs = {} if where.get("group") == "mine" else xr.open_zarr(store, **where).attrs
        addition.assign_attrs(attrs).to_zarr(store, mode="a", **where)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_whatever_a_job_makes_can_be_replaced(tmp_path, suffix):
    by = {"home port": ["a", "b"] * 20}
    fit = fsu.regress(ROWS, ROWS, by=by, keep_sums=True, standard_error=True, **SMALL)
    for result in (
        fit,
        fit.isel({"air time": 0, "home port": 1, "response": 0}),
        fsu.density(ROWS, cumulative=True, **SMALL),
        fsu.density(ROWS, rotate=True, **SMALL),
        fsu.density(ROWS, rotate=True, at="sample", by=by, bandwidth=1),
        fsu.regress(CUBE.t, CUBE, dim="t", **SMALL),
        fsu.regress(CUBE.t, CUBE, dim="t", at="sample", bandwidth=3),
        fsu.interpolate(fsu.density(ROWS["total"], **SMALL), [0.0]),
        *([fsu.pairs(ROWS, by=by, **SMALL)] if suffix == "zarr" else []),
        plain(),
    ):
        fsu.save(result, tmp_path / f"a.{suffix}", overwrite=True)
        fsu.save(xr.Dataset(), tmp_path / f"a.{suffix}", overwrite=True)
        assert not fsu.open_result(tmp_path / f"a.{suffix}").variables


@pytest.mark.parametrize("number", range(1, 6))
def test_stores_of_earlier_releases_are_replaced_only_without_additions(tmp_path, number):
    shutil.unpack_archive(ARCHIVES / f"format_{number}.zip", tmp_path)
    for store in [*tmp_path.glob("*.zarr"), *tmp_path.glob("*.nc")]:
        copy = store.with_stem("added")
        (shutil.copytree if store.is_dir() else shutil.copy)(store, copy)
        add(xr.Dataset({"my notes": ("k", [1.0])}), copy)
        with pytest.raises(fsu.InputError, match="holds 'my notes'"):
            fsu.save(plain(), copy, overwrite=True)
        (shutil.rmtree if store.is_dir() else Path.unlink)(copy)
        fsu.save(plain(), store, overwrite=True)
        assert_identical(fsu.open_result(store).compute(), plain())


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
@pytest.mark.parametrize(
    "addition",
    [
        xr.Dataset({"cdf": ("x0", np.ones(4))}),
        xr.Dataset({"estimate": 1.5}),
        xr.Dataset({"bandwidth_tried": 1.5}),
        xr.Dataset(coords={"zone": ("x0", [1, 1, 2, 2])}),
    ],
    ids=lambda ds: next(iter(ds.variables)),
)
def test_an_addition_goes_only_if_it_is_carried_or_dropped_on_purpose(tmp_path, name, addition):
    fsu.save(plain(), store := tmp_path / name)
    earlier = fsu.open_result(store).load()
    add(addition, store)
    before = files_in(tmp_path)
    for lacking in (plain(), earlier):
        with pytest.raises(fsu.InputError, match="would be lost"):
            fsu.save(lacking, store, overwrite=True)
    assert files_in(tmp_path) == before
    fsu.save(plain().merge(addition), store, overwrite=True)
    fsu.save(fsu.open_result(store).drop_vars(addition.variables), store, overwrite=True)
    assert_identical(fsu.open_result(store).compute(), plain())


@pytest.mark.parametrize(("group", "named"), [("mine", "mine"), ("total", "total/notes")])
def test_additions_to_a_tree(tmp_path, group, named):
    fsu.save(tree := fsu.pairs(ROWS, **SMALL), store := tmp_path / "a.zarr")
    add(xr.Dataset({"notes": 1.5}), store, group=group)
    with pytest.raises(fsu.InputError, match=f"holds '{named}'"):
        fsu.save(tree, store, overwrite=True)
