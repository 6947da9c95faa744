"""Series that share their `x` are summed as lanes, and equal those that are summed apart."""

import pickle
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression
from machines import SERIES_APART, SERIES_TOGETHER, planned_for, workstation
from numpy.testing import assert_array_equal
from reference import BOUNDED, UNBOUNDED
from separately import assert_blank, assert_same_values

import fsu_dask as fsu
from fsu_dask.grid.series.lanes import LaneSummer
from fsu_dask.grid.series.worker import Worker

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM = np.random.default_rng(0)
TIME = RANDOM.permutation(np.append(RANDOM.uniform(0, 12, 100), RANDOM.uniform(21, 30, 51)))
VALUES = np.sin(TIME / 3)[:, None] + RANDOM.normal(0, 0.3, (len(TIME), 29))
OFFSET, STEP, LINE, FLAT, GAPPY, EMPTY, LAST = 1, 2, 3, 4, 9, 12, 28
VALUES[:, OFFSET] -= 1e9
VALUES[:, STEP], VALUES[:, LINE], VALUES[:, FLAT] = TIME > 6, 3 * TIME, 7.5
VALUES[::3, GAPPY], VALUES[:, EMPTY], VALUES[5, 13] = np.nan, np.nan, np.inf
CUBE = xr.DataArray(VALUES, {"time": TIME}, ("time", "place"), name="heat")
WEIGHTS = xr.DataArray(
    RANDOM.random(CUBE.shape) * (RANDOM.random(CUBE.shape) > 0.1), dims=CUBE.dims
)
FIT = {"dim": "time", "bandwidth": 3, "grid": 27}


@contextmanager
def together(n_threads=2):
    with (
        planned_for(workstation(n_threads), SERIES_TOGETHER),
        patch.object(Worker, "_apart", side_effect=AssertionError("summed apart")),
    ):
        yield


def assert_as_apart(job, within=1e-9):
    with together():
        found = job().compute()
    with planned_for(workstation(2), SERIES_APART):
        expected = job().compute()
    assert_array_equal(found.series_size, expected.series_size)
    for place in range(found.sizes["place"]):
        own, wanted = found.isel(place=place), expected.isel(place=place)
        assert_same_values(own, wanted, within)
    return found


@pytest.mark.parametrize("kernel", [*BOUNDED, *UNBOUNDED])
@pytest.mark.parametrize("weights", [None, WEIGHTS[:, 0], WEIGHTS], ids=["none", "shared", "own"])
def test_against_the_direct_sum(kernel, weights):
    keywords = {"kernel": kernel, "weights": weights, "degree": 2, "extrapolate": False}
    keywords |= {"tolerance": 1e-13} if kernel == "gaussian" else {}
    with together():
        ds = fsu.regress(CUBE.time, CUBE, **FIT, **keywords)
    for place in (0, GAPPY, LAST):
        rows, own = np.isfinite(VALUES[:, place]), ds.isel(place=place)
        w = None if weights is None else weights.broadcast_like(CUBE).values[rows, place]
        assert_regression(own, TIME[rows, None], VALUES[rows, place], 2, w)
        assert_density(own, TIME[rows, None], w)
    assert_blank(ds.isel(place=EMPTY))


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"degree": 0},
        {"degree": 3, "ridge": 0.01, "weights": WEIGHTS[:, 0]},
        {"bandwidth": None},
        {"bandwidth": None, "neighbors": 30, "spacing": "quantile"},
        {"boundary": "periodic", "bounds": (0, 20), "kernel": "tricube"},
        {"boundary": "reflect", "grid": [9.0, 5, 25]},
        {"bounds": (3, 9), "kernel": "gaussian"},
        {"standard_error": True, "keep_sums": True, "weights": WEIGHTS},
        {"lasso": 0.01},
        {"weights": WEIGHTS[:, 0] * 0 + (CUBE.time < 5)},
    ],
)
def test_with_other_keywords(keywords):
    # Without noise, a standard error is only rounding.
    is_noisy = ~CUBE.place.isin([STEP, LINE]) | ("standard_error" not in keywords)
    cube = CUBE.where(is_noisy)
    assert_as_apart(lambda: fsu.regress(cube.time, cube, **FIT | keywords), 1e-7)


def test_an_offset_costs_no_digits():
    y = VALUES[:, OFFSET]
    with together():
        both = fsu.regress(CUBE.time, CUBE.where(CUBE > -1e8, CUBE + 1e9), **FIT).isel(place=OFFSET)
        far = fsu.regress(CUBE.time, CUBE, **FIT).isel(place=OFFSET)
    assert np.nanmax(abs(far.gradient - both.gradient)) < 1e-9 * y.std()


def test_fits_stay_in_range_and_are_level_where_they_stop():
    with together():
        ds = fsu.regress(CUBE.time, CUBE, **FIT | {"grid": np.sort(TIME)})
    step, line = ds.isel(place=STEP), ds.isel(place=LINE)
    assert step.estimate.min() == 0 and step.estimate.max() == 1
    assert np.allclose(line.gradient, 3) and (ds.estimate.isel(place=FLAT) == 7.5).all()


@pytest.mark.parametrize(
    "stored",
    [
        lambda cube: cube.T.copy(data=np.ascontiguousarray(cube.values.T)),
        lambda cube: cube.astype("f4"),
        lambda cube: cube.T.copy(data=np.ascontiguousarray(cube.values.T, "f4")),
        lambda cube: cube.astype(">f8"),
        lambda cube: cube[::-2, ::-1],
        lambda cube: (cube.clip(-9, 9).fillna(0) * 100).astype("i2"),
        lambda cube: cube.assign_coords(time=np.where(TIME > 29, np.nan, TIME)),
        lambda cube: cube.chunk(time=40, place=17),
    ],
)
def test_in_any_layout(stored):
    cube = stored(CUBE)
    found = assert_as_apart(lambda: fsu.regress(cube.time, cube, **FIT), 1e-7)
    plain = cube.copy(data=np.array(cube.values, float, order="C"))
    assert_same_values(found, fsu.regress(plain.time, plain, **FIT), 1e-9)


@pytest.mark.parametrize("combine", ["product", "additive"])
@pytest.mark.parametrize("n_axes", [2, 3])
@pytest.mark.parametrize("kernel", ["epanechnikov", "laplacian"])
def test_on_several_axes_with_several_responses(kernel, n_axes, combine):
    x = xr.Dataset({f"x{k}": WEIGHTS[:, k] + WEIGHTS[::-1, k + 3] for k in range(n_axes)})
    y = xr.Dataset({"a": CUBE.drop_vars("time"), "b": WEIGHTS})
    keywords = {"bandwidth": 0.8, "grid": [3, 9, 4][:n_axes], "kernel": kernel}
    keywords |= {"combine": combine} if kernel in BOUNDED else {"rotate": combine == "product"}
    assert_as_apart(lambda: fsu.regress(x, y, dim="time", **keywords), 1e-7)


def test_a_crowded_cell():
    x = np.append(np.full(5000, 0.1), np.linspace(0, 1, 30))
    cube = xr.DataArray(RANDOM.normal(size=(len(x), 3)), {"time": x}, CUBE.dims)
    with together():
        ds = fsu.regress(cube.time, cube, dim="time", bandwidth=0.4, grid=9, extrapolate=True)
    assert_regression(ds.isel(place=2), x[:, None], cube.values[:, 2], 1)


def test_only_series_with_gaps_take_sums_of_their_own():
    batches, sums = [], LaneSummer.sums

    def noting(self, reader, series, workspace):
        batches.append(series.tolist())
        return sums(self, reader, series, workspace)

    with together(), patch.object(LaneSummer, "sums", noting):
        fsu.regress(CUBE.time, CUBE, **FIT)
    assert batches == [[0], [GAPPY, 13]]  # the first stands for all the others


def test_where_most_series_have_gaps():
    cube = xr.concat([CUBE] * 12, "place")
    cube[3, :200] = np.nan
    assert_as_apart(lambda: fsu.regress(cube.time, cube, **FIT), 1e-7)


def test_the_same_bits_on_any_threads_and_after_pickling():
    with together(1):
        expected = fsu.regress(CUBE.time, CUBE, **FIT)
    with together(8), patch("fsu_dask.grid.series.layout._LEAST_BLOCK", 1):
        xr.testing.assert_identical(fsu.regress(CUBE.time, CUBE, **FIT), expected)
        lazy = pickle.dumps(fsu.regress(CUBE.time, CUBE.chunk(), **FIT))
        xr.testing.assert_identical(pickle.loads(lazy).compute(), expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": WEIGHTS[:, 0] - 0.1}, "negative"),
        ({"weights": WEIGHTS.where(CUBE.place != LAST, -1)}, "negative"),
        ({"missing": "raise"}, "'heat' has missing"),
        ({"boundary": "reflect", "bounds": (0, 25)}, "reflecting"),
    ],
)
def test_refusals(keywords, message):
    with planned_for(workstation(2), SERIES_TOGETHER), pytest.raises(fsu.InputError, match=message):
        fsu.regress(CUBE.time, CUBE, **FIT, **keywords)
