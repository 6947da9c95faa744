"""Densities whose rows each have their own bandwidth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import in_chunks
from hypothesis import given
from hypothesis import strategies as st
from machines import SMALL_TILES, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from reference import BOUNDED, LONG, UNBOUNDED, kernel_1d

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM = np.random.default_rng(0)
X, H, W = RANDOM.normal(size=1000), 10 ** RANDOM.uniform(-3, 1, 1000), RANDOM.random(1000)
GRID = np.concatenate([np.linspace(-6, 6, 150), X[:30], X[:10] + H[:10], [0, 0, 1e9]])


def terms(x, h, z, kernel="epanechnikov"):
    """`K / h` for each point and row, and whether the row's window holds the point."""
    inside = (x - h <= z[:, None]) & (z[:, None] <= x + h)
    return inside * kernel_1d(kernel, inside * (z[:, None].astype(LONG) - x) / h) / h, inside


def assert_close(found, expected):
    assert abs(np.asarray(found) - expected).max() <= 1e-10 * expected.max()


@pytest.mark.parametrize("kernel", BOUNDED)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_four_decades_match_the_direct_sum(kernel, offset):
    keywords = {"point_bandwidth": H, "kernel": kernel, "weights": W, "standard_error": True}
    ds = fsu.density(X + offset, grid=GRID + offset, **keywords)
    each, inside = terms(X + offset, H, GRID + offset, kernel)
    density = each @ W / W.sum()
    assert_close(ds.density, density)
    assert_array_equal(ds.n_points, inside.sum(axis=1))
    error = np.sqrt(np.square(each - density[:, None]) @ W**2) / W.sum()
    assert_allclose(ds.standard_error, error.astype(float), rtol=1e-6, atol=1e-9)
    assert ds.attrs["bandwidth_method"] == ["per row"]
    assert_allclose(ds.bandwidth_x0, np.exp(np.average(np.log(H), weights=W)))


@given(st.integers(0, 2**32), st.sampled_from(list(BOUNDED)))
def test_any_rows_and_points(seed, kernel):
    rng = np.random.default_rng(seed)
    x, z = (rng.standard_t(2, rng.integers(1, 80)).round(rng.integers(4)) for _ in range(2))
    h = rng.choice([0.1, 1, 1e-4, 1e6], len(x))
    ds = fsu.density(x, point_bandwidth=h, at=z, kernel=kernel)
    each, inside = terms(x, h, z, kernel)
    assert_allclose(
        ds.density,
        each.mean(axis=1).astype(float),
        rtol=0,
        atol=1e-10 * (inside / h).mean(axis=1).max(),
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_leaving_one_out_and_a_missing_bandwidth(lazy):
    h = np.where(np.arange(1000) == 3, np.nan, H)
    each = np.nan_to_num(terms(X, h, X)[0]) * (1 - np.eye(1000))
    with planned_for(workstation(2), SMALL_TILES):
        x, widths = (in_chunks(X, 300), in_chunks(h, 300)) if lazy else (X, h)
        ds = fsu.density(x, point_bandwidth=widths, at="sample", leave_one_out=True).compute()
    assert_close(ds.density, each.sum(axis=1) / (998 + np.isnan(h)))
    assert ds.attrs["n_dropped"] == 1


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_boundaries(boundary):
    x, h = X % 1, H.clip(0.05, 0.9)
    ds = fsu.density(x, point_bandwidth=h, boundary=boundary, bounds=(0, 1), grid=101)
    images = [x - 1, x, x + 1] if boundary == "periodic" else [-x, x, 2 - x]
    assert_close(ds.density, sum(terms(own, h, ds.x0.values)[0].mean(axis=1) for own in images))


@pytest.mark.parametrize("weights", [None, W])
def test_abramson_is_the_square_root_law(weights):
    x, shares = np.exp(X), np.full(1000, 1e-3) if weights is None else W / W.sum()
    h = float(
        fsu.density(x, bandwidth="normal_reference", weights=weights, grid=[0.0]).bandwidth_x0[0]
    )
    pilot = (terms(x, h, x)[0] @ shares).astype(float)
    widths = h * np.sqrt(np.exp(np.log(pilot) @ shares) / pilot)
    ds = fsu.density(x, point_bandwidth="abramson", weights=weights)
    assert_close(ds.density, terms(x, widths, ds.x0.values)[0] @ shares)
    assert abs(ds.density.integrate("x0") - 1) < 0.005
    own = None if weights is None else in_chunks(weights, 300)
    lazy = fsu.density(in_chunks(x, 300), point_bandwidth="abramson", weights=own)
    xr.testing.assert_allclose(lazy.compute(), ds)


def test_durations_on_a_time_axis():
    when = pd.Timestamp("2024-03-01") + pd.to_timedelta((X * 3600).round(), "s")
    seconds = (H * 3600).round() + 60
    ds = fsu.density(when, point_bandwidth=pd.to_timedelta(seconds, "s"), grid=40)
    z = (ds.x0.values - np.datetime64("2024-03-01")) / np.timedelta64(1, "s")
    assert_close(ds.density, terms((X * 3600).round(), seconds, z)[0].mean(axis=1))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"kernel": kernel}, "bounded support.*doesn't split") for kernel in UNBOUNDED),
        ({"x": np.column_stack([X, X])}, "single axis"),
        ({"bandwidth": 1}, "exclude each other"),
        ({"neighbors": 10}, "exclude each other"),
        ({"point_bandwidth": H - H[7]}, "positive in every row"),
        ({"point_bandwidth": H[1:]}, "length 999"),
        ({"point_bandwidth": 0.5}, "use bandwidth"),
        ({"point_bandwidth": "abrahamson"}, "Did you mean 'abramson'"),
        ({"point_bandwidth": pd.to_timedelta(H, "s")}, "must be numbers"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.density(**{"x": X, "point_bandwidth": H} | keywords)


@pytest.mark.filterwarnings("error")
def test_a_heavy_tail_gets_a_grid_on_which_it_integrates_to_one():
    ds = fsu.density(np.random.default_rng(1).pareto(1.2, 5000), point_bandwidth="abramson")
    assert ds.attrs["spacing"] == "stretched"
    assert abs(ds.density.integrate("x0") - 1) < 0.005
