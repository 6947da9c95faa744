"""The Gaussian kernel: its tolerance, and agreement with SciPy and statsmodels."""

import dask
import hard_inputs
import numpy as np
import pytest
from accuracy import assert_density, assert_regression, in_chunks
from scipy.stats import gaussian_kde
from statsmodels.nonparametric.kernel_regression import KernelReg

import fsu_dask as fsu


def grid_as_rows(ds):
    axes = np.meshgrid(*(ds[dim].values for dim in ds.density.dims), indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("d", "points"), [(1, 300), (2, 30), (3, 14)])
def test_density_matches_scipy_with_full_covariance(d, points, weighted):
    rng = np.random.default_rng(0)
    x = 20 + rng.normal(size=(1000, d)) @ np.triu(rng.uniform(0.5, 2, (d, d)))
    weights = rng.random(1000) if weighted else None
    peer = gaussian_kde(x.T, weights=weights, bw_method=0.5)
    ds = fsu.density(
        x, kernel="gaussian", bandwidth_matrix=peer.covariance, weights=weights, grid=points
    )
    rows = grid_as_rows(ds)
    if "transform" in ds.coords:
        rows = rows @ np.linalg.inv(ds["transform"].values).T + ds["origin"].values
    expected = peer(rows.T)
    assert np.abs(ds.density.values.ravel() - expected).max() <= 1e-6 * expected.max()


@pytest.mark.parametrize("rule", ["scott", "silverman"])
def test_rules_are_near_the_textbook_values(rule):
    x = np.random.default_rng(0).normal(size=5000)
    ds = fsu.density(x, kernel="gaussian", bandwidth=rule)
    assert 0.85 < ds.bandwidth_x0.values.flat[0] / (x.std() * len(x) ** -0.2) < 1.1


@pytest.mark.parametrize(("degree", "reg_type"), [(0, "lc"), (1, "ll")])
@pytest.mark.parametrize("d", [1, 2])
def test_regression_matches_statsmodels(d, degree, reg_type):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, d))
    y = np.sin(2 * x.sum(axis=1)) + 0.3 * rng.normal(size=800)
    bandwidth, grid = [0.3, 0.5][:d], [np.linspace(-2, 2, 9)] * d
    ds = fsu.regress(
        x, y, kernel="gaussian", degree=degree, bandwidth=bandwidth, grid=grid, extrapolate=True
    )
    mean, slopes = KernelReg(y, x, "c" * d, reg_type, bw=bandwidth).fit(grid_as_rows(ds))
    np.testing.assert_allclose(ds.estimate.values.ravel(), mean, atol=1e-6)
    if degree:
        np.testing.assert_allclose(ds.gradient.values.reshape(-1, d), slopes, atol=1e-5)


@pytest.mark.parametrize("recipe", hard_inputs.FIXED_BANDWIDTH)
@pytest.mark.parametrize("d", [1, 2])
def test_tolerance_holds_on_hard_inputs(d, recipe):
    case = hard_inputs.build(recipe, d)
    ds = fsu.density(case.x, kernel="gaussian", **case.keywords)
    assert_density(ds, case.x, case.weights, at_most=25)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("d", [1, 2])
def test_tolerance_holds_for_each_single_point(d, tolerance):
    # With one point no errors average out, wherever it lies in its cell.
    grid = [np.linspace(-9, 9, 400 if d == 1 else 19)] * d
    for position in np.linspace(0, 1.9, 8):
        x = np.full((1, d), position)
        ds = fsu.density(x, kernel="gaussian", bandwidth=1.0, grid=grid, tolerance=tolerance)
        assert ds.attrs["tolerance"] == tolerance
        assert_density(ds, x)


def test_neighbour_bandwidths_keep_the_tolerance():
    x = np.random.default_rng(0).lognormal(size=2000)
    assert_density(fsu.density(x, kernel="gaussian", neighbors=0.05, grid=60), x)


def test_chunked_regression_in_little_memory():
    rng = np.random.default_rng(0)
    x = 1e9 + rng.normal(size=(3000, 2))
    y = np.sin(x[:, 0]) + rng.normal(size=3000)
    grid = [1e9 + np.linspace(-2, 2, 200), 1e9 + np.linspace(-2, 2, 50)]
    with dask.config.set({"fsu-dask.memory-limit": "8MiB"}):
        ds = fsu.regress(
            in_chunks(x, 700), in_chunks(y, 700), kernel="gaussian", bandwidth=0.4, grid=grid
        ).compute()
    assert_density(ds, x, at_most=30)
    assert_regression(ds, x, y, 1, at_most=30, bound=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_regression_far_from_the_data_is_nan_and_never_noise(degree):
    x = np.random.default_rng(0).uniform(-1, 1, 2000)
    grid = np.r_[np.linspace(0, 4, 200), 1e6]
    ds = fsu.regress(
        x, x, kernel="gaussian", degree=degree, bandwidth=0.1, grid=grid, extrapolate=True
    )
    estimate, used = ds.estimate.values, ds["degree"].values
    assert np.isfinite(estimate[grid < 1.2]).all()
    assert np.isnan(estimate[grid > 3]).all()
    np.testing.assert_allclose(estimate[used == 1], grid[used == 1], atol=1e-2)
    np.testing.assert_allclose(estimate[(used == 0) & (grid > 1.2)], 1, atol=0.05)


@pytest.mark.parametrize("h", [1e-9, 1e-7, 3e-7, 1e-6, 1e-5])
def test_tolerance_holds_where_floats_are_as_coarse_as_the_bandwidth(h):
    floats = 1e9 + np.spacing(1e9) * np.arange(-40, 40)
    for x in floats[30:42, None]:
        assert_density(fsu.density(x, kernel="gaussian", bandwidth=h, grid=floats), x)
