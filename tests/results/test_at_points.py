"""A result along `point`: its labels, its refusals, and what can be done with it."""

import cftime
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from accuracy import in_chunks
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu
from fsu_dask.command import main

RANDOM = np.random.default_rng(0)
HOURS, HEIGHT = RANDOM.uniform(0, 48, 200).round(), RANDOM.normal(5, 2, 200)
WHEN = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(HOURS, "h")
TABLE = pd.DataFrame({"when": WHEN, "sea level": HEIGHT, "point": RANDOM.random(200)})
Y = 1 + HOURS + 2 * HEIGHT
WINDOWS = {"bandwidth": {"when": "12h", "sea level": 4}}
AXES = ["when", "sea level"]


def test_points_are_matched_by_name_and_keep_their_order_and_their_gaps():
    at = TABLE.iloc[[5, 3, 3, 8], ::-1].copy()
    at.iloc[3, -1] = pd.NaT
    ds = fsu.regress(TABLE[AXES], Y, at=at, **WINDOWS)
    assert ds.sizes == {"point": 4, "axis": 2}
    assert_allclose(ds.estimate, [*Y[[5, 3, 3]], np.nan])
    assert_allclose(ds.gradient[0], [1 / 3600, 2])
    assert (ds.n_points[3], ds["degree"][3], np.isnan(ds.density[3])) == (0, -1, True)
    assert_array_equal(ds["when"], at["when"].dt.tz_convert(None))
    assert ds["when"].attrs == {"timezone": "Europe/Paris"}
    assert_array_equal(ds.bandwidth_when, 12 * 3600)
    assert (ds.attrs["at"], ds.attrs["n_samples"], ds.attrs["fsu_dask_format"]) == (
        "points",
        200,
        6,
    )


def test_quantities_are_converted():
    units = pint.UnitRegistry()
    x, h = HEIGHT * units.km, np.full(200, 1500.0) * units.m
    expected = fsu.density(HEIGHT, at=[4.0], bandwidth=1.5).density
    for windows in ({"bandwidth": 1.5}, {"point_bandwidth": h}):
        ds = fsu.density(x, at=np.array([4000.0]) * units.m, **windows)
        assert_allclose(ds.density, expected)
        assert (ds.x0.item(), ds.x0.attrs["units"]) == (4.0, "km")


def test_a_lazy_field_comes_back_in_its_own_order():
    field = xr.DataArray(HEIGHT.reshape(10, 20), dims=("a", "b"), name="height")
    lazy = fsu.density(field.chunk(a=4, b=7), at="sample", bandwidth=1)
    assert_allclose(lazy.density, fsu.density(HEIGHT, at=HEIGHT, bandwidth=1).density)


@pytest.mark.parametrize("at", [np.empty(0), np.full(3, np.nan), in_chunks(np.full(3, np.nan), 2)])
@pytest.mark.parametrize("keywords", [{}, {"neighbors": 9}, {"robust": 1, "boundary": "reflect"}])
def test_no_usable_points(at, keywords):
    ds = fsu.regress(HEIGHT, Y, at=at, **keywords).compute()
    assert ds.sizes["point"] == len(at)
    assert ds.estimate.isnull().all()


RESULTS = {
    "named": lambda: fsu.regress(TABLE, {"up": Y, "down": -Y}, at="sample", leave_one_out=True),
    "rotated": lambda: fsu.density(TABLE[AXES], at=TABLE[:30], rotate=True, neighbors=0.2),
    "lazy curve": lambda: fsu.regress(in_chunks(HEIGHT, 70), Y, at="sample", standard_error=True),
    "calendar": lambda: fsu.density(
        {"day": cftime.num2date(HOURS, "days since 0850-01-01", "360_day")}, at="sample"
    ),
}


@pytest.mark.parametrize(
    ("name", "suffix"), [*((name, "zarr") for name in RESULTS), ("named", "nc")]
)
def test_it_is_saved_described_and_drawn(tmp_path, name, suffix, capsys):
    ds, store = RESULTS[name](), tmp_path / f"points.{suffix}"
    fsu.save(ds, store)
    opened = fsu.open_result(store)
    xr.testing.assert_identical(opened.compute(), ds.compute())
    assert main(["info", str(store)]) == 0
    assert f"{ds.sizes['point']}" in capsys.readouterr().out.split("points ")[1].split("\n")[0]
    axes = fsu.plot(opened).axes[0]
    if len(ds.attrs["columns"]) == 1:
        assert (np.diff(axes.lines[0].get_xdata()) > 0).all()
    else:
        assert len(axes.collections[-1].get_offsets()) == ds.sizes["point"]


def test_a_scatter_has_the_colours_of_its_points():
    ds = fsu.density(TABLE[["sea level", "point"]], at="sample")
    axes = fsu.plot(ds).axes[0]
    order = np.argsort(ds.density.values)
    assert_array_equal(axes.collections[0].get_array(), ds.density[order])
    assert_array_equal(
        axes.collections[0].get_offsets(), TABLE[["sea level", "point"]].values[order]
    )
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("sea level", "point")


def test_only_one_axis_can_be_interpolated():
    curve = fsu.regress(HOURS, 2 * HOURS, at=[30, np.nan, 10, 10], bandwidth=5)
    assert_allclose(fsu.interpolate(curve, [12.5, 31]).estimate, [25, np.nan])
    with pytest.raises(fsu.InputError, match="no grid to interpolate"):
        fsu.interpolate(fsu.density(TABLE[AXES], at="sample"), TABLE)


def test_the_plan():
    plan = fsu.explain(TABLE[AXES], Y, at="sample", leave_one_out=True, robust=2, **WINDOWS)
    assert "200 points along when, sea level, each without its own row" in plan
    assert "each of 2 robust rounds" in plan
    assert "(abramson)" in fsu.explain(HEIGHT, point_bandwidth="abramson")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"grid": 10}, "grid and at exclude"),
        ({"grid_total": 10}, "at and grid_total exclude"),
        ({"spacing": "quantile"}, "with at there is none"),
        ({"bounds": {"sea level": (0, 1)}}, "with at there is none"),
        ({"bandwidth": {"sea level": [1, 2]}}, "with at it takes one"),
        ({"at": "points.csv"}, "fsu.read reads them"),
        ({"at": TABLE, "leave_one_out": True}, 'needs at="sample"'),
        ({"at": None, "leave_one_out": True}, 'needs at="sample"'),
        ({"at": HEIGHT}, "at has 1 column.*x has 2"),
        ({"at": TABLE[["when", "point"]]}, "at needs the columns when, sea level"),
        ({"at": TABLE.assign(when=HOURS)}, "holds numbers, but the axis 'when' holds datetimes"),
        ({"neighbors": 200, "leave_one_out": True}, "only 199 usable rows"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.density(TABLE[AXES], **{"at": "sample"} | keywords)
