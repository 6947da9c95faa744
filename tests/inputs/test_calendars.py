"""Dates of cftime lie on an axis as the seconds of their own calendar."""

import datetime

import cftime
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fsu_dask as fsu

DAYS, OTHER = np.random.default_rng(1).random((2, 600)) * [[900], [1]]
DAYS = DAYS.round(2)
CALENDARS = ["noleap", "360_day", "all_leap", "julian", "standard"]


def dates(days, calendar, year=850):
    return cftime.num2date(days, f"days since {year:04}-01-01", calendar)


@pytest.mark.parametrize("year", [1, 1582, 2000, 9000])
@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_fit_equals_that_on_the_seconds(calendar, year):
    grid = np.arange(10.0, 900, 40)
    x = dates(DAYS, calendar, year)
    ds = fsu.regress(x, OTHER, bandwidth="30D", grid=dates(grid, calendar, year))
    expected = fsu.regress(DAYS * 86400, OTHER, bandwidth=30 * 86400, grid=grid * 86400)
    assert_allclose(ds.estimate, expected.estimate, rtol=1e-9)
    assert list(ds.x0.values) == list(dates(grid, calendar, year))
    assert ds.x0.dt.calendar == calendar and ds.fsu_dask_format == 6


def test_the_calendar_of_numpy_gives_its_dates():
    ds = fsu.density(dates(DAYS, "proleptic_gregorian"), bounds=("0850-01-01", "0851-01-01"))
    assert ds.x0[0] == np.datetime64("0850-01-01") and ds.fsu_dask_format == 6


def test_text_and_other_dates_are_read_in_the_calendar():
    x = dates(DAYS, "360_day", 2000)
    grid = ["2000-02-30T06:00", "2001", datetime.date(2000, 12, 30), np.datetime64("2000-03-01")]
    ds = fsu.density(x, bandwidth="9D", grid=grid)
    assert list(ds.x0.values) == list(dates([59.25, 360, 359, 60], "360_day", 2000))
    for wrong in ("2000-01-31", "2000-01-01T00:00+02:00", dates(0, "noleap"), 5.5):
        with pytest.raises(fsu.InputError, match="dates of the 360_day calendar"):
            fsu.density(x, grid=[wrong])
    with pytest.raises(fsu.InputError, match="runs from 2000-01"):
        fsu.density(x, boundary="reflect", bounds=("2000-02-30", None))


@pytest.mark.parametrize("chunks", [None, {"time": 50}])
def test_a_cube_of_a_climate_model(chunks):
    time = xr.date_range("0001-01-01", periods=200, calendar="noleap", use_cftime=True)
    cube = xr.DataArray(np.add.outer(np.arange(200.0), [-1, 1]), {"time": time, "lat": [0, 1]})
    cube = cube.chunk(chunks) if chunks else cube
    ds = fsu.regress(cube.time, cube, bandwidth="10D", grid=time[[59, 100]])
    assert_allclose(ds.estimate, [59, 100])
    assert_allclose(ds.gradient, 1 / 86400)


def test_lazy_dates_with_gaps():
    x = dates(DAYS, "noleap")
    x[:250] = None
    ds = fsu.density(da.from_array(x, 200), grid=30)
    assert ds.n_dropped == 250
    xr.testing.assert_allclose(ds.compute(), fsu.density(x, grid=30))
    x[-200:] = dates(DAYS[:200], "360_day")
    for mixed in (x, da.from_array(x, 200)):
        with pytest.raises(fsu.InputError, match="convert_calendar"):
            fsu.density(mixed)


@pytest.mark.parametrize("rotate", [False, True])
def test_interpolation_needs_the_same_calendar(rotate):
    x = {"t": dates(DAYS, "noleap", 2001), "b": OTHER}
    ds = fsu.regress(x, DAYS + OTHER, grid=12, rotate=rotate, extrapolate=True)
    when = dates([400.5], "noleap", 2001)
    for column in (when, da.from_array(when, 1)):
        at = fsu.interpolate(ds, {"t": column, "b": [0.5]})
        assert_allclose(at.estimate, 401)
        assert at.t.values[0] == when[0]
    ordinary = xr.Dataset(coords={"time": [np.datetime64("2002-02-05T12", "ns")]})
    with pytest.raises(fsu.InputError, match=r"ordinary calendar.*noleap.*convert_calendar"):
        fsu.interpolate(ds, {"t": ordinary.time, "b": [0.5]})
    converted = ordinary.convert_calendar("noleap").time
    assert_allclose(fsu.interpolate(ds, {"t": converted, "b": [0.5]}).estimate, 401)


@pytest.mark.parametrize(
    ("span", "label"),
    [(0.5, "06:00\n0850-02-30"), (4, "02-30\n0850"), (300, "0850-07"), (40_000, "0900")],
)
def test_ticks_are_dates_of_the_calendar(span, label):
    figure = fsu.plot(fsu.density(dates(59 + DAYS / 900 * span, "360_day")))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.get_xlabel() == "x0 [360_day calendar]"
    assert label in [tick.get_text() for tick in axes.get_xticklabels()]
