"""The bands and the standard errors of quantiles."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import fsu_dask as fsu

Z = np.linspace(0.05, 0.95, 10)


def waves(n_sets, n, noise="independent"):
    """Each set is a run of a simulation, so one job has them all."""
    random, shape = np.random.default_rng(0), (n_sets, n)
    x, errors, keywords = np.sort(random.random(shape)), random.normal(size=shape), {}
    if noise == "lingering":
        errors = lfilter([0.6], [1, -0.8], errors)
    elif noise == "clustered":
        x, errors = (own[:, ::8].repeat(8, axis=1) for own in (x, errors))
        errors = 0.8 * errors + 0.6 * random.normal(size=shape)
        order = random.permutation(n)
        x, errors, keywords = (
            x[:, order],
            errors[:, order],
            {"cluster": np.tile(order // 8, n_sets)},
        )
    keywords["by"] = np.arange(n_sets).repeat(n)
    return x.ravel(), (2 * np.sin(6 * x) + errors).ravel(), keywords


def is_covered(ds):
    truth = 2 * np.sin(6 * ds.x0) + ds["quantile"].copy(data=norm.ppf(ds["quantile"]))
    return (ds.lower <= truth) & (truth <= ds.upper)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("noise", ["independent", "lingering", "clustered"])
def test_a_band_covers_what_it_says(noise, degree):
    x, y, keywords = waves(40, 2000, noise)
    ds = fsu.regress(
        x,
        y,
        quantile=[0.5, 0.9],
        confidence=0.95,
        bandwidth=0.15,
        degree=degree,
        grid=Z,
        **keywords,
    )
    shares = is_covered(ds).mean(["group", "x0"])
    # At degree 0 it stretches to hold a biased estimate.
    assert (shares > 0.9).all() and ((shares < 0.995).all() or not degree)
    assert ((ds.lower <= ds.estimate) & (ds.estimate <= ds.upper)).all()


def test_a_simultaneous_band_holds_the_whole_curve():
    x, y, keywords = waves(40, 1000)
    ds = fsu.regress(x, y, quantile=0.8, confidence=0.95, simultaneous=True, grid=50, **keywords)
    assert (is_covered(ds) | ds.estimate.isnull()).all("x0").mean() >= 0.9


@pytest.mark.parametrize("degree", [0, 1])
def test_the_standard_error_is_the_spread_between_samples(degree):
    x, y, keywords = waves(60, 1500)
    ds = fsu.regress(
        x, y, quantile=[0.5, 0.9], standard_error=True, bandwidth=0.1, degree=degree, grid=Z,
        **keywords,
    )  # fmt: skip
    ratios = (ds.standard_error.mean("group") / ds.estimate.std("group")).mean("x0")
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_a_band_reaches_the_dry_days_and_the_end_of_the_range():
    random = np.random.default_rng(1)
    x = random.random(400)
    rain = random.exponential(5, 400) * (random.random(400) < x)
    ds = fsu.regress(x, rain, quantile=[0.5, 0.999], confidence=0.95, bandwidth=0.2, at=[0.2, 0.47])
    assert (ds.lower[0] == 0).all() and (ds.upper[1] == rain.max()).all()


def test_chunks_counts_and_cubes_have_the_same_band():
    (x, y, _), counts = waves(1, 300), np.random.default_rng(2).integers(1, 4, 300)
    given = {"quantile": [0.3, 0.6], "confidence": 0.9, "standard_error": True}
    given |= {"bandwidth": 0.3, "grid": Z}
    expected = fsu.regress(x.repeat(counts), y.repeat(counts), **given)
    lazy = fsu.regress(da.from_array(x, 70), da.from_array(y, 70), counts=counts, **given)
    cube = xr.DataArray(np.column_stack([y, -y]), dims=("row", "pixel"))
    series = fsu.regress(xr.DataArray(x, dims="row"), cube, dim="row", counts=counts, **given)
    for name in ("lower", "upper", "standard_error"):
        np.testing.assert_allclose(lazy[name], expected[name], atol=1e-6)
        np.testing.assert_allclose(series[name].isel(pixel=0), expected[name], atol=1e-6)
