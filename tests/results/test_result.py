"""The Dataset that users get: defaults, names, time axes and counts of rows."""

import json
from datetime import timedelta

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression, in_chunks
from numpy.testing import assert_allclose
from reference import BOUNDED, kernel_1d

import fsu_dask as fsu

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(1000, 3)), RNG.normal(size=1000)
START = np.datetime64("2024-03-01T00:00:00")
SECONDS = RNG.integers(0, 10 * 86400, 1000)
TIMES = START + SECONDS.astype("m8[s]")


@pytest.mark.parametrize(
    ("d", "points", "combine"),
    [(1, 1024, "product"), (2, 256, "product"), (3, 64, "product")],
)
def test_defaults(d, points, combine):
    ds = fsu.density(X[:, :d])
    assert dict(ds.density.sizes) == {f"x{k}": points for k in range(d)}
    assert set(ds.data_vars) == {"density", "n_points"}
    assert not dask.is_dask_collection(ds)
    expected = {"kernel": "epanechnikov", "combine": combine, "n_samples": 1000, "n_dropped": 0}
    assert json.loads(json.dumps(ds.attrs)).items() >= (expected | {"fsu_dask_format": 6}).items()


def test_kernels_are_added_from_four_axes_on():
    for kernel, combine in (("epanechnikov", "additive"), ("laplacian", "product")):
        assert fsu.density(np.c_[X, Y], kernel=kernel, bandwidth=2, at=[[0] * 4]).combine == combine


def test_a_lone_point_on_three_axes_has_no_hard_edge():
    line = fsu.density([[0.0, 0, 0]], bandwidth=1, grid=[[0.0, 0.99], [0.0], [0.0]]).density
    assert_allclose(line.values.ravel(), 0.75**3 * np.array([1, 1 - 0.99**2]))


def test_a_density_grid_is_padded_and_a_regression_grid_is_not():
    x = X[:, 0]
    padded = fsu.density(x, bandwidth=0.5).x0.values
    np.testing.assert_allclose(padded[[0, -1]], [x.min() - 0.5, x.max() + 0.5])
    assert fsu.regress(x, Y, bandwidth=0.5).x0.values[[0, -1]].tolist() == [x.min(), x.max()]


def test_points_outside_the_bounds_still_count():
    ds = fsu.density(X[:, 0], bounds=(0, 1), grid=11, bandwidth=0.5)
    np.testing.assert_allclose(ds.x0, np.linspace(0, 1, 11))
    assert_density(ds, X[:, 0])


@pytest.mark.parametrize("rule", [None, "scott", "silverman"])
@pytest.mark.parametrize("kernel", [*BOUNDED, "laplacian"])
def test_rules_are_scaled_to_the_kernel(kernel, rule):
    def deviation(name):
        u = np.linspace(-1, 1, 4001) * (1 if name in BOUNDED else 30)
        h = fsu.density(Y, kernel=name, bandwidth=rule).bandwidth_x0.values.flat[0]
        return h * np.sqrt(float(np.trapezoid(u**2 * kernel_1d(name, u), u)))

    assert deviation(kernel) == pytest.approx(deviation("gaussian"), rel=0.06)


def test_per_axis_values_as_a_list_or_a_mapping():
    table = pd.DataFrame({"b": X[:, 0], "a": X[:, 1]})
    grid = np.array([0.5, -1.0, 0.5])
    listed = fsu.density(table, bandwidth=[0.5, 0.9], grid=(grid, 20))
    mapped = fsu.density(table, bandwidth={"a": 0.9, "b": 0.5}, grid={"a": 20, "b": grid})
    assert listed.density.dims == ("b", "a")
    assert listed.b.values.tolist() == grid.tolist()
    xr.testing.assert_equal(listed, mapped)
    series = pd.Series({"a": 0.9, "b": 0.5})
    xr.testing.assert_equal(listed, fsu.density(table, bandwidth=series, grid=(grid, 20)))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("keywords", [{"bandwidth": 0.8}, {"neighbors": 0.3, "rotate": True}])
def test_incomplete_rows_are_dropped_and_counted_and_inputs_are_untouched(keywords, lazy):
    columns = [X[:, :2].copy(), Y.copy(), np.abs(X[:, 2])]
    x, y, weights = columns
    x[0, 0], x[1, 1], x[2], y[2], y[3], weights[4] = np.nan, np.inf, np.nan, np.nan, -np.inf, np.nan
    originals = [values.copy() for values in columns]
    given = [in_chunks(values, (5, 995)) if lazy else values for values in columns]
    ds = fsu.regress(*given[:2], weights=given[2], grid=12, **keywords).compute()
    assert (ds.attrs["n_samples"], ds.attrs["n_dropped"]) == (995, 5)
    assert_density(ds, x[5:], weights[5:])
    assert_regression(ds, x[5:], y[5:], 1, weights[5:])
    np.testing.assert_equal(columns, originals)


@pytest.mark.parametrize("dtype", [bool, "u1", "i2", "u8", "f2", ">f8", np.longdouble])
def test_any_real_dtype(dtype):
    x, y = (SECONDS % 3).astype(dtype), (SECONDS % 101).astype(dtype)
    x.flags.writeable = False
    ds = fsu.regress(x, y, weights=y, degree=0, bandwidth=1.5, grid=5)
    assert_density(ds, x, y)
    assert ds.estimate.dtype == np.float64


@pytest.mark.parametrize("bandwidth", ["6h", timedelta(hours=6), np.timedelta64(360, "m"), 21600])
@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_a_datetime_axis_counts_in_seconds(unit, bandwidth):
    hours = np.arange(0, 240, 7)
    grid = START + hours.astype("m8[h]")
    times = np.r_[TIMES, [np.datetime64("NaT", "s")]].astype(f"M8[{unit}]")
    ds = fsu.regress({"time": times}, np.r_[Y, 0], bandwidth=bandwidth, grid=grid)
    assert (ds.time.values == grid).all()
    assert (ds.bandwidth_time == 21600).all()
    assert ds.attrs["n_dropped"] == 1
    in_seconds = ds.assign_coords(time=3600.0 * hours)
    assert_density(in_seconds, SECONDS)
    assert_regression(in_seconds, SECONDS, Y, 1)


@pytest.mark.parametrize("keywords", [{}, {"neighbors": 0.1, "spacing": "quantile"}])
def test_generated_time_grids_are_where_the_sums_were_taken(keywords):
    ds = fsu.density({"time": TIMES}, grid=97, **keywords)
    seconds = (ds.time.values - START) / np.timedelta64(1, "s")
    expected = fsu.density(SECONDS, grid=seconds, bandwidth=ds.bandwidth_time.values)
    np.testing.assert_allclose(ds.density, expected.density, atol=1e-9 * ds.density.max().item())


def test_nanosecond_timestamps_keep_their_resolution():
    # Seconds since 1970 in float64 are 240 ns apart.
    times = START + SECONDS.astype("m8[ns]")
    steps = np.arange(0, 864_000, 20_000)
    ds = fsu.density({"time": times}, bandwidth="30us", grid=START + steps.astype("m8[ns]"))
    expected = fsu.density(SECONDS, bandwidth=30_000, grid=steps).density.values * 1e9
    np.testing.assert_allclose(ds.density, expected, rtol=1e-9)


def test_time_bounds_may_be_text_beside_a_numeric_axis():
    bounds = {"time": ("2024-03-02", "2024-03-04")}
    ds = fsu.density({"time": TIMES, "y": Y}, bandwidth=["1D", 2.0], bounds=bounds, grid=[3, 9])
    assert (ds.time.values == np.arange("2024-03-02", "2024-03-05", dtype="M8[D]")).all()


@pytest.mark.parametrize(
    "names",
    [
        ("density", "n_points"),
        ("estimate", "gradient"),
        ("degree", "standard_error"),
        ("axis", "response"),
        ("origin", "transform"),
        ("a", "bandwidth_a"),
        ("bandwidth_a", "a"),
        ("density", "density_"),
        ("km/h", "km_h"),
        ("", ".."),
        ("zarr.json", "__x"),
        ("température", "Δ t"),
    ],
    ids="+".join,
)
def test_awkward_column_names_work_and_survive_saving(names, tmp_path):
    table = dict(zip(names, X.T, strict=False))
    keywords = {"grid": 12, "standard_error": True}
    bandwidth = dict(zip(names, [0.9, 1.3], strict=True))
    ds = fsu.regress(table, {names[0]: Y, "other": -Y}, bandwidth=bandwidth, **keywords)
    plain = fsu.regress(X[:, :2], np.c_[Y, -Y], bandwidth=[0.9, 1.3], **keywords)
    fsu.save(ds, tmp_path / "result.zarr")
    stored = xr.open_zarr(tmp_path / "result.zarr")
    assert stored.attrs["columns"] == list(names) == stored["axis"].values.tolist()
    for variable in plain.data_vars:
        np.testing.assert_allclose(stored[variable], plain[variable], rtol=1e-9, atol=1e-12)
    assert_density(stored, X[:, :2])
