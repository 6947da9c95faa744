"""Results with groups or series can be saved, described, interpolated and drawn."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu
from fsu_dask.command import main

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(900, 4)), columns=list("abcy"))
TABLE["home port"] = RANDOM.choice(["Oslo", "_$a$", "Åbo"], 900)
TABLE["y"] += 10 * (TABLE["home port"] == "Oslo")
BY = {"by": TABLE["home port"]}
CUBE = xr.DataArray(
    TABLE.y.values.reshape(150, 2, 3), {"t": range(150), "lat": [5, 6], "lon": list("xyz")}
)
JOBS = {
    "curves": lambda: fsu.regress(TABLE.a, TABLE[["y", "c"]], standard_error=True, grid=50, **BY),
    "maps": lambda: fsu.regress(TABLE[["a", "b"]], TABLE.y, grid=12, keep_sums=True, **BY),
    "rotated": lambda: fsu.density(TABLE[["a", "b"]], grid=12, rotate=True, **BY),
    "pairs": lambda: fsu.regress(TABLE[["a", "b", "c"]], TABLE.y, grid=6, by=TABLE.y > 5),
    "own points": lambda: fsu.regress(TABLE.a, TABLE.y, at="sample", **BY),
    "shared points": lambda: fsu.density(TABLE[["a", "b"]], at=TABLE[["a", "b"]][:20], **BY),
    "series": lambda: fsu.regress(CUBE.t, CUBE, dim="t", grid=30, keep_sums=True),
    "series at points": lambda: fsu.regress(CUBE.t, CUBE, dim="t", at=[3.0, 9.5, 40]),
    "series at the sample": lambda: fsu.regress(CUBE.t, CUBE, dim="t", at="sample"),
}


@pytest.mark.parametrize("name", JOBS)
def test_it_is_saved_described_and_drawn(tmp_path, name, capsys):
    ds = JOBS[name]()
    for suffix in ("zarr", "nc"):
        fsu.save(ds, store := tmp_path / f"result.{suffix}")
        xr.testing.assert_identical(fsu.open_result(store).compute(), ds)
    assert main(["info", str(store)]) == 0
    assert "fsu_dask_format" in capsys.readouterr().out
    assert main(["plot", str(store), "--out", str(tmp_path / "result.png")]) == 0


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_groups_are_curves_with_a_legend():
    ds = fsu.density(TABLE.y, **BY)
    (axes,) = fsu.plot(ds).axes
    assert legend_of(axes) == ["Oslo", "_$a$", "Åbo"]
    assert_array_equal([line.get_ydata() for line in axes.lines], ds.density)
    (one,) = fsu.plot(ds.sel({"home port": "Oslo"})).axes
    assert f"for home port = Oslo from {ds.group_size.values[0]} rows" in one.get_title()
    (own,) = fsu.plot(JOBS["own points"]()).axes
    assert [round(np.median(line.get_ydata()) / 10) for line in own.lines] == [1, 0, 0]


def test_of_many_groups_the_largest_are_named():
    labels = np.repeat(np.arange(30), np.arange(30) + 10)
    (axes,) = fsu.plot(fsu.density(RANDOM.normal(size=len(labels)), by=labels)).axes
    assert legend_of(axes) == [*map(str, range(20, 30)), "20 others"] and len(axes.lines) == 30


def test_maps_share_one_colour_scale():
    figure = fsu.plot(JOBS["maps"]())
    panels = [axes for axes in figure.axes if axes.get_title()]
    meshes = [c for axes in panels for c in axes.collections if isinstance(c, QuadMesh)]
    assert panels[0].get_title() == "home port = Oslo" and len(meshes) == 3
    (scale,) = {mesh.get_clim() for mesh in meshes}
    assert scale[0] < 1 and scale[1] > 9


@pytest.mark.parametrize("method", ["linear", "idw"])
@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, lambda t: dd.from_pandas(t, 3)])
def test_each_point_is_interpolated_in_its_own_group(method, form):
    ds, points = JOBS["maps"](), TABLE[:40].copy()
    points.loc[3, "home port"], points.loc[4, "home port"] = "Bergen", None
    found = fsu.interpolate(ds, form(points), method).compute()
    every = fsu.interpolate(ds, points[["a", "b"]], method)
    assert every.estimate.dims == ("point", "home port") and "group_size" in every.coords
    assert found.gradient.dims == ("point", "axis")
    for k, label in enumerate(points["home port"]):
        expected = np.nan if k in (3, 4) else every.estimate.sel({"home port": label})[k]
        assert_allclose(found.estimate[k], expected)
        assert found["home port"][k] == ("" if k in (3, 4) else label)


def test_labels_may_be_given_apart():
    ds = fsu.regress(TABLE.a.values, TABLE.y, by=(TABLE.y > 5).values)
    found = fsu.interpolate(ds, [0.0, 0.0], by=[True, False])
    assert_allclose(found.estimate, [10, 0], atol=0.4)
    with pytest.warns(fsu.SmoothingWarning, match="No label in 'by'"):
        assert fsu.interpolate(ds, [0.0], by=["high"]).estimate.isnull().all()
    with pytest.raises(fsu.InputError, match="no groups"):
        fsu.interpolate(ds.sel(group=True), [0.0], by=[True])


def test_series_are_interpolated_together():
    ds = JOBS["series"]()
    found = fsu.interpolate(ds, ds.t.values[[3, 8]])
    assert_allclose(found.estimate, ds.estimate[[3, 8]])
    assert_array_equal(found.lon, CUBE.lon)
