"""Robust fits are Cleveland's reweighting of the plain ones."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import in_chunks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import Sample, robust_weights
from statsmodels.nonparametric.smoothers_lowess import lowess

import fsu_dask as fsu
from fsu_dask.estimators.curves import Curves
from fsu_dask.interpolation.lookup import Lookup
from fsu_dask.sklearn import KernelRegressor
from fsu_dask.stages.sample.job import open_job
from fsu_dask.stages.sort.median import median_sizes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FLIGHTS = __file__.rpartition("tests")[0] + "configs/flights.parquet"
RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 4, (300, 2))
TRUTH = np.sin(X[:, 0]) + X[:, 1] / 2
Y = TRUTH + RANDOM.normal(0, 0.1, 300) + 8 * (RANDOM.random(300) < 0.08)
W = RANDOM.choice([0, 1, 2.5], 300, p=[0.1, 0.6, 0.3])


def by_direct_sums(x, y, weights, h, rounds, points):
    def fitted(values, own, at=x, degree=1):
        sample = Sample(x, weights=own)
        windows = (sample.window(z, np.full(x.shape[1], h)) for z in at)
        return np.array([window.fit(values, degree).estimate for window in windows], float)

    own, rise = robust_weights(y, weights, rounds, partial(fitted, y), partial(fitted, degree=0))
    return fitted(y, own, points), rise


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("weights", [None, W])
def test_a_noisy_region_against_direct_sums(weights, rounds):
    x, z = X[:, :1], np.array([[1.0], [3.0], [3.6]])
    y = np.random.default_rng(1).normal(size=300) * np.where(x[:, 0] > 3, 3, 0.1)
    expected, rise = by_direct_sums(x, y, np.ones(300) if weights is None else W, 0.7, rounds, z)
    ds = fsu.regress(x, y, weights=weights, bandwidth=0.7, robust=rounds, at=z)
    assert rise > 5
    assert_allclose(ds.estimate, expected, rtol=1e-9)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("weights", [None, W])
def test_against_direct_sums(d, weights):
    x, grid = X[:, :d], [np.array([1.0, 2.5])] * d
    points = np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, d)
    expected, _ = by_direct_sums(x, Y, np.ones(300) if weights is None else weights, 1.3, 2, points)
    keywords = {"bandwidth": 1.3, "weights": weights}
    for where in ({"at": points}, {"grid": grid}):
        ds, plain = (fsu.regress(x, Y, robust=n, **where, **keywords) for n in (2, 0))
        assert_allclose(ds.estimate.values.ravel(), expected, rtol=1e-9)
        xr.testing.assert_allclose(ds[["density", "n_points"]], plain[["density", "n_points"]])
        assert ds.attrs == plain.attrs | {"robust": 2}


@pytest.mark.parametrize("n_rows", [3000, 30_000], ids=["exact residuals", "interpolated"])
@pytest.mark.parametrize(("x", "y"), [("distance", "arr_delay"), ("arr_delay", "distance")])
def test_it_is_lowess_on_skewed_flights(x, y, n_rows):
    table = pd.read_parquet(FLIGHTS, columns=[x, y]).dropna().sample(n_rows, random_state=0)
    grid = np.unique(np.quantile(table[x], np.linspace(0, 1, 60), method="nearest")).astype(float)
    theirs = lowess(table[y], table[x], frac=0.3, it=3, delta=0.5)
    expected = np.interp(grid, *theirs.T)
    ds = fsu.regress(table[x], table[y], kernel="tricube", neighbors=0.3, robust=3, grid=grid)
    assert abs(ds.estimate - expected).max() < 0.01 * np.ptp(expected)


@pytest.mark.parametrize("keywords", [{"bandwidth": 1.0}, {"neighbors": 0.3}, {}])
@pytest.mark.parametrize("d", [1, 2])
def test_interpolated_residuals_are_close_whatever_the_grid(d, keywords):
    keywords = keywords | {"robust": 3, "grid": [np.array([1.0, 2.0])] * d}
    exact = fsu.regress(X[:, :d], Y, **keywords)
    with patch("fsu_dask.estimators.row_fits._MOST_EXACT_ROWS", 0):
        close = fsu.regress(X[:, :d], Y, **keywords)
        lazy = fsu.regress(in_chunks(X[:, :d], 110), in_chunks(Y, 110), **keywords)
    assert 0 < abs(close.estimate - exact.estimate).max() < 0.005
    assert lazy.estimate.chunks
    xr.testing.assert_allclose(lazy.compute(), close, rtol=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("where", [{"at": "sample"}, {"grid": 6}])
def test_each_response_has_its_own_weights(lazy, where):
    both, keywords = np.column_stack([Y, Y[::-1]]), where | {"bandwidth": 1.5, "robust": 2}
    both[3, 1], keywords["standard_error"] = np.nan, True
    ds = fsu.regress(
        *((in_chunks(X, 110), in_chunks(both, 110)) if lazy else (X, both)), **keywords
    )
    for r in range(2):
        alone = fsu.regress(X, np.where(np.isnan(both[:, 1]), np.nan, both[:, r]), **keywords)
        xr.testing.assert_allclose(ds.isel(response=r, drop=True).compute(), alone, rtol=1e-7)


def test_outliers_lose_their_pull_with_default_windows():
    errors = [abs(fsu.regress(X, Y, at="sample", robust=n).estimate - TRUTH).mean() for n in (0, 3)]
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize("most_exact", [0, 1000], ids=["interpolated", "exact residuals"])
def test_good_rows_in_a_sparse_tail_keep_their_weight(most_exact):
    x = np.append(np.linspace(0, 10, 400), [15, 20, 30, 45])
    y = x + 0.1 * (-1) ** np.arange(len(x))
    with patch("fsu_dask.estimators.row_fits._MOST_EXACT_ROWS", most_exact):
        plain, robust = (fsu.regress(x, y, grid=[x[-4:]], robust=n).estimate for n in (0, 3))
    assert_allclose(robust, plain, rtol=0.02)


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("outlier", [0, 50])
def test_a_perfect_line_stays_one(outlier):
    x = np.arange(100.0)
    ds = fsu.regress(x, 2 * x + outlier * (x == 40), at="sample", bandwidth=15, robust=4)
    assert_allclose(ds.estimate, 2 * x, atol=1e-9)
    assert_array_equal(fsu.regress(x, 0 * x + 3, bandwidth=5, robust=2, grid=5).estimate, 3)


T = np.linspace(0, 100, 400)
NOISE, CHANCE = RANDOM.normal(size=400), RANDOM.random(400)
IS_WET = abs(T % 50 - 28) < 7.5
# Each has a region whose residuals dwarf the median one, and no outlier.
CLEAN = {
    "steep": np.exp(T / 15) + 0.3 * NOISE,
    "steeper": np.exp(T / 5) + 0.3 * NOISE,
    "peak": 100 * np.exp(-np.square((T - 50) / 6)) + 0.01 * NOISE,
    "kink without noise": T + 3 * np.maximum(T - 70, 0),
    "noisy region": np.where(T > 70, 10 + 2 * NOISE, 0.02 * NOISE),
    "wet season": np.where(IS_WET, 8 + 2 * NOISE, 0),
    "wet season among small values": np.where(IS_WET, 8 + 2 * NOISE, 0.01 * CHANCE),
    "showers": np.where(CHANCE < 0.2, 8 + 2 * NOISE, 0),
    "showers below a level": np.where(CHANCE < 0.2, -11 - 2 * NOISE, -3),
    "counts": RANDOM.poisson(0.15, 400) * 1.0,
}


def robust_in(way, y, **keywords):
    """The estimates at `T`. Among sets, another one has a far smaller scale."""
    both = np.array([y, 1e-3 * NOISE])
    cube = xr.DataArray(both, {"t": T}, ("s", "t"))
    with patch("fsu_dask.estimators.row_fits._MOST_EXACT_ROWS", 0 if "large" in way else 400):
        if "groups" in way:
            x, by = np.tile(T, 2), np.repeat([0, 1], 400)
            y = in_chunks(both.ravel(), 170) if "lazy" in way else both.ravel()
            return fsu.regress(x, y, by=by, grid=T, **keywords).estimate.values[0]
        if way == "series":
            return fsu.regress(cube.t, cube, dim="t", grid=T, **keywords).estimate.sel(s=0).values
        where = {"at": "sample"} if "points" in way else {"grid": T}
        return fsu.regress(
            T, in_chunks(y, 170) if "lazy" in way else y, **where, **keywords
        ).estimate.values


WAYS = [
    "grid",
    "large",
    "lazy large",
    "points",
    "lazy points",
    "groups",
    "lazy large groups",
    "series",
]


@pytest.mark.parametrize(
    "keywords", [{"bandwidth": 3}, {"bandwidth": 7, "degree": 2}, {"neighbors": 30}]
)
@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_shape_is_kept(name, keywords):
    y = CLEAN[name]
    plain = fsu.regress(T, y, grid=T, **keywords).estimate.values
    for rounds in (1, 3, 6):
        found = robust_in("grid", y, robust=rounds, **keywords)
        assert np.linalg.norm(y - found) < 1.6 * np.linalg.norm(y - plain)
        assert found.mean() == pytest.approx(plain.mean(), rel=0.15)


@pytest.mark.parametrize("way", WAYS[1:])
@pytest.mark.parametrize("name", ["steep", "wet season", "counts"])
def test_every_way_gives_the_same_rounds(name, way):
    y, keywords = CLEAN[name], {"bandwidth": 5, "robust": 3}
    close = 0.01 * np.ptp(y) if "large" in way else 1e-8
    assert_allclose(robust_in(way, y, **keywords), robust_in("grid", y, **keywords), atol=close)


@pytest.mark.parametrize("way", ["grid", "lazy points", "lazy large groups", "series"])
@pytest.mark.parametrize("rate", [0.005, 0.02, 0.2, 0.5, 0.98, 1 / (1 + np.exp(15 - T / 4))])
def test_a_flag_has_no_outliers(rate, way):
    y = (np.argsort(np.argsort(CHANCE)) < 400 * rate) * 1.0
    plain = robust_in(way, y, bandwidth=8)
    assert_allclose(robust_in(way, y, bandwidth=8, robust=3), plain, atol=1e-10)


def test_a_stray_code_among_two_values_is_removed():
    y = np.where(CHANCE < 0.1, 2.0, 1.0)
    found = robust_in("grid", np.where(np.arange(400) == 150, -999, y), bandwidth=8, robust=3)
    assert_allclose(found, robust_in("grid", y, bandwidth=8), atol=0.03)


@pytest.mark.parametrize("name", ["steep", "noisy region", "wet season"])
def test_outliers_are_removed_from_such_a_region_too(name):
    y, spikes = CLEAN[name], 1000 * np.isin(np.arange(400), [20, 315, 380])
    found, expected = (robust_in("grid", own, bandwidth=5, robust=3) for own in (y + spikes, y))
    assert_allclose(found, expected, atol=0.01 * np.ptp(y) + 0.5)


@pytest.mark.parametrize("way", ["grid", "lazy large", "series"])
@pytest.mark.parametrize("enormous", [1e15, -1e15, 1e100])
def test_an_enormous_outlier_hides_no_others(enormous, way):
    y = np.sin(T / 10) + 0.1 * NOISE + 5 * (CHANCE < 0.05)
    y[200] = enormous
    assert_allclose(robust_in(way, y, bandwidth=4, robust=3), np.sin(T / 10), atol=0.15)


def test_a_few_spikes_on_a_constant_are_outliers():
    y = 3 + np.bincount([40, 200, 330], [50, 7, -20], 400)
    assert_allclose(robust_in("grid", y, bandwidth=5, robust=3), 3)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_plain_fit_stands_in_where_only_outliers_are_near(lazy):
    y, grid = np.c_[NOISE, NOISE], np.linspace(-4.9, 5, 100)
    y[:2, 0] = 50, -50
    keywords = {"bandwidth": 5, "grid": grid, "standard_error": True}
    plain, robust = (
        fsu.regress(T, in_chunks(y, 170) if lazy else y, robust=n, **keywords) for n in (0, 3)
    )
    assert robust.estimate.notnull().all() and (robust["degree"] >= 0).all()
    xr.testing.assert_allclose(
        *(ds.isel(x0=slice(4), response=0).compute() for ds in (robust, plain))
    )
    assert abs(robust.estimate[49:, 0]).max() < 1
    model = KernelRegressor(bandwidth=5, robust=3, exact=True).fit(T[:, None], y)
    assert_allclose(model.predict(grid[:, None]), robust.estimate, atol=1e-8)


@given(st.integers(0, 2**32), st.sampled_from([2, 50, 10**9]), st.sampled_from([0, 5, 10**6]))
def test_the_median_is_exact_in_any_number_of_passes(seed, n_values, most):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, n_values, rng.integers(1, 200)) * 10.0 ** rng.integers(-200, 200)
    sample = open_job(in_chunks(sizes, 70), None, {}).sample
    with patch("fsu_dask.stages.sort.median._MOST_GATHERED", most):
        found = median_sizes(sample, lambda chunk: (chunk.columns[0], None), np.array([len(sizes)]))
    assert found == np.median(sizes)


@pytest.mark.parametrize("rounds", [-1, 1.5, True, "3"])
def test_rounds_are_a_count(rounds):
    with pytest.raises(fsu.InputError, match="robust must be a number of rounds"):
        fsu.regress(X, Y, robust=rounds)


def test_curves_are_read_off_as_any_grid_is():
    rng = np.random.default_rng(0)
    points, values = np.sort(rng.standard_cauchy(60)), rng.normal(size=(3, 60, 1))
    values[rng.random(values.shape) < 0.3] = np.nan
    x = np.concatenate([points, rng.standard_cauchy(3000), [-1e9, 1e9, np.nan]])
    sets = rng.integers(-1, 3, len(x))
    expected = Lookup.of_grid([points]).evaluate([x], values, sets=sets)[:, 0]
    assert_allclose(Curves.of(points, values).at(x, sets), expected, atol=1e-13)
