"""A result stored by any release opens whole in every later one.

Each archive was written by its script in `stored_results/`, that of format 1 with release 0.1.0.
It stands for users' files, so it is never written again: a new format adds an archive beside it.
"""

import json
import shutil
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.store import open_result

ARCHIVES = Path(__file__).parents[1] / "stored_results"
NAMES = ["rotated", "dated"]
HOURS, HEIGHTS = np.array([20.0, 24.25, 29.5]), np.array([4.0, 5.5, 5.0])
POINTS = {
    "when": pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(HOURS, "h"),
    "height": HEIGHTS,
}


def opened_as_saved(store, version):
    ds, saved = open_result(store).compute(), json.loads(store.with_suffix(".json").read_text())
    assert json.loads(json.dumps(ds.to_dict(), default=repr)) == saved
    assert saved["attrs"]["fsu_dask_format"] == version
    return ds


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(ARCHIVES / "format_1.zip", tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("opener", [open_result, xr.open_zarr], ids=["fsu-dask", "xarray"])
@pytest.mark.parametrize("name", NAMES)
def test_everything_that_was_saved_is_read(folder, name, opener):
    saved = json.loads((folder / f"{name}.json").read_text())
    ds = opener(folder / f"{name}.zarr").compute()
    assert ds.attrs == saved["attrs"]
    assert ds.attrs["fsu_dask_format"] == 1
    assert (set(ds.coords), set(ds.data_vars)) == (set(saved["coords"]), set(saved["data_vars"]))
    for key, record in (saved["coords"] | saved["data_vars"]).items():
        assert (list(ds[key].dims), ds[key].attrs) == (record["dims"], record["attrs"])
        expected = np.array(record["data"], record["dtype"])
        if expected.dtype.kind in "iuf":
            assert ds[key].dtype == expected.dtype
        np.testing.assert_array_equal(ds[key].values, expected)


@pytest.mark.parametrize("opener", [open_result, xr.open_zarr], ids=["fsu-dask", "xarray"])
@pytest.mark.parametrize("name", NAMES)
def test_interpolation_finds_the_planes_that_were_fitted(folder, name, opener):
    at = fsu.interpolate(opener(folder / f"{name}.zarr"), POINTS)
    rising, falling = (at.estimate.sel(response=response) for response in ("rising", "falling"))
    np.testing.assert_allclose(rising, 1 + 0.5 * HOURS + 2 * HEIGHTS, rtol=1e-8)
    np.testing.assert_allclose(falling, 100 - HOURS - 3 * HEIGHTS, rtol=1e-8)
    slopes = at.gradient.sel(response="falling").transpose("point", "axis")
    np.testing.assert_allclose(slopes, [[-1 / 3600, -3]] * 3, rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_it_can_be_described_and_replaced(folder, name, capsys):
    store = folder / f"{name}.zarr"
    assert main(["info", str(store)]) == 0
    assert "rising" in capsys.readouterr().out
    smaller = open_result(store)[["density"]].compute()
    fsu.save(smaller, store, overwrite=True)
    xr.testing.assert_identical(open_result(store).compute(), smaller)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_format_2_keeps_its_calendar(tmp_path, suffix, capsys):
    shutil.unpack_archive(ARCHIVES / "format_2.zip", tmp_path)
    store = tmp_path / f"calendar.{suffix}"
    ds = opened_as_saved(store, version=2)
    point = {"when": [cftime.Datetime360Day(850, 2, 30)], "sea level": [4.0]}
    np.testing.assert_allclose(fsu.interpolate(ds, point).estimate, 1 + 59 + 8)
    assert main(["info", str(store)]) == 0
    assert "(360_day calendar), bandwidth 40 d" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_format_3_keeps_its_points(tmp_path, suffix, capsys):
    shutil.unpack_archive(ARCHIVES / "format_3.zip", tmp_path)
    store = tmp_path / f"points.{suffix}"
    ds = opened_as_saved(store, version=3)
    hours = (ds["when"] - np.datetime64("2024-03-01")) / np.timedelta64(1, "h")
    np.testing.assert_allclose(ds.estimate, 1 + hours + 2 * ds["sea level"])
    assert main(["info", str(store)]) == 0
    assert "40, the sample's own rows, each left out" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_format_4_keeps_its_groups_and_series_and_still_merges(tmp_path, suffix):
    shutil.unpack_archive(ARCHIVES / "format_4.zip", tmp_path)
    stores = {name: tmp_path / f"{name}.{suffix}" for name in ("groups", "series")}
    for store in stores.values():
        opened_as_saved(store, version=4)
    a, b = np.random.default_rng(1).integers(0, 20, (2, 30))
    by = {"home port": ["Oslo"] * 30}
    more = fsu.regress({"a": a, "b": b}, a + 2 * b + 100, by=by, weights=a, like=stores["groups"])
    ds = fsu.merge([stores["groups"], more])
    assert ds.group_size.values.tolist() == [60, 30]
    np.testing.assert_allclose(ds.estimate, [ds.a + 2 * ds.b + 100, ds.a + 2 * ds.b], atol=1e-10)
    ds = fsu.merge([stores["series"]] * 2)
    np.testing.assert_allclose(ds.estimate, np.outer(ds.a, [1, 2]), atol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_format_5_keeps_its_log_axis(tmp_path, suffix):
    shutil.unpack_archive(ARCHIVES / "format_5.zip", tmp_path)
    ds = opened_as_saved(tmp_path / f"log.{suffix}", version=5)
    np.testing.assert_allclose(fsu.interpolate(ds, {"price": [10], "sea level": [0.5]}).estimate, 2)


@pytest.mark.filterwarnings("error")
def test_netcdf3_with_lists_as_json_opens_and_merges(tmp_path):
    shutil.unpack_archive(ARCHIVES / "netcdf3.zip", tmp_path)
    ds = open_result(tmp_path / "plane.nc")
    assert (ds.attrs["columns"], ds.attrs["responses"]) == (["a", "b"], ["height"])
    more = fsu.regress({"a": [0.5], "b": [0.5]}, {"height": [1.5]}, like=ds)
    merged = fsu.merge([ds, more])
    assert (more.attrs["fsu_dask_format"], merged.attrs["n_samples"]) == (6, 41)
    for result in (ds, xr.load_dataset(tmp_path / "plane.nc"), merged):
        np.testing.assert_allclose(fsu.interpolate(result, {"b": [0.4], "a": [0.3]}).estimate, 1.1)


@pytest.mark.filterwarnings("error")
def test_format_5_keeps_its_tree(tmp_path, capsys):
    shutil.unpack_archive(ARCHIVES / "format_5.zip", tmp_path)
    tree = open_result(tmp_path / "pairs.zarr").compute()
    nodes = {node.path: node.to_dataset().to_dict() for node in tree.subtree}
    saved = json.loads((tmp_path / "pairs.json").read_text())
    assert json.loads(json.dumps(nodes, default=repr)) == saved
    assert main(["info", str(tmp_path / "pairs.zarr")]) == 0
    assert "price, sea level, and of 1 pair" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("name", ["points", "widths", "fit"])
def test_format_6_opens_and_takes_further_rows(tmp_path, name, suffix):
    shutil.unpack_archive(ARCHIVES / "format_6.zip", tmp_path)
    stored = opened_as_saved(tmp_path / f"{name}.{suffix}", 6)
    values = np.hstack([np.random.default_rng(seed).normal(size=(2, 30)) for seed in (0, 1)])
    cube = xr.DataArray(values, {"day": range(60)}, ("site", "day"), "v")

    def part(rows):
        widths = {"point_bandwidth": 1 + abs(rows)} if name == "widths" else {}
        keywords = {"dim": "day", "by": (rows.day % 2).rename("shift"), "like": stored}
        if name == "fit":
            return fsu.regress(rows.day, rows, weights=abs(rows), **keywords)
        return fsu.density(rows, **keywords, **widths)

    xr.testing.assert_allclose(fsu.merge([stored, part(cube[:, 30:])]), part(cube))
