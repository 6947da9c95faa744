"""Labelled columns pair up by their labels, or are refused."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu
from fsu_dask.sklearn import KernelRegressor

RANDOM = np.random.default_rng(0)
TIME, NAMES = pd.date_range("2020", periods=30), ["cold", "mild", "warm", "hot"]
FIELD = xr.DataArray(RANDOM.random((30, 4)), {"time": TIME, "station": NAMES}, name="a")
UNINDEXED = FIELD.drop_vars("station").assign_coords(name=("station", NAMES))
SERIES = pd.Series(RANDOM.random(30), TIME, name="a")
WINDOWS = {"bandwidth": 1.0, "grid": [0.5]}


@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.booleans())
def test_any_order_of_the_same_labels_gives_the_same_result(seed, is_lazy, is_indexed, by_series):
    rng, field = np.random.default_rng(seed), FIELD if is_indexed else UNINDEXED
    y, w = np.sin(5 * field).rename("y"), 1 + field.roll(time=3)
    labels = {"dim": "time"} if by_series else {"by": (field.roll(station=1) > 0.5).rename("g")}

    def shuffled(array):
        array = array.isel(time=rng.permutation(30), station=rng.permutation(4))
        array = array.T if rng.random() < 0.5 else array
        return array.chunk(time=11) if is_lazy else array

    expected = fsu.regress(field, y, weights=w, **labels, **WINDOWS)
    labels = labels if by_series else {"by": shuffled(labels["by"])}
    ds = fsu.regress(shuffled(field), shuffled(y), weights=shuffled(w), **labels, **WINDOWS)
    if by_series:
        ds, expected = (own.sortby("station" if is_indexed else "name") for own in (ds, expected))
    xr.testing.assert_allclose(ds.transpose(*expected.dims), expected.transpose(*expected.dims))


def test_a_coordinate_of_x_follows_its_series():
    x = FIELD.assign_coords(height=("station", [4, 3, 2, 1]))[:, ::-1]
    ds = fsu.regress(x, 2 * FIELD.rename("y"), dim="time", **WINDOWS)
    assert list(ds.station.values) == NAMES and list(ds.height.values) == [4, 3, 2, 1]
    assert_allclose(ds.gradient, 2)


CURVED = FIELD.drop_vars(["time", "station"]).assign_coords(lat=FIELD.variable)
TWICE = FIELD.assign_coords(station=list("aabc"))


@pytest.mark.parametrize(
    ("x", "y", "more", "message"),
    [
        (FIELD[:-1], FIELD[1:], {}, r"'time' .* xarray\.align"),
        (FIELD[:-1], FIELD[1:], {"dim": "time"}, "'time'"),
        (FIELD, FIELD, {"by": FIELD.assign_coords(station=list("abcd")) > 0.5}, "'station'"),
        (UNINDEXED[:, :3], UNINDEXED[:, 1:], {}, "'name'"),
        (CURVED, CURVED[::-1], {}, "'lat'"),
        (TWICE, TWICE[:, ::-1], {}, "'station'"),
        (FIELD, FIELD[::-1], {"weights": np.arange(120)}, "'weights' has no labels"),
        (SERIES.drop(TIME[2]), SERIES.drop(TIME[20]), {}, r"index .*concat.*\.values"),
        (SERIES, SERIES[::-1], {}, "index"),
        (SERIES.to_frame(), SERIES, {"weights": SERIES.sort_values()}, "index"),
        (SERIES, SERIES, {"by": SERIES[::-1] > 0.5}, "index"),
        (FIELD[:, 0], SERIES[::-1], {}, "index"),
    ],
)
def test_other_labels_are_refused(x, y, more, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.regress(x, y, **more, **WINDOWS)


def test_the_remedies_work():
    early, late = FIELD[:-1], 2 * FIELD[1:].rename("y")
    assert_allclose(fsu.regress(*xr.align(early, late), **WINDOWS).gradient, 2)
    lagged = fsu.regress(early.values.ravel(), late.values.ravel(), **WINDOWS)
    assert_allclose(fsu.regress(early.variable, late.variable, **WINDOWS).estimate, lagged.estimate)
    table = pd.concat([SERIES.drop(TIME[2]), 2 * SERIES[::-1].rename("y")], axis=1, sort=True)
    assert_allclose(fsu.regress(table.a, table.y, **WINDOWS).gradient, 2)


def test_labels_that_do_not_tell_rows_apart_are_no_obstacle():
    later = FIELD.assign_coords(valid=FIELD.time + np.timedelta64(6, "h"), level=500)
    y = 2 * FIELD.assign_coords(valid=FIELD.time, level=850)
    assert_allclose(fsu.regress(later, y, **WINDOWS).gradient, 2)
    assert fsu.regress(FIELD.isel(time=0), FIELD, **WINDOWS).n_samples == FIELD.size


def test_the_estimators_pair_by_position():
    y = 2 * SERIES.reset_index(drop=True)
    model = KernelRegressor(bandwidth=1.0).fit(SERIES.to_frame(), y, sample_weight=y[::-1])
    assert_allclose(model.predict(pd.DataFrame({"a": [0.5]})), 1)


def test_pairs_repeats_no_variable_along_the_dimension_of_another():
    draws = xr.Dataset({"mean": FIELD.mean("station"), "each": FIELD})
    with pytest.raises(fsu.InputError, match=r"'station'.*to_dataset"):
        fsu.pairs(draws)
    tree = fsu.pairs(draws["each"].to_dataset("station").assign(mean=draws["mean"]), grid=8)
    assert tree["mean"].attrs["n_samples"] == tree["cold/hot"].attrs["n_samples"] == 30


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("first", [np.int64(2**62 + 1), np.int64(-(2**62)), np.uint64(2**63 + 1)])
def test_labels_of_64_bits_stay_exact(first, is_lazy, tmp_path):
    ids, x = np.repeat(first + np.arange(3, dtype=first.dtype), 10), SERIES.to_numpy()
    lazy = (lambda own: da.from_array(own, 7)) if is_lazy else np.asarray
    ds = fsu.density(lazy(x), by=lazy(ids), keep_sums=True, **WINDOWS)
    fsu.save(fsu.merge([ds, fsu.density(x[:10], by=ids[:10], like=ds)]), tmp_path / "a.zarr")
    assert fsu.open_result(tmp_path / "a.zarr").group.values.tolist() == ids[::10].tolist()
    at_rows = fsu.density(lazy(x), by=lazy(ids), at="sample")
    for found in (at_rows, fsu.interpolate(ds, lazy(x), by=lazy(ids))):
        assert found.group.values.tolist() == ids.tolist()
    with_gap = np.ma.array(ids, mask=np.arange(30) == 4)
    found = fsu.density(
        lazy(x), by=da.from_array(with_gap, 7) if is_lazy else with_gap, at="sample"
    )
    assert_array_equal(found.group, ["" if k == 4 else str(own) for k, own in enumerate(ids)])


def test_lazy_python_integers_with_gaps_lie_on_an_axis():
    stamps = np.array([None, None, 2**60, 2**60 + 4096, None, 2**60 + 8192], object)
    ds = fsu.density(da.from_array(stamps, 2), bandwidth=1e4, grid=[2.0**60])
    assert (ds.n_samples, ds.n_dropped, ds.n_points.values.item()) == (3, 3, 3)
