"""Robust fits are Cleveland's reweighting of the plain ones."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import in_chunks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import Sample
from statsmodels.nonparametric.smoothers_lowess import lowess

import fsu_dask as fsu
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
    def fitted(own, at):
        sample = Sample(x, weights=own)
        return np.array(
            [sample.window(z, np.full(x.shape[1], h)).fit(y, 1).estimate for z in at], float
        )

    own = weights
    for _ in range(rounds):
        sizes = abs(y - fitted(own, x))
        own = weights * (1 - np.minimum(sizes / (6 * np.median(sizes[weights > 0])), 1) ** 2) ** 2
    return fitted(own, points)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("weights", [None, W])
def test_against_direct_sums(d, weights):
    x, grid = X[:, :d], [np.array([1.0, 2.5])] * d
    points = np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, d)
    expected = by_direct_sums(x, Y, np.ones(300) if weights is None else weights, 1.3, 2, points)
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
