"""Quantiles that follow slopes, their default windows, and how they meet the other keywords."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, cluster, planned_for, workstation
from scipy.optimize import linprog
from scipy.stats import norm

import fsu_dask as fsu
from fsu_dask.sklearn import KernelRegressor

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
LEVELS = [0.1, 0.5, 0.9]


def wave(n, seed=0, n_axes=1):
    random = np.random.default_rng(seed)
    x = random.random((n, n_axes))
    return x, 3 * np.sin(5 * x.sum(axis=1)) + (0.2 + x[:, 0]) * random.normal(size=n)


def assert_same(found, expected):
    for name in expected.data_vars:
        xr.testing.assert_allclose(
            found[name].variable.transpose(*expected[name].dims), expected[name].variable, atol=1e-7
        )


@given(seed=st.integers(0, 2**32), n_axes=st.integers(1, 3), degree=st.integers(1, 3))
def test_a_polynomial_is_its_own_quantile(seed, n_axes, degree):
    random = np.random.default_rng(seed)
    x, slopes = random.random((1500, n_axes)), random.normal(size=n_axes) * 100
    z = random.uniform(0.1, 0.9, (20, n_axes))
    ds = fsu.regress(
        x, (x @ slopes) ** degree, quantile=[0.05, 0.5], degree=degree, bandwidth=0.3, at=z,
        extrapolate=True,
    )  # fmt: skip
    size, heights = abs(slopes).sum() ** degree, z @ slopes
    np.testing.assert_allclose(ds.estimate - heights**degree, 0, atol=1e-7 * size)
    gradient = degree * heights[:, None] ** (degree - 1) * slopes
    np.testing.assert_allclose(ds.gradient - gradient, 0, atol=1e-6 * size)
    assert (ds.degree == degree).all()


@pytest.mark.parametrize("level", [0.05, 0.5, 0.8])
def test_a_very_wide_window_gives_linear_quantile_regression(level):
    random = np.random.default_rng(1)
    x, weights = random.random(400), random.random(400)
    y = 50 * x + (1 + x) * random.standard_t(2, 400)
    y[:3] = 9.97e36
    terms, eye = np.column_stack([np.ones(400), x]), np.eye(400)
    best = linprog(
        np.concatenate([[0, 0], level * weights, (1 - level) * weights]),
        A_eq=np.hstack([terms, eye, -eye]), b_eq=y.clip(max=1e4),
        bounds=[(None, None)] * 2 + [(0, None)] * 800,
    ).x[:2]  # fmt: skip
    ds = fsu.regress(x, y, quantile=level, weights=weights, bandwidth=1e3, at="sample")

    def loss(fit):
        residuals = y.clip(max=1e4) - fit
        return weights @ (residuals * (level - (residuals < 0)))

    assert abs(ds.estimate - terms @ best).max() < 0.6
    assert loss(ds.estimate.values) - loss(terms @ best) < 1


@pytest.mark.parametrize("decimals", [0, 9])
def test_a_steep_growth_curve_holds_its_shares(decimals):
    random = np.random.default_rng(2)
    x = random.uniform(0, 17.4, 100_000).round(decimals)
    y = 60 * np.log1p(3 * x) + (0.3 + x) * np.exp(0.6 * random.normal(size=len(x)))
    ds = fsu.regress(x, y, quantile=[0.03, 0.5, 0.97])
    is_below = y <= fsu.interpolate(ds, x).estimate.transpose("quantile", ...).values
    for fifth in range(5):
        shares = is_below[:, x // 3.6 == fifth].mean(axis=1)
        np.testing.assert_allclose(shares, ds["quantile"], atol=0.003 if decimals else 0.01)


def test_the_windows_see_a_spread_that_the_mean_does_not():
    random = np.random.default_rng(3)
    x = random.random(20_000)
    ds = fsu.regress(x, (1.2 + np.sin(20 * x)) * random.normal(size=len(x)), quantile=0.9)
    assert abs(ds.estimate - norm.ppf(0.9) * (1.2 + np.sin(20 * ds.x0))).mean() < 0.1


def test_the_windows_ignore_heavy_tails():
    random = np.random.default_rng(4)
    x = random.random(10_000)
    ds = fsu.regress(x, np.sin(15 * x) + 0.3 * random.standard_cauchy(len(x)), quantile=0.5)
    assert abs(ds.estimate - np.sin(15 * ds.x0)).mean() < 0.04


def test_whole_numbers_are_not_taken_for_copies_of_rows():
    random = np.random.default_rng(20)
    x = random.integers(0, 200, 60_000)
    y = np.round(30 * np.sin(x / 20) + random.exponential(20, len(x)))
    ds = fsu.regress(x, y, quantile=0.97)
    assert abs(ds.estimate - 30 * np.sin(ds.x0 / 20) + 20 * np.log(0.03)).mean() < 3


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_few_crowded_values_keep_their_slope(boundary):
    random = np.random.default_rng(22)
    x = np.column_stack([random.integers(0, 12, 6000), random.random(6000)])
    y = 10 * np.sin(x[:, 0] * np.pi / 6) + 3 * x[:, 1] + 0.01 * random.normal(size=6000)
    ds = fsu.regress(
        x, y, quantile=0.5, bandwidth=[1.1, 0.5], boundary=[boundary, "open"],
        bounds=[(0, 12) if boundary == "periodic" else None, None],
        at=[[0, 0.5], [6, 0.2], [6.5, 0.2]],
    )  # fmt: skip
    np.testing.assert_allclose(ds.estimate, [1.5, 0.6, -1.99], atol=0.15)
    np.testing.assert_allclose(ds.gradient, [[5, 3], [-5, 3], [-4.7, 3]], atol=0.2)
    assert (ds.degree == 1).all()


def test_sets_without_rows_are_blank():
    (x, y), given = wave(200, 21), {"quantile": 0.5, "bandwidth": 0.3, "grid": 3}
    cube = xr.DataArray(np.full((200, 2), np.nan), dims=("row", "pixel"))
    assert fsu.regress(x[:, 0], cube, dim="row", **given).gradient.isnull().all()
    labels = pd.Categorical(["b"] * 200, ["a", "b", "c"])
    with planned_for(workstation(1), {"quantile_fits.parts._LARGE": 9}):
        ds = fsu.regress(x, y, by=labels, **given)
    assert ds.estimate.notnull().all("x0").values.tolist() == [False, True, False]


def test_dry_days_stay_exactly_zero():
    random = np.random.default_rng(5)
    x = random.random(8000)
    rain = random.gamma(0.7, 3 + 9 * x) * (random.random(len(x)) < 0.15 + 0.2 * x)
    ds = fsu.regress(x, rain, quantile=[0.2, 0.5, 0.95])
    assert (ds.estimate[:2] == 0).all() and (ds.gradient[:2] == 0).all()
    assert (ds.estimate[2] > 1).all()


@pytest.mark.parametrize("n_axes", [1, 2])
def test_curves_never_cross_and_keep_the_order_of_their_levels(n_axes):
    x, y = wave(200, 6, n_axes)
    levels = np.random.default_rng(0).permutation(np.linspace(0.02, 0.98, 13))
    ds = fsu.regress(x, y, quantile=levels, bandwidth=0.15, grid=20)
    np.testing.assert_array_equal(ds["quantile"], levels)
    assert not (ds.estimate.sortby("quantile").diff("quantile") < 0).any()
    assert y.min() <= ds.estimate.min() and ds.estimate.max() <= y.max()


def test_a_periodic_trend_has_no_seam():
    random = np.random.default_rng(7)
    x = random.uniform(-24, 48, 3000)
    y = 50 * np.sin(x * np.pi / 12) + random.normal(size=len(x))
    ds = fsu.regress(x, y, quantile=0.9, boundary="periodic", bounds=(0, 24), bandwidth=1)
    assert ds.estimate[0].item() == pytest.approx(ds.estimate[-1].item())
    assert abs(ds.estimate - 50 * np.sin(ds.x0 * np.pi / 12) - norm.ppf(0.9)).max() < 0.6


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_a_penalty_shrinks_the_slope(penalty):
    x, y = wave(500, 8)
    plain, shrunk = (
        fsu.regress(x, y, quantile=0.5, bandwidth=0.2, **{penalty: size}) for size in (0, 10)
    )
    assert abs(shrunk.gradient).max() < abs(plain.gradient).max() / 20


def test_the_gradient_is_in_the_columns_own_units():
    x = np.random.default_rng(9).lognormal(size=(500, 2))
    given = {"quantile": 0.3, "bandwidth": 3.0, "at": x[:5]}
    ds = fsu.regress(x, x @ [2, -3], rotate=True, **given)
    np.testing.assert_allclose(ds.gradient, np.tile([2, -3], (5, 1)))
    np.testing.assert_allclose(
        fsu.regress(x, np.log(x).sum(1), scale="log", **given).gradient, 1 / x[:5]
    )


@pytest.mark.parametrize("machine", [workstation(3), cluster(4)])
@pytest.mark.parametrize("n_axes", [1, 2])
def test_chunks_and_parts_change_only_the_rounding(machine, n_axes):
    (x, y), parts = (
        wave(1500, 10, n_axes),
        {"quantile_fits.parts.MOST_ROWS": 400, "quantile_fits.parts._LARGE": 9},
    )
    with planned_for(workstation(1), parts):
        expected = fsu.regress(x, y, quantile=[0.2, 0.9], grid=12)
    with planned_for(machine, NO_OVERHEADS | parts):
        found = fsu.regress(
            da.from_array(x, (400, 2)), da.from_array(y, 400), quantile=[0.2, 0.9], grid=12
        )
    assert_same(found.compute(), expected)


@pytest.mark.parametrize("n_axes", [1, 2])
def test_buckets_give_what_one_task_does(n_axes):
    x, y = wave(2000, 11, n_axes)
    forced = {
        "quantile_fits.parts._LARGE": 9,
        "quantile_fits.buckets.LargeSet.is_worth_buckets": True,
    }
    with planned_for(workstation(1), forced):
        found = fsu.regress(x, y, quantile=LEVELS, bandwidth=0.3, at="sample")
    assert_same(found, fsu.regress(x, y, quantile=LEVELS, bandwidth=0.3, at="sample"))


def test_each_group_is_a_job_of_its_own():
    x, y = wave(900, 12)
    labels = np.arange(900) % 3
    given = {"quantile": LEVELS, "grid": np.linspace(0.1, 0.9, 9)}
    ds = fsu.regress(x, y * (1 + labels), by=labels, **given)
    assert ds.bandwidth_x0.dims == ("group", "x0")
    for label in range(3):
        own, h = labels == label, ds.bandwidth_x0[label].values
        alone = fsu.regress(
            x[own], y[own] * (1 + label), bandwidth=h, degree=ds.attrs["degree"], **given
        )
        assert_same(ds.sel(group=label), alone)
    points = pd.DataFrame({"x0": [0.5, 0.3, np.nan, 0.3], "group": [2, 0, 1, 7]})
    near = fsu.regress(x, y * (1 + labels), by=labels, like=ds, at=points).estimate
    np.testing.assert_allclose(near[:, :2], ds.estimate.values[:, [2, 0], [4, 2]])
    assert near[:, 2:].isnull().all()


@pytest.mark.parametrize("chunks", [None, {"time": 100}, {"pixel": 2}])
@pytest.mark.parametrize("shares_x", [True, False])
def test_each_series_is_a_job_of_its_own(chunks, shares_x):
    random = np.random.default_rng(13)
    x = xr.DataArray(random.random((300, 5)), dims=("time", "pixel"), name="x")
    x = x[:, 0] if shares_x else x
    y = (np.sin(5 * x) + xr.DataArray(random.normal(size=(300, 5)), dims=("time", "pixel"))).rename(
        "y"
    )
    y[::5, 1], weights = np.nan, xr.DataArray(random.integers(0, 3, 300), dims="time")
    given = {"quantile": [0.9, 0.5], "bandwidth": 0.2, "grid": [0.9, 0.1, 0.4]}
    with planned_for(workstation(2, 2**20 * 64), NO_OVERHEADS):
        ds = fsu.regress(x, y.chunk(chunks) if chunks else y, dim="time", weights=weights, **given)
    assert bool(ds.estimate.chunks) == bool(chunks)
    ds = ds.compute()
    for pixel in range(5):
        own = x if shares_x else x[:, pixel]
        assert_same(ds.isel(pixel=pixel), fsu.regress(own, y[:, pixel], weights=weights, **given))


def test_series_on_two_axes_keep_the_order_of_those():
    x, y = wave(400, 14, 2)
    columns = xr.Dataset({"a": ("row", x[:, 0]), "b": ("row", x[:, 1])})
    cube = xr.DataArray(np.column_stack([y, -y]), dims=("row", "pixel"))
    given = {"quantile": LEVELS, "bandwidth": [0.3, 0.4], "grid": [2, 40]}
    assert_same(
        fsu.regress(columns, cube, dim="row", **given).isel(pixel=0),
        fsu.regress(columns, cube[:, 0], **given),
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"share_windows": False},
        {"at": [0.2, 0.7]},
        {"at": "sample"},
        {"neighbors": 0.2},
        {"by": "side"},
    ],
)
def test_series_with_other_keywords(keywords):
    x = xr.DataArray(np.random.default_rng(15).random(1500), dims="time", name="x")
    cube = 5 * x + xr.DataArray(
        np.random.default_rng(0).normal(size=(1500, 3)), dims=("time", "pixel")
    )
    keywords = {"by": (x.time % 2).rename("side")} if "by" in keywords else keywords
    ds = fsu.regress(x, cube, dim="time", quantile=LEVELS, **keywords)
    errors = ds.estimate - 5 * ds.x - xr.DataArray(norm.ppf(LEVELS), dims="quantile")
    assert abs(errors).mean() < 0.15 and "pixel" in errors.dims


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("levels", [0.9, [0.9, 0.1]])
def test_a_stored_result_is_taken_over(tmp_path, suffix, levels):
    x, y = wave(600, 16)
    ds = fsu.regress(x, y, quantile=levels)
    assert ds["quantile"].ndim == np.ndim(levels) == ds.estimate.ndim - 1
    fsu.save(ds, path := tmp_path / f"fan.{suffix}")
    stored = fsu.open_result(path)
    np.testing.assert_array_equal(stored["quantile"], levels)
    near = fsu.interpolate(stored, ds.x0.values[[9]]).estimate
    np.testing.assert_allclose(near.squeeze(), ds.estimate.isel(x0=9))
    assert_same(fsu.regress(x, y, like=stored), ds)
    assert fsu.regress(x, y, like=stored, quantile=0.3)["quantile"] == 0.3
    assert "quantile" not in fsu.density(x, like=stored).coords


def test_the_name_is_taken_only_in_results_of_quantiles():
    x, y = wave(100)
    table, given = {"quantile": x[:, 0]}, {"bandwidth": 0.3, "grid": 5}
    assert fsu.regress(table, y, quantile=LEVELS, **given).estimate.dims == (
        "quantile",
        "quantile_",
    )
    mean = fsu.regress(table, y, **given)
    assert_same(fsu.regress(table, y, like=mean), mean)


@pytest.mark.parametrize("exact", [False, True])
def test_the_regressor_predicts_each_response_and_level(exact):
    x, y = wave(500, 17)
    given = {"quantile": [0.9, 0.1, 0.5], "bandwidth": 0.2}
    model = KernelRegressor(exact=exact, **given).fit(x, both := np.column_stack([y, -y]))
    expected = fsu.regress(x, both, at=x[:7], **given).estimate.transpose("point", "response", ...)
    found = pickle.loads(pickle.dumps(model)).predict(x[:7])
    np.testing.assert_allclose(found, expected, atol=1e-9 if exact else 0.05)
    assert np.isfinite(model.set_params(quantile=0.5).fit(x, y).predict([[9.0]])).shape == (1,)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"degree": 0},
        {"neighbors": 0.3},
        {"bandwidth": 0.2, "at": [0.4]},
        {"by": np.arange(300) % 2},
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_counts_stand_for_their_copies(keywords, weighted):
    (x, y), random = wave(300, 18), np.random.default_rng(0)
    counts, weights = (
        random.integers(0, 5, 300),
        {"weights": random.random(300)} if weighted else {},
    )
    columns = {
        name: own.repeat(counts)
        for name, own in (keywords | weights).items()
        if np.size(own) == 300
    }
    expected = fsu.regress(
        x.repeat(counts, 0), y.repeat(counts), quantile=LEVELS, **keywords | columns
    )
    assert_same(fsu.regress(x, y, quantile=LEVELS, counts=counts, **keywords, **weights), expected)


def test_series_take_counts():
    (x, y), random = wave(300, 19), np.random.default_rng(0)
    counts, weights = random.integers(0, 5, 300), random.random(300)
    given = {
        "quantile": LEVELS,
        "bandwidth": 0.2,
        "grid": [0.3, 0.6],
        "counts": counts,
        "weights": weights,
    }
    cube = xr.DataArray(np.column_stack([y, -y]), dims=("row", "pixel"))
    assert_same(
        fsu.regress(x[:, 0], cube, dim="row", **given).isel(pixel=0), fsu.regress(x, y, **given)
    )


def test_the_plan_names_the_levels():
    assert "quantile  0.1, 0.5, 0.9" in fsu.explain(*wave(100), quantile=LEVELS)


@pytest.mark.parametrize(
    ("keywords", "n_axes", "reason"),
    [
        ({"robust": 1}, 1, "heeds no outlier"),
        ({"kernel": "silverman"}, 1, "never negative"),
        ({"keep_sums": True}, 1, "no sums that add"),
        ({}, 4, "one to three axes"),
    ],
)
def test_what_has_no_meaning_is_refused(keywords, n_axes, reason):
    with pytest.raises(fsu.InputError, match=reason):
        fsu.regress(*wave(50, 0, n_axes), quantile=0.5, **keywords)
