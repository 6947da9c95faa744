"""Interpolation against SciPy and against values known in closed form."""

from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from counting import python_calls
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import fsu_dask as fsu

# It gives a plane back whole, also at the corners of a grid.
plain_fit = partial(fsu.regress, extrapolate=True)


def grid_of(values, **nodes):
    """A result with chosen values, and bandwidths of one half."""
    widths = {f"bandwidth_{dim}": (dim, np.full(len(along), 0.5)) for dim, along in nodes.items()}
    values = np.asarray(values, float)
    return xr.Dataset({"density": (list(nodes), values)}, nodes | widths, {"columns": list(nodes)})


def density_at(ds, points, method="linear"):
    return fsu.interpolate(ds, points, method).density.values


SQUARE = grid_of([[0, 1], [2, 7]], a=[0.0, 1.0], b=[0.0, 100.0])


@pytest.fixture(scope="module")
def plane():
    x = pd.DataFrame(np.random.default_rng(0).random((2000, 2)), columns=["a", "b"])
    y = pd.DataFrame({"up": 1 + 2 * x.a + 3 * x.b, "down": -x.a})
    return x, y, plain_fit(x, y, bandwidth=0.2, grid=[9, 11])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(0, 10**6))
def test_matches_scipy_on_shuffled_uneven_grids(n_axes, seed):
    random = np.random.default_rng(seed)
    nodes = [np.r_[0, np.sort(random.random(random.integers(4)) ** 3), 1] for _ in range(n_axes)]
    values = random.normal(size=[len(along) for along in nodes])
    ds = grid_of(values, **{f"x{k}": along for k, along in enumerate(nodes)})
    ds = ds.isel({dim: random.permutation([0, *range(size)]) for dim, size in ds.sizes.items()})
    points = np.r_[random.uniform(-0.1, 1.1, (60, n_axes)), random.integers(2, size=(4, n_axes))]
    expected = RegularGridInterpolator(nodes, values, bounds_error=False)(points)
    assert_allclose(density_at(ds.transpose(), points), expected, atol=1e-12)


def test_inverse_distance_counts_in_cell_widths():
    weights = 1 / np.array([0.25**2 + 0.5**2, 0.75**2 + 0.5**2]).repeat(2)
    expected = [np.average([0, 1, 2, 7], weights=weights), 7, np.nan]
    assert_allclose(density_at(SQUARE, [[0.25, 50], [1, 100], [2, 0]], "idw"), expected)


@pytest.mark.parametrize("method", ["linear", "idw"])
def test_missing_corners_are_left_out_and_missing_points_give_nan(method):
    holed = SQUARE.where(SQUARE.density != 7)
    points = [[0.5, 50], [1, 0], [1, 100], [np.nan, 0], [np.inf, 0], [None, 0]]
    assert_allclose(density_at(holed, points, method), [1, 2] + [np.nan] * 4)


def test_a_lone_grid_point_stands_for_its_window():
    ds = grid_of([[2, 4]], a=[5.0], b=[0.0, 1.0])
    assert_allclose(density_at(ds, [[5, 0.5], [5.4, 0], [5.6, 0]]), [3, 2, np.nan])


def test_periodic_axes_wrap_but_a_partial_grid_has_an_outside():
    ds = grid_of([1, 2, 3, 5], hour=[3.0, 9.0, 15.0, 21.0])
    ds.hour.attrs.update(boundary="periodic", lower_bound=0.0, upper_bound=24.0)
    assert_allclose(density_at(ds, [0, 24, 27, -3, 54, np.inf]), [3, 3, 1, 5, 1.5, np.nan])
    assert_allclose(density_at(ds.isel(hour=[0, 1]), [30, 15]), [1.5, np.nan])


@pytest.mark.parametrize("method", ["linear", "idw"])
def test_a_stored_periodic_fit_repeats_itself(tmp_path, method):
    hour = np.random.default_rng(0).uniform(0, 24, 3000)
    wave = np.cos(hour * np.pi / 12)
    ds = fsu.regress(hour, wave, bandwidth=0.5, bounds=(0, 24), boundary="periodic", grid=480)
    fsu.save(ds, tmp_path / "day.zarr")
    points = np.array([0, 23.99, 24, 24.01, -6, 1000.5])
    at = fsu.interpolate(xr.open_zarr(tmp_path / "day.zarr"), points, method)
    assert_allclose(at.estimate, np.cos(points * np.pi / 12), atol=5e-3)


def test_datetimes_keep_their_nanoseconds_and_time_zones():
    start = np.datetime64("2024-06-01T12:00", "ns")
    ds = grid_of([0, 1000], t=start + np.array([0, 1000], "timedelta64[ns]"))
    moments = pd.Series([start + np.timedelta64(1, "ns"), None]).dt.tz_localize("UTC")
    assert_allclose(density_at(ds, moments.dt.tz_convert("Asia/Tokyo")), [1, np.nan])
    with pytest.raises(fsu.InputError, match="holds numbers, but the axis 't' holds datetimes"):
        fsu.interpolate(ds, [1.0])


def test_named_points_match_by_name():
    frame = pd.DataFrame({"note": ["text"], "b": [100], "a": [0]})
    for points in (frame, frame.to_dict("list"), frame.to_xarray(), frame.to_records()):
        assert density_at(SQUARE, points) == 1
    assert_array_equal(density_at(SQUARE, SQUARE.coords.to_dataset()), [0, 1, 2, 7])
    assert density_at(SQUARE.sel(a=1), frame) == 7


def test_many_points_are_shared_among_threads():
    points = np.random.default_rng(0).random((200_001, 2)) * [1, 100]
    a, b = points[:, 0], points[:, 1] / 100
    assert_allclose(density_at(SQUARE, points), 2 * a + b + 4 * a * b)


@pytest.mark.parametrize("method", ["linear", "idw"])
@pytest.mark.parametrize("chunks", [{"a": 1}, {"a": 3}, {"a": 2, "b": 2}])
def test_a_large_lazy_result_is_read_slab_by_slab(monkeypatch, chunks, method):
    monkeypatch.setattr("fsu_dask.interpolation.points.LOAD_BYTES", 0)
    random = np.random.default_rng(1)
    ds = grid_of(random.random((7, 5)), a=random.permutation(7), b=np.arange(5))
    ds = ds.where(ds.density > 0.3)
    ds.a.attrs.update(boundary="periodic", lower_bound=0.0, upper_bound=7.0)
    points = np.r_[random.uniform(-1, 8, (300, 2)), random.integers(7, size=(50, 2)), [[np.nan, 1]]]
    assert_allclose(density_at(ds.chunk(chunks), points, method), density_at(ds, points, method))


def test_slabs_without_points_are_not_computed(monkeypatch):
    monkeypatch.setattr("fsu_dask.interpolation.points.LOAD_BYTES", 0)
    seen = []
    ds = grid_of(np.arange(6), a=np.arange(6)).chunk(2)
    ds.density.data = ds.density.data.map_blocks(lambda v: seen.extend(v) or v, meta=np.empty(0))
    assert density_at(ds, [2.5]) == 2.5
    assert seen == [2, 3]


def grouped(n_groups, **keywords):
    x = np.random.default_rng(0).random((4000, 2))
    by = np.arange(4000) % n_groups
    return plain_fit(x, x[:, 0] + by, by=by, bandwidth=2, grid=[7, 5], **keywords), x, by


@pytest.mark.parametrize("slab_bytes", [0, 2**24])
@pytest.mark.parametrize("chunks", [{"group": 2}, {"x0": 3}, {"group": 2, "x0": 2, "x1": 2}])
def test_each_group_of_a_large_lazy_result_is_found_in_its_slabs(monkeypatch, chunks, slab_bytes):
    monkeypatch.setattr("fsu_dask.interpolation.points.LOAD_BYTES", 0)
    monkeypatch.setattr("fsu_dask.interpolation.slabs._SLAB_BYTES", slab_bytes)
    ds, x, _ = grouped(5)
    by = np.arange(4000) % 6
    found = fsu.interpolate(ds.chunk(chunks), x, by=by)
    assert_allclose(found.estimate, np.where(by < 5, x[:, 0] + by, np.nan), atol=1e-9)
    xr.testing.assert_allclose(found, fsu.interpolate(ds, x, by=by))


def test_python_calls_do_not_grow_with_the_groups():
    few, many = (
        python_calls(fsu.interpolate, ds, x, by=by) for ds, x, by in map(grouped, (4, 400))
    )
    assert many < few + 100


def test_values_that_cannot_fit_are_refused_and_each_remedy_works():
    ds, points = grouped(400)[0], np.full((100_000, 2), 0.5)
    with dask.config.set({"fsu-dask.memory-limit": "256MiB"}):
        with pytest.raises(fsu.InputError, match=r"each of 100,000 points needs.*memory.*as by"):
            fsu.interpolate(ds, points)
        with pytest.raises(fsu.InputError, match=r"of a chunk needs.*memory.*smaller chunks"):
            fsu.interpolate(ds, da.from_array(points, -1))
        for found in (
            fsu.interpolate(ds.isel(group=[0]), points),
            fsu.interpolate(ds, points, by=np.zeros(100_000, int)),
            fsu.interpolate(ds, da.from_array(points, (1000, 2))),
        ):
            assert_allclose(found.estimate[0].values.flat[0], 0.5)


def test_every_real_variable_is_interpolated(plane):
    x, y, ds = plane
    at = fsu.interpolate(ds, x)
    assert set(at.data_vars) == {"density", "estimate", "gradient"}
    assert at.gradient.dims == ("point", "response", "axis")
    assert_allclose(at.estimate, y, atol=1e-9)
    assert_allclose(at.gradient.sel(response="up", axis="b"), 3)
    assert_array_equal(at.a, x.a)
    assert fsu.interpolate(ds, x[:0]).gradient.shape == (0, 2, 2)


def test_lazy_points_and_lazy_or_reopened_results_agree(plane, tmp_path):
    x, y, ds = plane
    expected = fsu.interpolate(ds, x)
    fsu.save(ds, tmp_path / "plane.zarr")
    reopened = xr.open_zarr(tmp_path / "plane.zarr")
    lazy = plain_fit(dd.from_pandas(x, npartitions=2), y, bandwidth=0.2, grid=[9, 11])
    chunked = da.from_array(x.to_numpy(), ((5, 0, 1995), 1))
    for result in (ds, reopened, lazy):
        for points in (x, chunked, dd.from_pandas(x, npartitions=3)):
            at = fsu.interpolate(result, points)
            assert dask.is_dask_collection(at) == (points is not x)
            xr.testing.assert_allclose(at.compute(), expected)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_a_rotated_fit_is_finite_at_every_sample_point(seed, offset):
    random = np.random.default_rng(seed)
    x = random.normal(size=(500, 2)) @ [[1, 30], [0, 2]] + offset
    y = (x - offset) @ [2, -1]
    ds = plain_fit(x, y, rotate=True, bandwidth=5, grid=12)
    assert_allclose(fsu.interpolate(ds, x).estimate, y, atol=1e-4 if offset else 1e-8)
    assert np.isnan(density_at(ds, [[offset + 50, offset]]))


@pytest.mark.parametrize("rotate", [False, True])
def test_a_datetime_fit_is_finite_at_every_sample_point(rotate):
    random = np.random.default_rng(0)
    ticks = random.integers(10**16, size=300)
    x = {"t": np.datetime64("2020-01-01", "ns") + ticks, "u": random.random(300)}
    ds = plain_fit(x, ticks / 1e16, rotate=rotate, neighbors=0.9, grid=7)
    assert_allclose(fsu.interpolate(ds, x).estimate, ticks / 1e16, atol=1e-8)


def test_awkward_column_names_are_matched():
    random = np.random.default_rng(0)
    x = {name: random.random(300) for name in ("density", "point", "km/h")}
    y = x["density"] + 2 * x["point"] + 3 * x["km/h"]
    ds = plain_fit(x, y, bandwidth=1, grid=[3, 4, 5])
    assert_allclose(fsu.interpolate(ds, dict(reversed(x.items()))).estimate, y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SQUARE, [[0, 0]], "lineal"), "Did you mean 'linear'"),
        ((SQUARE, {"a": [0], "B": [0]}), "Did you mean 'B'"),
        ((SQUARE, [0, 0]), "one row per point"),
        ((SQUARE, 3), "points must hold one value per point"),
        ((SQUARE.density, [[0, 0]]), "must be the Dataset"),
        ((xr.Dataset({"density": ("a", [1.0])}), [0]), "has no grid"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.interpolate(*arguments)


def test_labelled_points_that_threads_share_get_the_values_of_their_groups():
    random = np.random.default_rng(0)
    ds = fsu.density(random.normal(size=3000), by=np.arange(3000) % 200, bandwidth=1, grid=50)
    x, by = random.uniform(-1, 1, 300_000), random.integers(0, 201, 300_000)
    with dask.config.set(num_workers=4):
        found = fsu.interpolate(ds, x, by=by)
    assert_array_equal(found.group, np.where(by < 200, by, np.nan))
    assert found.density[by == 200].isnull().all()
    for group in (0, 130, 199):
        expected = np.interp(x[by == group], ds.x0, ds.density.sel(group=group))
        assert_allclose(found.density[by == group], expected, rtol=1e-12)
