"""The limited fit against the manual's formula, and who gets which fit."""

import pickle

import numpy as np
import pytest
import xarray as xr
from accuracy import grid_points, in_chunks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import Sample

import fsu_dask as fsu
from fsu_dask.sklearn import KernelRegressor

REACH = {"gaussian": 5**0.5, "laplacian": 10**0.5}
RANDOM = np.random.default_rng(0)
CLOUD, DEPTH = RANDOM.normal(size=(1000, 2)), RANDOM.uniform(40, 680, 1000)


def check_formula(seed, d, degree, kernel, combine, weighted):
    """Returns how many of the compared fits were limited, and how many were not."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(150 * d, d))
    y = np.column_stack([np.sin(x.sum(axis=1)), 100 + x[:, 0]]) + rng.normal(size=(len(x), 2))
    weights = rng.uniform(0.5, 2, len(x)) * (rng.random(len(x)) > 0.1) if weighted else None
    reach = REACH.get(kernel, 1)
    ds = fsu.regress(
        x, y, degree=degree, kernel=kernel, combine=combine, weights=weights,
        bandwidth=1.5 / reach, grid=[np.linspace(-3.3, 3.3, {1: 23, 2: 7, 3: 5}[d])] * d,
        standard_error=True, **({"tolerance": 1e-13} if kernel == "gaussian" else {}),
    )  # fmt: skip
    sample, shares = Sample(x, kernel, combine, weights), []
    for index, z, h in grid_points(ds):
        window = sample.window(z, h)
        if window.fit(y[:, 0], degree).determination < 1e-5 or window.mass.sum() < 1e-3:
            continue
        for response in range(2):
            fit = window.limited_fit(y[:, response], degree)
            estimate, slopes, error = fit.estimate, fit.slopes(1e-9), fit.error
            at = (*index, response)
            assert ds.estimate.values[at] == pytest.approx(float(estimate), abs=1e-7)
            assert ds.gradient.values[at] == pytest.approx((slopes / h).astype(float), abs=1e-6)
            found = ds.standard_error.values[at]
            assert found == pytest.approx(float(error), rel=1e-3, abs=1e-4, nan_ok=True)
        shares.append(fit.share * (not fit.beyond))
    return sum(share < 1 for share in shares), shares.count(1)


@pytest.mark.parametrize(
    ("d", "degree", "kernel", "combine", "weighted"),
    [
        (1, 1, "epanechnikov", "product", False),
        (1, 2, "tricube", "product", True),
        (1, 3, "epanechnikov", "product", False),
        (1, 1, "laplacian", "product", True),
        (2, 1, "gaussian", "product", False),
        (2, 1, "rectangular", "product", True),
        (2, 2, "epanechnikov", "product", False),
        (3, 1, "epanechnikov", "additive", True),
    ],
)
def test_the_limited_fit_follows_its_formula(d, degree, kernel, combine, weighted):
    n_limited, n_plain = check_formula(0, d, degree, kernel, combine, weighted)
    assert n_limited and n_plain


@given(
    st.integers(0, 2**32 - 1),
    st.integers(1, 2),
    st.sampled_from(["epanechnikov", "triangular", "biweight"]),
    st.sampled_from(["product", "additive"]),
    st.booleans(),
)
def test_the_formula_holds_on_any_sample(seed, d, kernel, combine, weighted):
    assert sum(check_formula(seed, d, 1, kernel, combine, weighted))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_plane_comes_back_inside_the_data(d, degree):
    x, slopes = np.random.default_rng(1).random((3000, d)), np.array([2.0, -3.0, 0.5])[:d]
    ds = fsu.regress(x, 7 + x @ slopes, degree=degree, grid=[np.linspace(0.05, 0.95, 7)] * d)
    plane = 7 + sum(slope * ds[f"x{k}"] for k, slope in enumerate(slopes))
    assert np.abs((ds.estimate - plane).values).max() < 1e-9
    assert np.abs(ds.gradient.values - slopes).max() < 1e-8


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_full_window_at_an_edge_is_untouched(degree):
    x = np.linspace(0, 1, 2001)
    fits = [
        fsu.regress(x, np.exp(3 * x), degree=degree, bandwidth=0.2, extrapolate=plain)
        for plain in (True, False)
    ]
    is_in_range = (fits[0].estimate >= 1) & (fits[0].estimate <= np.exp(3))
    xr.testing.assert_equal(*(fit.where(is_in_range) for fit in fits))
    assert_array_equal(fits[1].estimate, fits[0].estimate.clip(1, np.exp(3)))


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"degree": 2},
        {"degree": 3},
        {"kernel": "gaussian", "grid": 64},
        {"lasso": 0.01},
        {"ridge": 1e-4},
        {"rotate": True},
        {"bandwidth": "scott"},
        {"bandwidth": [0.6, None]},
        {"bandwidth": 0.6},
        {"bandwidth": 0.6, "extrapolate": False},
        {"neighbors": 0.01},
        {"bandwidth_matrix": np.eye(2) / 3},
        {"bandwidth": 0.1, "kernel": "silverman", "degree": 0, "grid": 64},
        {"bandwidth": 0.1, "kernel": "silverman", "grid": 64},
        {"bandwidth": 0.6, "robust": 2},
        {"bandwidth": 0.6, "at": "sample", "leave_one_out": True},
    ],
)
def test_the_rim_of_a_cloud_stays_in_range(keywords):
    ds = fsu.regress(CLOUD, DEPTH, **keywords)
    assert ds.estimate.min() >= DEPTH.min() and ds.estimate.max() <= DEPTH.max()
    assert ds.attrs["extrapolate"] == 0


def test_the_limited_surface_has_no_steps():
    def largest_step(n):
        line = [np.linspace(1.5, 2.4, n), [1.5]]
        ds = fsu.regress(CLOUD, DEPTH, bandwidth=0.8, grid=line, extrapolate=False)
        return np.abs(np.diff(ds.estimate.values[:, 0])).max()

    assert largest_step(100_000) < largest_step(1000) / 8


def test_plain_least_squares_is_asked_for():
    ds = fsu.regress(CLOUD, DEPTH, bandwidth=0.6, extrapolate=True)
    assert ds.estimate.max() > 1000 and ds.attrs["extrapolate"] == 1


@pytest.mark.parametrize("weights", [None, np.geomspace(1e-3, 1e3, 120), np.arange(120) % 3 / 7])
@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        (1, {}),
        (1, {"degree": 3}),
        (1, {"kernel": "gaussian"}),
        (1, {"kernel": "silverman"}),
        (1, {"kernel": "laplacian", "degree": 2}),
        (2, {"degree": 2}),
        (2, {"combine": "additive"}),
        (2, {"robust": 2}),
        (3, {"combine": "additive", "kernel": "tricube"}),
    ],
)
def test_no_line_is_bent_at_a_row(d, keywords, weights):
    x = np.random.default_rng(2).lognormal(size=(120, d)).round(1)  # skewed, with ties
    y, counted = 3 + x @ np.arange(1, d + 1), slice(None) if weights is None else weights > 0
    keywords = keywords | {"at": x[counted], "bandwidth": 1.55, "weights": weights}
    limited, plain = (fsu.regress(x, y, extrapolate=asked, **keywords) for asked in (False, True))
    assert_allclose(limited.estimate, plain.estimate.clip(y.min(), y.max()), atol=1e-7)
    is_full = limited["degree"].values > 0
    assert_allclose(limited.estimate[is_full], y[counted][is_full], atol=1e-5)
    assert_allclose(limited.gradient, plain.gradient, atol=1e-6)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_images_leave_the_fit_at_a_row_alone(boundary):
    x = np.random.default_rng(3).uniform(0, 10, 25)
    keywords = {"at": "sample", "bandwidth": 0.9, "boundary": boundary, "bounds": (0, 10)}
    plain = fsu.regress(x, 2 * x, extrapolate=True, **keywords).estimate
    assert_allclose(fsu.regress(x, 2 * x, **keywords).estimate, plain.clip(2 * min(x), 2 * max(x)))


def test_where_the_range_stops_a_line_it_is_level():
    x = np.linspace(0, 1, 500)
    y = 2 * x + 0.01 * (-1) ** np.arange(500)
    keywords = {"bandwidth": 0.4, "grid": [-0.1, 0.5, 1.1], "standard_error": True}
    ds, plain = fsu.regress(x, y, **keywords), fsu.regress(x, y, extrapolate=True, **keywords)
    assert_allclose(ds.estimate, [y.min(), plain.estimate[1], y.max()])
    assert_allclose(ds.gradient[:, 0], [0, 2, 0], atol=1e-3)
    assert_allclose(ds.standard_error, plain.standard_error)


def test_weights_count_as_repeated_rows():
    counts = np.arange(1000) % 4
    y, keywords = np.where(counts, DEPTH, 1e9), {"bandwidth": 0.6, "bounds": (-4, 4), "grid": 40}
    repeated = fsu.regress(CLOUD.repeat(counts, axis=0), y.repeat(counts), **keywords)
    for unit in (1, 1e-30):
        weighted = fsu.regress(CLOUD, y, weights=unit * counts, **keywords)
        assert_allclose(weighted.estimate, repeated.estimate, rtol=1e-6)


T, LINE = np.linspace(0, 1, 60), np.linspace(-0.35, 1.35, 18)
# [series, response, row], each with a range of its own, and the weights of each series
OFFSETS = np.array([[0, 7], [-9, 0]])[..., None]
CURVES = OFFSETS + np.multiply.outer([[1, -5], [30, 2]], T + 0.02 * np.sin(70 * T))
WEIGHTS = np.array([np.arange(60) % 3, 5 + np.arange(60) % 2]) * 1.0


def as_cube(values, lazy):
    cube = xr.DataArray(values, {"t": T}, ("s", "t"))
    return cube.chunk(t=lazy) if lazy else cube


def of_series(weights, lazy, rows=slice(None), **keywords):
    y = xr.Dataset({f"y{r}": as_cube(CURVES[:, r], lazy) for r in range(2)}).isel(t=rows)
    own = as_cube(weights, lazy).isel(t=rows)
    own = own.isel(s=0) if (weights == weights[0]).all() else own
    return fsu.regress(y.t, y, weights=own, dim="t", **keywords)


def of_groups(weights, lazy, rows=slice(None), **keywords):
    columns = np.tile(T, 2), np.hstack(CURVES).T, weights.ravel(), np.repeat([0, 1], 60)
    is_taken = np.tile(np.isin(T, T[rows]), 2)
    x, y, own, by = (in_chunks(c[is_taken], lazy) if lazy else c[is_taken] for c in columns)
    return fsu.regress(x, y, weights=own, by={"s": by}, **keywords)


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("lazy", [0, 25])
@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS[[0, 0]]], ids=["own", "shared"])
@pytest.mark.parametrize("where", ["grid", "at"])
@pytest.mark.parametrize("job", [of_series, of_groups])
def test_each_set_and_response_has_its_own_limits(job, where, weights, lazy, merged):
    keywords = {"bandwidth": 0.4, where: LINE, "keep_sums": merged}
    parts = [job(weights, lazy, rows, **keywords) for rows in (np.s_[:21], np.s_[21:]) if merged]
    ds = fsu.merge(parts) if merged else job(weights, lazy, **keywords)
    found = ds.estimate.transpose("s", "response", ...).values
    for s, r in np.ndindex(2, 2):
        windows = (Sample(T, weights=weights[s]).window(z, 0.4) for z in LINE)
        fits = [window.limited_fit(CURVES[s, r], 1) for window in windows]
        assert any(fit.beyond for fit in fits) and any(fit.share < 1 for fit in fits)
        assert_allclose(found[s, r], [float(fit.estimate) for fit in fits], atol=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("by", [None, np.arange(24) % 2])
def test_a_row_that_is_left_out_has_no_part_in_the_limits(by, lazy):
    x = np.sort(np.random.default_rng(4).normal(size=24))
    y, weights = np.c_[x, -np.minimum(x, 0.3)], np.r_[0.01, np.ones(22), 0]
    given = [in_chunks(own, 7) if lazy else own for own in (x, y, weights)]
    keywords = {"bandwidth": 1.5, "at": "sample", "leave_one_out": True, "by": by}
    found = fsu.regress(*given[:2], weights=given[2], **keywords).estimate.values
    for row in range(24):
        others = (np.arange(24) != row) & (True if by is None else by == by[row])
        alone = fsu.regress(
            x[others], y[others], weights=weights[others], bandwidth=1.5, at=x[[row]]
        )
        assert_allclose(found[row], alone.estimate[0], atol=1e-9)


@pytest.mark.parametrize("weights", [None, np.full(1000, 3.0)])
def test_sums_that_were_kept_without_a_range_merge_without_one(weights):
    def part(rows, **keywords):
        own = None if weights is None else weights[rows]
        return fsu.regress(CLOUD[rows], DEPTH[rows], weights=own, **keywords)

    whole = part(slice(None), bandwidth=0.6, bounds=(-4, 4), grid=40, keep_sums=True)
    old = part(slice(500), like=whole).sel(total=["w", "w^2", "centre of y0"])
    merged = fsu.merge([old, part(slice(500, None), like=old)])
    assert merged.totals.values[3:6].tolist() == [
        -np.inf,
        np.inf,
        whole.totals.sel(total="least w"),
    ]
    assert_allclose(merged.estimate.clip(DEPTH.min(), DEPTH.max()), whole.estimate, rtol=1e-6)


def test_an_estimator_pickled_without_the_keyword_still_fits():
    model = KernelRegressor()
    del model.__dict__["extrapolate"]
    model = pickle.loads(pickle.dumps(model))
    assert model.get_params()["extrapolate"] == "auto"
    assert model.fit(CLOUD, DEPTH).result_.attrs["extrapolate"] == 0


def test_bad_values_are_refused():
    with pytest.raises(fsu.InputError, match='extrapolate must be True, False or "auto"'):
        fsu.regress(CLOUD, DEPTH, extrapolate="no")
    with pytest.raises(fsu.InputError, match="extrapolate"):
        fsu.explain(CLOUD, extrapolate=False)
