"""Huge values spoil only their own windows, and weights may have any size."""

import numpy as np
import pytest
import xarray as xr
from accuracy import in_chunks
from numpy.testing import assert_allclose
from reference import BOUNDED, UNBOUNDED

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM, N = np.random.default_rng(0), 1200
T, NOISE = np.arange(N, dtype=float), RANDOM.normal(size=N)
Y = np.sin(T / 100) + NOISE / 10
WINDOWS = {"bandwidth": 40.0, "standard_error": True}
FAR = [1000.0, 1100.0]


def as_cube(values, chunk=None):
    cube = xr.DataArray(np.column_stack([values, values]), {"t": T}, ("t", "k"))
    return cube.chunk(t=chunk) if chunk else cube


def merged(y):
    first = fsu.regress(T[:900], y[:900], grid=FAR, keep_sums=True, **WINDOWS)
    return fsu.merge([first, fsu.regress(T[900:], y[900:], like=first)])


FITS = {
    "in memory": lambda y: fsu.regress(T, y, grid=FAR, **WINDOWS),
    "one pass": lambda y: fsu.regress(T, in_chunks(y, 100), grid=FAR, **WINDOWS),
    "points": lambda y: fsu.regress(T, in_chunks(y, 100), at=FAR, **WINDOWS),
    "groups": lambda y: fsu.regress(T, y, by=T < 0, grid=FAR, **WINDOWS),
    "lazy groups": lambda y: fsu.regress(T, in_chunks(y, 100), by=T < 0, grid=FAR, **WINDOWS),
    "series": lambda y: fsu.regress(T, as_cube(y), dim="t", grid=FAR, **WINDOWS).isel(k=0),
    "lazy series": lambda y: fsu.regress(T, as_cube(y, 100), dim="t", grid=FAR, **WINDOWS).isel(
        k=0
    ),
    "merged": merged,
}


@pytest.mark.parametrize("way", FITS)
@pytest.mark.parametrize(("n_huge", "huge"), [(150, 1e20), (800, -1e15 * (1 + NOISE / 1e4))])
def test_huge_values_leave_far_windows_alone(way, n_huge, huge):
    ds, expected = FITS[way](np.where(n_huge > T, huge, Y)), FITS["in memory"](Y)
    for name in ("estimate", "gradient", "standard_error"):
        assert_allclose(ds[name].values.ravel(), expected[name].values.ravel(), 1e-8)


@pytest.mark.parametrize("way", FITS)
def test_an_offset_costs_no_digits_of_a_standard_error(way):
    ds, expected = FITS[way](1e9 + Y), FITS["in memory"](Y)
    assert_allclose(ds.standard_error.values.ravel(), expected.standard_error, 1e-4)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kernel", [*BOUNDED, *UNBOUNDED])
def test_a_standard_error_is_right_or_missing(kernel, degree):
    """A line doesn't change the residuals."""
    keywords = WINDOWS | {"grid": 12, "kernel": kernel, "degree": degree, "extrapolate": True}
    expected = fsu.regress(T, NOISE, **keywords).standard_error.values
    for slope in 10.0 ** np.arange(-2, 8):
        found = fsu.regress(T, slope * T + NOISE, **keywords).standard_error.values
        assert_allclose(found[is_known := np.isfinite(found)], expected[is_known], 0.1)
        assert is_known.all() or slope > 0.1
    assert not is_known[1:].any()


def test_the_standard_error_of_a_density_is_not_rounded_to_zero():
    ds = fsu.density(NOISE, bandwidth=1e6, grid=[0.0, 1e7], standard_error=True)
    assert np.isnan(ds.standard_error[0]) and ds.standard_error[1] == 0


WEIGHTED = {
    "one pass": lambda w: fsu.density(NOISE, weights=w, grid=[0.0], **WINDOWS),
    "default": lambda w: fsu.density(NOISE, weights=w, standard_error=True, grid=50),
    "rotated": lambda w: fsu.density({"a": NOISE, "b": Y}, weights=w, rotate=True, grid=8),
    "groups": lambda w: fsu.regress(NOISE, Y, by=T % 2, weights=w, grid=[0.0], **WINDOWS),
    "points": lambda w: fsu.regress(NOISE, Y, weights=w, at=[0.0], **WINDOWS),
    "pairs": lambda w: fsu.pairs({"a": NOISE, "b": Y}, weights=w, grid=8)["a/b"].to_dataset(),
    "series": lambda w: fsu.density(
        as_cube(NOISE), dim="t", weights=xr.DataArray(w, dims="t") * xr.DataArray([1, 1], dims="k"),
        grid=[0.0], **WINDOWS,
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("way", WEIGHTED)
@pytest.mark.parametrize("logs", [(-690, 0), (0, 690), (-690, -400), (690, 400)])
def test_weights_of_any_size_work_lazily_as_in_memory(way, logs):
    logs = np.linspace(*logs, N // 100).repeat(100)
    expected = WEIGHTED[way](np.exp(logs - logs.max())).drop_vars("n_points")
    for weights in (np.exp(logs), in_chunks(np.exp(logs), 100)):
        ds = WEIGHTED[way](weights).compute()
        # A default grid ends with a row on a window's very edge, which rounding may move.
        xr.testing.assert_allclose(ds.drop_vars("n_points"), expected, rtol=1e-6, atol=1e-12)
        assert ds.n_samples == N
