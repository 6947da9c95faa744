"""With `dim`, each series equals a job of its own on the same windows."""

from collections import Counter

import cftime
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression
from clusters import loopback_cluster
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from machines import SERIES_TOGETHER, cluster, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from reference import BOUNDED, UNBOUNDED
from separately import assert_blank, assert_same_values

import fsu_dask as fsu
from fsu_dask.grid.series import layout

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM, TIME = np.random.default_rng(0), np.sort(np.random.default_rng(1).uniform(0, 30, 120))
VALUES = np.sin(TIME / 3)[:, None, None] + RANDOM.normal(0, 0.3, (120, 4, 5))
VALUES[:, 0, 1] += 1e7
VALUES[:, 1, 2], VALUES[::3, 2, 0], VALUES[40:80, 3, 3], VALUES[7] = [np.nan] * 4
CUBE = xr.DataArray(
    VALUES, {"time": TIME, "lat": [10, 20, 30, 40], "lon": list("abcde")}, name="heat",
    attrs={"units": "K", "source": "a model"},
)  # fmt: skip
CUBE = CUBE.assign_coords(
    depth=2.0, area=(("lat", "lon"), RANDOM.random((4, 5))), day=("time", TIME // 1)
)
PLAIN = CUBE.where(CUBE < 1e6)
WEIGHTS = xr.DataArray(RANDOM.random(CUBE.shape), dims=CUBE.dims)
PLACES = [{"lat": i, "lon": j} for i, j in [(0, 0), (0, 1), (2, 0), (3, 3), (3, 4)]]
FIT = {"bandwidth": 4, "grid": 25, "standard_error": True, "extrapolate": False}


def assert_each_is_separate(ds, *data, weights=None, within=1e-9, places=PLACES):
    ds = ds.compute()
    for place in places:
        *own, w = (
            None if v is None else v.isel(place, missing_dims="ignore") for v in (*data, weights)
        )
        alone = (fsu.regress if data[1:] else fsu.density)(*own, weights=w, like=ds)
        assert_same_values(ds.isel(place), alone, within)
        assert ds.series_size.isel(place) == alone.n_samples
    assert_blank(ds.isel(lat=1, lon=2))


def test_against_the_direct_sum():
    fit = fsu.regress(CUBE.time, CUBE, dim="time", bandwidth=4, grid=25, extrapolate=True)
    spread = fsu.density(PLAIN, dim="time", bandwidth=0.3)
    for place in PLACES[::2]:
        rows, y = CUBE.isel(place).notnull().values, CUBE.isel(place).values
        assert_regression(fit.isel(place), TIME[rows, None], y[rows], 1)
        assert_density(spread.isel(place), y[rows, None])


def test_the_other_dimensions_coordinates_and_attributes_stay():
    ds = fsu.regress(CUBE.time, CUBE.transpose("lat", "time", "lon"), dim="time", **FIT)
    assert ds.gradient.dims == ("lat", "time", "lon", "axis")
    assert ds.estimate.attrs == CUBE.attrs and ds.attrs["source"] == "a model"
    assert (ds.attrs["dim"], ds.attrs["fsu_dask_format"]) == (["time"], 6)
    assert "day" not in ds.coords
    for name in ("lat", "lon", "depth", "area"):
        assert ds[name].variable.identical(CUBE[name].variable)
    spread = fsu.density(PLAIN, dim="time")
    assert spread.density.dims == ("heat", "lat", "lon") and spread.heat.units == "K"
    assert_allclose(spread.density.integrate("heat").where(spread.series_size > 0, 1), 1, atol=1e-3)


@pytest.mark.parametrize("kernel", [*BOUNDED, *UNBOUNDED])
@pytest.mark.parametrize(
    "weights", [None, WEIGHTS[:, 0, 0], WEIGHTS], ids=["none", "shared", "own"]
)
def test_every_kernel(kernel, weights):
    keywords = {"kernel": kernel, "weights": weights, "dim": "time"}
    keywords |= {"tolerance": 1e-13} if kernel == "gaussian" else {}
    fit = fsu.regress(CUBE.time, CUBE, **FIT, **keywords)
    assert_each_is_separate(fit, CUBE.time, CUBE, weights=weights, within=1e-7)
    spread = fsu.density(PLAIN, bandwidth=0.3, grid=30, standard_error=True, **keywords)
    assert_each_is_separate(spread, PLAIN, weights=weights, places=PLACES[::2])


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"neighbors": 30, "spacing": "quantile", "degree": 2},
        {"bandwidth": "cv", "degree": 0},
        {"bandwidth": 6, "boundary": "periodic", "bounds": (0, 20), "lasso": 0.01},
        {"bandwidth": 5, "boundary": "reflect", "grid": [9.0, 3, 20]},
        {"bandwidth": 5, "rotate": True, "keep_sums": True},
        {"bandwidth": 5, "robust": 2, "grid": 20},
    ],
)
@pytest.mark.parametrize("chunks", [None, {"lat": 3, "time": 50}])
def test_with_other_keywords(keywords, chunks):
    cube = CUBE.chunk(chunks) if chunks else CUBE
    ds = fsu.regress(cube.time, cube, dim="time", extrapolate=False, **keywords)
    assert bool(ds.estimate.chunks) == bool(chunks) and ds.estimate.dims[1:] == ("lat", "lon")
    assert_each_is_separate(ds, CUBE.time, CUBE, within=1e-7)


@pytest.mark.parametrize("keywords", [{}, {"neighbors": 60}, {"rotate": True}])
def test_each_series_may_have_its_own_x_and_several_responses(keywords):
    x = xr.Dataset({"time_": CUBE.time.reset_coords(drop=True), "w": WEIGHTS})
    y = xr.Dataset({"a": CUBE, "b": WEIGHTS * CUBE.time})
    ds = fsu.regress(x, y, dim="time", grid=[4, 11], extrapolate=False, **keywords)
    assert ds.estimate.dims[2:] == ("lat", "lon", "response")
    assert_each_is_separate(ds, x, y, within=1e-7)
    assert_each_is_separate(fsu.regress(CUBE.time, y, dim="time", **FIT), CUBE.time, y, within=1e-7)


def test_several_dimensions_are_smoothed_together():
    cube = WEIGHTS[:6].assign_coords(lat=CUBE.lat.values, lon=np.arange(5.0))
    x = {"lat": cube.lat, "lon": cube.lon}
    for own in (cube, cube.chunk(lat=2, lon=3, time=4)):
        ds = fsu.regress(x, own, dim=["lon", "lat"], bandwidth=[25, 2.5], grid=[4, 9])
        assert ds.estimate.dims == ("time", "lat", "lon")
        assert_same_values(ds.isel(time=5), fsu.regress(x, cube[5], like=ds))
    whole = fsu.density(cube, dim=cube.dims)
    xr.testing.assert_identical(whole, fsu.density(cube))


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_dates(calendar):
    days = pd.date_range("2001-01-01", periods=120).values
    days = cftime.num2date(range(120), "days since 2001-01-01", calendar) if calendar else days
    cube = CUBE.assign_coords(time=days)
    ds = fsu.regress(cube.time, cube, dim="time", bandwidth="9d", grid=cube.time, extrapolate=False)
    assert_array_equal(ds.time, cube.time)
    assert_each_is_separate(ds, cube.time, cube, within=1e-7)


@given(
    st.integers(0, 2**32), st.sampled_from(["gather", "add", "send"]), st.booleans(),
    st.sampled_from([workstation(1), workstation(8), cluster(8, 4)]),
)  # fmt: skip
def test_any_chunks_by_any_way(seed, way, is_fit, machine):
    rng = np.random.default_rng(seed)
    chunks = {
        dim: int(rng.integers(max(size // 5, 1), size + 1)) for dim, size in CUBE.sizes.items()
    }
    order = rng.permutation(CUBE.dims)

    def job(cube, weights):
        if is_fit:
            return fsu.regress(cube.time, cube, weights=weights, dim="time", **FIT)
        return fsu.density(cube.where(cube < 1e6), weights=weights, dim="time", grid=9)

    def by_that_way(*arguments):
        return layout.lay_out(*arguments)._replace(way=way)

    weights = [None, WEIGHTS[:, 0, 0], WEIGHTS.chunk(lon=2), WEIGHTS[0, :, 0]][rng.integers(4)]
    constants = {"grid.series.smoother.lay_out": by_that_way, "grid.series.layout._LEAST_BLOCK": 1}
    with planned_for(machine, constants | (SERIES_TOGETHER if rng.integers(2) else {})):
        found = job(CUBE.transpose(*order).chunk(chunks), weights).compute()
    expected = job(CUBE.transpose(*order), None if weights is None else weights.compute())
    assert_same_values(found, expected, 1e-7)
    assert_array_equal(found.series_size, expected.series_size)


def test_it_is_lazy_keeps_the_chunks_and_reads_each_once():
    reads = Counter()

    def read(block, block_id):
        reads[block_id] += 1
        return block

    cube = CUBE.chunk(time=60, lat=2, lon=3)
    cube = cube.copy(data=cube.data.map_blocks(read, meta=cube.data._meta))
    ds = fsu.regress(cube.time, cube, dim="time", **FIT)
    assert not reads and ds.estimate.chunks == ((25,), (2, 2), (3, 2))
    ds.compute()
    assert len(reads) == 8 and set(reads.values()) == {1}


@pytest.mark.parametrize(
    ("shape", "chunks", "way"),
    [
        ((1000, 1000, 1000), (1000, 100, 100), "with all its rows"),
        ((1000, 1000, 1000), (4, 1000, 1000), "sent its pieces"),
        ((10**8, 2, 2), (10**6, 2, 2), "adding up"),
    ],
)
def test_the_way_suits_the_chunks(shape, chunks, way):
    cube = xr.DataArray(da.zeros(shape, chunks=chunks), dims=CUBE.dims)
    with planned_for(workstation(2, 2 * 2**30)):
        plan = fsu.explain(cube, dim="time", bandwidth=1, bounds=(0, 1), grid=100)
    assert way in plan


def test_shared_windows_suit_one_series_whatever_the_chunks():
    offsets = xr.DataArray(np.arange(20).reshape(4, 5), dims=("lat", "lon"))
    ds = fsu.density(PLAIN + offsets, dim="time", share_windows=True)
    alone = [fsu.density(PLAIN[:, 2, k], bandwidth="plugin").bandwidth_heat[0] for k in range(5)]
    assert_allclose(ds.bandwidth_x0, np.median(alone), rtol=0.15)
    lazy = fsu.density((PLAIN + offsets).chunk(time=50, lon=2), dim="time", share_windows=True)
    assert_allclose(lazy.bandwidth_x0, ds.bandwidth_x0, rtol=1e-12)


def test_at_points_and_at_the_sample():
    keywords = {"dim": "time", "bandwidth": 4, "extrapolate": False}
    expected = fsu.regress(CUBE.time, PLAIN, grid=TIME, **keywords).estimate
    for at in (TIME, "sample"):
        ds = fsu.regress(CUBE.time, PLAIN, at=at, **keywords)
        assert ds.estimate.dims == ("point", "lat", "lon")
        assert_allclose(ds.estimate, expected, atol=1e-9)
        assert_array_equal(ds.lon, CUBE.lon)


def test_on_workers(tmp_path):
    calls = [
        lambda cube: fsu.regress(cube.time, cube, dim="time", **FIT),
        lambda cube: fsu.density(cube.where(cube < 1e6), dim="time", weights=WEIGHTS),
    ]
    expected = [call(CUBE) for call in calls]
    with loopback_cluster(2) as workers, Client(workers):
        for call, own in zip(calls, expected, strict=True):
            assert_same_values(call(CUBE), own)
            fsu.save(
                call(CUBE.chunk(time=50, lat=2).persist()), tmp_path / "a.zarr", overwrite=True
            )
            assert_same_values(fsu.open_result(tmp_path / "a.zarr"), own, 1e-7)


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        (CUBE.time, {"dim": "tme"}, "Did you mean 'time'"),
        (CUBE.time, {"dim": []}, "dim is empty"),
        (CUBE.lat, {}, "the same all along 'time'"),
        (TIME[:-1], {}, "has length 119 along 'time'"),
        (CUBE.time, {"by": CUBE.lat}, "each series would be one group"),
        (CUBE.time, {"missing": "raise"}, "'heat' has missing"),
        (CUBE.time, {"weights": -WEIGHTS}, "negative"),
        (CUBE.time, {"weights": WEIGHTS[0, :, 0].rename(lat="degree")}, "'degree' can't stay"),
        (CUBE.chunk(), {"boundary": "reflect", "bounds": (0, 1), "bandwidth": 1}, "reflecting"),
    ],
)
def test_refusals(x, keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.regress(x, CUBE, **{"dim": "time"} | keywords).compute()


def test_dim_needs_dimensions():
    with pytest.raises(fsu.InputError, match="use by"):
        fsu.density(TIME, dim="time")


def test_limits_and_packing_of_the_input_do_not_pass_to_the_result():
    attrs = {"valid_range": [0, 9], "valid_min": 0, "actual_range": [1, 2], "scale_factor": 0.01}
    values = np.random.default_rng(0).normal(290, 1, (20, 2))
    cube = xr.DataArray(values, {"t": np.arange(20.0)}, ("t", "k"), attrs=attrs | {"source": "a"})
    for ds in (fsu.regress(cube.t, cube, dim="t"), fsu.density(cube, dim="t")):
        assert ds.attrs["source"] == "a"
        assert not any(attrs.keys() & own.attrs.keys() for own in (ds, *ds.variables.values()))


@pytest.mark.parametrize("n_steps", [1, 7, 8, 9, 1024, 1031, 2050])
def test_series_of_any_length_and_one_alone(n_steps):
    values = np.random.default_rng(0).normal(5, 1, (n_steps, 3)).astype("f4")
    values[n_steps // 2, 1], values[-1, 2] = np.nan, np.inf
    cube = xr.DataArray(values, dims=("time", "place"))
    for own in (cube, cube[:, :1]):
        ds = fsu.density(own, dim="time", bandwidth=0.5, bounds=(0, 10), grid=21)
        assert_array_equal(ds.series_size, np.isfinite(own).sum("time"))
        for place in np.flatnonzero(ds.series_size.values):
            x = values[:, place].astype(float)
            assert_density(ds.isel(place=place), x[np.isfinite(x), None])


def test_the_result_is_in_order_where_the_smoothed_dimension_lies_between_others():
    cube = PLAIN.transpose("lat", "time", "lon")
    cube = cube.copy(data=np.ascontiguousarray(cube.values))
    with planned_for(workstation(4), {"grid.series.layout._LEAST_BLOCK": 1}):
        found = fsu.regress(cube.time, cube, dim="time", **FIT)
    assert_same_values(found, fsu.regress(PLAIN.time, PLAIN, dim="time", **FIT))
