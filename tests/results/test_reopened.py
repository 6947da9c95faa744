"""A result still works after xarray has rearranged it, and after a trip through a file."""

import json
import pickle
from functools import cache

import cftime
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from clusters import loopback_cluster
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from stored import example, names_in

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.store import netcdf

A, B = np.random.default_rng(2).random((2, 900))
Y = {"up": A + 10 * B, "down": -A}
NAMES = [("km/h", "m/s"), ("b", "a"), ("air time", "density"), ("pc1", "% wet")]


def fit(names, **keywords):
    x = {name: xr.Variable("row", v, {"units": "m"}) for name, v in zip(names, (A, B), strict=True)}
    return fsu.regress(x, Y, bandwidth=1.0, grid=[11, 12], **keywords)


def backwards(ds):
    return ds.isel(dict.fromkeys(ds.dims, slice(None, None, -1)))


def through(write, read, suffix):
    def trip(ds, folder):
        write(ds, folder / f"a.{suffix}")
        return read(folder / f"a.{suffix}")

    return trip


def to_netcdf3(ds, path):
    """As docs/format.md says."""
    lists = {k: v for k, v in ds.attrs.items() if isinstance(v, list) and str in map(type, v)}
    ds.assign_attrs({k: json.dumps(v) for k, v in lists.items()}).to_netcdf(path, engine="scipy")


TRIPS = {
    "transpose": lambda ds, _: ds.transpose(),
    "sortby": lambda ds, _: ds.sortby(list(ds.dims)),
    "backwards": lambda ds, _: backwards(ds).transpose(),
    "open_zarr": through(fsu.save, xr.open_zarr, "zarr"),
    "open_dataset": through(fsu.save, xr.open_dataset, "nc"),
    "scipy": through(to_netcdf3, xr.load_dataset, "nc"),
    "netcdf4": through(
        lambda ds, path: ds.to_netcdf(path, engine="netcdf4"), fsu.open_result, "nc"
    ),
}


def picture(ds):
    figure = fsu.plot(ds.sel(response="up"))
    axes = figure.axes[0]
    return axes.get_xlabel(), axes.get_ylabel(), axes.collections[0].get_array().filled(np.nan)


@cache
def picture_before_the_trip(names, rotate):
    return picture(fit(names, rotate=rotate))[2]


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
@pytest.mark.parametrize("trip", TRIPS)
@pytest.mark.parametrize(
    ("names", "rotate"), [*((names, False) for names in NAMES), (NAMES[1], True)]
)
def test_axes_are_found_by_label(names, rotate, trip, tmp_path):
    if names == NAMES[3] and trip in ("scipy", "netcdf4"):
        names = ("pc1", "wet")  # those writers refuse a name that begins with a sign
    ds = fit(names, rotate=rotate)
    changed = TRIPS[trip](ds, tmp_path)
    for points in ({names[1]: [0.6], names[0]: [0.3]}, [[0.3, 0.6]]):
        at = fsu.interpolate(changed, points).sel(response="up")
        assert_allclose(at.estimate, 6.3)
        assert_allclose(at.gradient.sel(axis=list(names)).squeeze(), [1, 10])
    *labels, values = picture(changed)
    assert labels == [f"{name} [m]" for name in names]
    assert_allclose(values, picture_before_the_trip(names, rotate), atol=1e-12)


def test_a_renamed_axis_keeps_its_column():
    ds = fit(("b", "a")).rename(b="c", bandwidth_b="bandwidth_c").transpose()
    for name in "bc":
        assert_allclose(fsu.interpolate(ds, {name: [0.3], "a": [0.6]}).estimate[0, 0], 6.3)


def test_lists_of_text_are_plain_lists():
    columns = fit(("b", "a")).columns
    assert type(columns) is list
    assert columns == json.loads(json.dumps(columns)) == pickle.loads(pickle.dumps(columns))
    assert repr(columns) == "['b', 'a']"
    assert_array_equal(np.atleast_1d(columns), np.array(["b", "a"]), strict=True)
    assert list(pd.DataFrame({"a": A, "b": B})[columns]) == ["b", "a"]


MOMENTS = pd.Timestamp("2024", tz="Europe/Paris") + pd.to_timedelta(A, "D")
RESULTS = {
    "one axis": lambda: fsu.density({"air time": xr.Variable("n", A, {"units": "days since 1"})}),
    "rotated": lambda: fit(("größe", "a"), rotate=True, standard_error=True),
    "times": lambda: fsu.density({"t": MOMENTS, "d": pd.to_timedelta(B, "h")}, grid=9),
    "calendar": lambda: fsu.density(cftime.num2date(99 * A, "days since 1-1-1", "noleap")),
    "standard": lambda: fsu.density(cftime.num2date(99 * A, "days since 1999-1-1", "standard")),
    "lazy": lambda: fsu.regress(da.from_array(np.c_[A, B], 300), A, grid=20),
    "odd attributes": lambda: fsu.density(A).assign_attrs(
        options={"sheet": ["1"]}, flag=True, none=None, one=[1], mixed=[1, "a"], text="", no=[]
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", ["a.zarr", "a.nc", "memory://results/a.nc"])
@pytest.mark.parametrize("result", RESULTS)
def test_it_opens_as_it_was_saved(result, target, tmp_path):
    ds, target = RESULTS[result](), target if "://" in target else tmp_path / target
    fsu.save(ds, target, overwrite=True)
    fsu.save(fsu.open_result(target), target, overwrite=True)
    opened, ds = fsu.open_result(target).compute(), ds.compute()
    xr.testing.assert_identical(opened, ds)
    assert repr(sorted(opened.attrs.items())) == repr(sorted(ds.attrs.items()))
    assert all(opened[name].dtype == ds[name].dtype for name in ds.variables)
    assert len(names_in(tmp_path)) <= 1


def test_netcdf_from_a_cluster(tmp_path):
    with loopback_cluster(2) as cluster, Client(cluster):
        ds = RESULTS["lazy"]()
        fsu.save(ds, tmp_path / "a.nc")
        xr.testing.assert_identical(fsu.open_result(tmp_path / "a.nc").compute(), ds.compute())
    assert names_in(tmp_path) == ["a.nc"]


def test_netcdf_replaces_only_a_result_and_only_on_request(tmp_path):
    target = tmp_path / "a.nc"
    fsu.save(example(), target)
    with pytest.raises(fsu.InputError, match="overwrite=True"):
        fsu.save(example(1), target)
    fsu.save(example(1), target, overwrite=True)
    assert fsu.open_result(target).seed == 1
    xr.Dataset({"notes": 1}).to_netcdf(target, "a", group="mine", engine="h5netcdf")
    xr.Dataset({"data": 1}).to_netcdf(tmp_path / "b.nc")
    (tmp_path / "c.nc").write_text("CDF, but no NetCDF")
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(fsu.InputError, match="never replaced"):
            fsu.save(example(), path, overwrite=True)
        assert path.read_bytes() == before
    with pytest.raises(fsu.InputError, match="no finished"):
        fsu.open_result(tmp_path / "b.nc")


def test_a_zarr_store_that_is_named_like_netcdf(tmp_path):
    fsu.save(example(), tmp_path / "a.zarr")
    target = (tmp_path / "a.zarr").rename(tmp_path / "a.nc")
    assert fsu.open_result(target).seed == 0
    fsu.save(example(1), target, overwrite=True)
    assert target.is_file() and fsu.open_result(target).seed == 1
    assert names_in(tmp_path) == ["a.nc"]


@pytest.mark.parametrize("exists", [False, True])
def test_a_write_that_is_cut_short_leaves_what_was_there(tmp_path, monkeypatch, exists):
    target, add, calls = tmp_path / "a.nc", netcdf._Writer.add, iter(range(3))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        add(*arguments)

    if exists:
        fsu.save(example(), target)
    monkeypatch.setattr(netcdf._Writer, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fsu.save(example(1).chunk(), target, overwrite=True)
    assert names_in(tmp_path) == ["a.nc"] * exists
    assert not exists or fsu.open_result(target).seed == 0


def run(line):
    return main(line.split())


def test_the_command_writes_and_reads_netcdf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"a": A, "y": 3 * A}).to_csv("t.csv", index=False)
    assert run("regress t.csv --x a --y y --bandwidth 0.3 --na-value x --out r.nc") == 0
    assert xr.load_dataset("r.nc").n_samples == len(A)
    assert run("info r.nc") == 0
    assert "Local linear regression of y on a" in capsys.readouterr().out
    assert run("plot r.nc --out r.png") == 0
    assert run("interpolate r.nc t.csv --out fitted.csv") == 0
    assert_allclose(pd.read_csv("fitted.csv").estimate, 3 * A, atol=1e-9)
    assert run("density r.nc --x estimate --out r.nc --overwrite") == 2
