"""With `degree=0`, an estimate is the quantile of its window's rows under the kernel's weights."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, cluster, planned_for, workstation
from reference import BOUNDED, Sample

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
LEVELS = [0.5, 0.03, 0.9]
# A few rows are then a large set, in several parts.
IN_BUCKETS = {
    "quantile_fits.parts.MOST_ROWS": 64,
    "quantile_fits.parts._LARGE": 32,
    "quantile_fits.buckets.MOST_ROWS": 64,
    "quantile_fits.buckets._GRID_COSTS": (1, 1, 1),
    "quantile_fits.buckets._POINT_COSTS": (1, 1, 1),
}
VALUES = {
    "normal": lambda x, random: random.normal(size=len(x)),
    "ties": lambda x, random: random.poisson(1 + 2 * x) * 1.0,
    "rain": lambda x, random: random.gamma(0.6, 8, len(x)) * (random.random(len(x)) < x / 2),
    "tails": lambda x, random: random.standard_cauchy(len(x)) ** 5,
    "steep": lambda x, random: 1e9 + np.exp(12 * x) + random.random(len(x)),
}


def with_images(x, boundary):
    """On the unit cube. Returns the copies, and the row of each."""
    of_axis = {
        "open": [(1, 0)],
        "periodic": [(1, shift) for shift in (-2, -1, 0, 1, 2)],
        "reflect": [(1, -2), (-1, 0), (1, 0), (-1, 2), (1, 2)],
    }
    images = np.array(list(itertools.product(*(of_axis[kind] for kind in boundary))))
    copies = np.concatenate([x * own[:, 0] + own[:, 1] for own in images])
    return copies, np.tile(np.arange(len(x)), len(images))


def check_windows(ds, x, y, weights=None, columns=None, left_out=False, slack=1e-6):
    """No more than the level lies below each estimate, and no less at or below it."""
    x, dims = x.reshape(len(x), -1), [name for name in ds.coords if f"bandwidth_{name}" in ds]
    copies, rows = with_images(x, ds.attrs["boundary"])
    weights = np.ones(len(x)) if weights is None else weights
    sample = Sample(copies, ds.attrs["kernel"], ds.attrs["combine"], weights[rows])
    estimate = ds.estimate.transpose(..., "quantile")
    z, h = (
        np.stack(
            [ds[name.format(dim)].broadcast_like(ds.density).values.ravel() for dim in dims], 1
        )
        for name in ("{}", "bandwidth_{}")
    )
    z, found = z if columns is None else columns(z), estimate.values.reshape(len(z), -1)
    for place in np.unique(np.linspace(0, len(z) - 1, 40).astype(int)):
        window = sample.window(z[place], h[place])
        mass = window.mass * ~(left_out & (rows[window.rows] == place))
        if mass.sum() < (1e-11 if window.bounded else 1e-2):
            assert mass.sum() > 0 or np.isnan(found[place]).all()
            continue
        values = y[rows[window.rows]]
        for level, value in zip(ds["quantile"].values, found[place], strict=True):
            assert mass[values < value].sum() / mass.sum() <= level + slack
            assert mass[values <= value].sum() / mass.sum() >= level - slack


@given(
    seed=st.integers(0, 2**32),
    n_axes=st.integers(1, 3),
    kernel=st.sampled_from([*BOUNDED, "laplacian", "gaussian"]),
    values=st.sampled_from(list(VALUES)),
    boundary=st.sampled_from(["open", "open", "periodic", "reflect"]),
    at_points=st.booleans(),
    weighted=st.booleans(),
    additive=st.booleans(),
    in_buckets=st.booleans(),
)
def test_the_share_below_an_estimate_is_its_level(
    seed, n_axes, kernel, values, boundary, at_points, weighted, additive, in_buckets
):
    random = np.random.default_rng(seed)
    x = random.random((300, n_axes)).round(random.choice([1, 12])) % 1
    y, weights = VALUES[values](x[:, 0], random), random.integers(0, 4, 300) ** 3.0
    weights, h = weights if weighted else None, random.choice([0.02, 0.1, 0.6])
    boundaries = [boundary, *["open"] * (n_axes - 1)]
    with planned_for(workstation(2), IN_BUCKETS if in_buckets else {}):
        ds = fsu.regress(
            x, y, quantile=LEVELS, degree=0, weights=weights, kernel=kernel, boundary=boundaries,
            bandwidth=h if kernel in BOUNDED else h / 8,
            bounds=[None if kind == "open" else (0, 1) for kind in boundaries],
            combine="additive" if additive and kernel in BOUNDED else "product",
            **{"at": random.random((30, n_axes))} if at_points else {"grid": [9, 4, 3][:n_axes]},
        )  # fmt: skip
    check_windows(ds, x, y, weights, slack=1e-4 if kernel == "gaussian" else 1e-6)


@pytest.mark.parametrize("values", VALUES)
def test_a_large_set_goes_through_buckets(values):
    random = np.random.default_rng(0)
    y = VALUES[values](x := random.random(60_000), random)
    with planned_for(workstation(2), {"quantile_fits.parts.MOST_ROWS": 2**15}):
        ds = fsu.regress(
            x, y, quantile=LEVELS, degree=0, bandwidth=0.01, grid=np.linspace(1, 0, 99)
        )
    check_windows(ds, x, y)


@pytest.mark.parametrize("constants", [{}, IN_BUCKETS])
def test_an_even_window_has_the_usual_median(constants):
    x, y = np.arange(200.0), np.random.default_rng(0).normal(size=200)
    with planned_for(workstation(1), constants):
        ds = fsu.regress(
            x, y, quantile=0.5, degree=0, kernel="rectangular", bandwidth=20, grid=x[20:180] - 0.5
        )
    np.testing.assert_allclose(ds.estimate, pd.Series(y).rolling(40).median()[39:199], rtol=1e-15)


@pytest.mark.parametrize("constants", [{}, IN_BUCKETS])
@pytest.mark.parametrize("windows", [{"bandwidth": 0.2}, {"neighbors": 40}])
@pytest.mark.parametrize("n_axes", [1, 2])
def test_each_row_is_left_out(n_axes, windows, constants):
    random = np.random.default_rng(1)
    x, y, weights = random.random((150, n_axes)), random.normal(size=150), random.random(150)
    with planned_for(workstation(1), constants):
        ds = fsu.regress(
            x, y, quantile=LEVELS, degree=0, at="sample", leave_one_out=True, weights=weights,
            boundary="reflect", bounds=[(0, 1)] * n_axes, **windows,
        )  # fmt: skip
    check_windows(ds, x, y, weights, left_out=True)


def test_a_row_that_is_left_out_is_no_half_of_a_median():
    y = np.random.default_rng(5).normal(size=9)
    ds = fsu.regress(
        np.arange(9), y, quantile=0.5, degree=0, kernel="rectangular", bandwidth=99, at="sample",
        leave_one_out=True,
    )  # fmt: skip
    np.testing.assert_allclose(ds.estimate, [np.median(np.delete(y, row)) for row in range(9)])


def test_log_and_rotated_axes():
    random = np.random.default_rng(2)
    x, y = random.normal(size=(400, 2)) @ [[1, 0.6], [0, 1]], random.normal(size=400)
    given = {"quantile": LEVELS, "degree": 0, "bandwidth": 0.8, "grid": 6}
    check_windows(fsu.regress(10**x, y, scale="log", **given), x, y, columns=np.log10)
    ds = fsu.regress(x, y, rotate=True, **given)
    check_windows(ds, (x - ds.origin.values) @ ds["transform"].values.T, y)


@pytest.mark.parametrize("machine", [workstation(3), cluster(4)])
@pytest.mark.parametrize("places", [{"grid": 11}, {"at": np.linspace(0.9, 0.1, 7)}])
def test_lazy_groups_of_all_sizes(machine, places):
    random = np.random.default_rng(3)
    x, y = random.random(500), random.normal(size=(500, 2))
    labels, y[::17, 0] = random.choice(5, 500, p=[0.02, 0.6, 0.04, 0.04, 0.3]), np.nan
    with planned_for(machine, NO_OVERHEADS | IN_BUCKETS):
        ds = fsu.regress(
            da.from_array(x, 120), da.from_array(y, (120, 2)), by=da.from_array(labels, 120),
            quantile=LEVELS, degree=0, bandwidth=0.2, **places,
        )  # fmt: skip
    assert ds.estimate.chunks
    ds = ds.compute()
    for label, response in itertools.product(range(5), range(2)):
        own = (labels == label) & np.isfinite(y[:, 0])
        check_windows(ds.sel(group=label).isel(response=response), x[own], y[own, response])


def test_a_cube_has_the_percentiles_of_each_day_of_the_year():
    days = pd.date_range("2001", "2003-12-31")
    values = np.random.default_rng(4).normal(size=(len(days), 5)).astype("f4")
    values[::7, 1], values[:, 2] = np.nan, np.nan
    cube = xr.DataArray(values, {"time": days}, ("time", "pixel"))
    given = {
        "bandwidth": 15.5,
        "boundary": "periodic",
        "bounds": (0.5, 365.5),
        "grid": [365, 1, 90],
    }
    given |= {"quantile": 0.9, "degree": 0, "kernel": "rectangular", "dim": "time"}
    ds = fsu.regress(cube.time.dt.dayofyear, cube, **given)
    for day, pixel in itertools.product(given["grid"], (0, 1)):
        near = values[abs((days.day_of_year - day + 182) % 365 - 182) <= 15, pixel]
        expected = np.nanquantile(near.astype(float), 0.9, method="averaged_inverted_cdf")
        assert ds.estimate.sel(dayofyear=day)[pixel] == pytest.approx(expected)
    assert ds.estimate[:, 2].isnull().all() and (ds.degree[:, 2] == -1).all()
