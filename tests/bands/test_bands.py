"""Bands for independent rows: their formulas by direct sums, and their coverage of known truths."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from band_cases import draw, judged
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import kernel_nd, monomials
from scipy import stats

import fsu_dask as fsu
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.stages.solve.band_parts import fourth_order

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")


KERNELS_JOINED = [("epanechnikov", "product"), ("biweight", "additive"), ("gaussian", "product")]


def influence(u, masses, degree):
    """Each row's weight on a fit, its leverage at the place, and its hat matrix."""
    design = monomials(u, degree).T
    solved = np.linalg.solve(design.T * masses @ design, design.T * masses)
    return solved[0], design @ solved


def direct_band(x, y, w, z, h, kernel, combine, degree):
    u = (x - z).T / h
    masses = (kernel_nd(kernel, combine, u) * (abs(u) <= 1).all(axis=0) * w).astype(float)
    (own, hat), (higher, _) = (influence(u, masses, p * (1 + (degree > 1))) for p in (1, 2))
    squares, n_rows = (y - hat @ y) ** 2, masses.sum() ** 2 / (masses @ masses)
    n_left = n_rows - len(monomials(u, 1 + (degree > 1)))
    n_near, near = (
        min(1 / (own @ own) - 1, n_left),
        own**2 @ squares / (own @ own) / (1 - own @ own),
    )
    whole = masses**2 @ squares / (masses @ masses) * n_rows / n_left
    noise = (n_near * near + 6 * whole) / (n_near + 6)
    reach = stats.t.ppf(0.95, min(n_near + 6, n_left)) * 1.06 * np.sqrt(noise * (higher @ higher))
    return higher @ y - reach, higher @ y + reach


@settings(max_examples=20)
@given(
    st.integers(0, 2**32), st.sampled_from([(1, 0), (1, 1), (1, 2), (1, 3), (2, 1)]),
    st.sampled_from(["epanechnikov", "triangular"]), st.sampled_from(["product", "additive"]),
    st.booleans(), st.booleans(),
)  # fmt: skip
def test_a_fit_has_its_direct_band(seed, shape, kernel, combine, is_weighted, at_points):
    rng, (d, degree) = np.random.default_rng(seed), shape
    x, z = rng.uniform(-1, 1, (600, d)), np.array([-0.5, 0.1, 0.4])
    y, w = np.sin(3 * x[:, 0]) + rng.normal(size=600) * (1.5 + x[:, 0]), rng.uniform(1, 3, 600)
    points = np.array(list(itertools.product(*[z] * d)))
    ds = fsu.regress(
        x, y, weights=w if is_weighted else None, bandwidth=0.6, degree=degree, kernel=kernel,
        combine=combine, confidence=0.9, **{"at": points} if at_points else {"grid": [z] * d},
    )  # fmt: skip
    weights, estimate = w if is_weighted else 1, ds.estimate.values.ravel()
    ends = np.array([direct_band(x, y, weights, p, 0.6, kernel, combine, degree) for p in points])
    assert_allclose(ds.lower.values.ravel(), np.minimum(ends[:, 0], estimate), 0, 1e-4)
    assert_allclose(ds.upper.values.ravel(), np.maximum(ends[:, 1], estimate), 0, 1e-4)


@settings(max_examples=15)
@given(
    st.integers(0, 2**32), st.sampled_from([1, 2]), st.booleans(),
    st.sampled_from(KERNELS_JOINED),
)  # fmt: skip
def test_a_density_has_its_direct_band(seed, d, at_points, how):
    rng, z = np.random.default_rng(seed), np.array([-0.4, 0.3])
    x, w = rng.normal(size=(2000, d)), rng.uniform(1, 3, 2000)
    points = np.array(list(itertools.product(*[z] * d)))
    ds = fsu.density(
        x, weights=w, bandwidth=0.5, kernel=how[0], combine=how[1], confidence=0.95,
        **{"at": points} if at_points else {"grid": [z] * d},
    )  # fmt: skip
    a, b = fourth_order(KERNELS[how[0]], d, how[1] == "additive" and d > 1)
    u = (x.T[:, None] - points.T[..., None]).reshape(d, -1) / 0.5
    inside = (abs(u) <= 1).all(axis=0) | (how[0] == "gaussian")
    each = (kernel_nd(*how, u) * inside * (a - b * (u**2).sum(axis=0)) / 0.5**d).reshape(-1, 2000)
    centre = each.astype(float) @ w / w.sum()
    error = np.sqrt(((each.astype(float) - centre[:, None]) ** 2) @ w**2) / w.sum()
    unseen = (
        1.959964**2
        * a
        * float(kernel_nd(*how, np.zeros((d, 1)))[0])
        / 0.5**d
        * (w @ w)
        / w.sum() ** 2
    )
    upper = centre + unseen / 2 + np.hypot(1.959964 * error, unseen / 2)
    assert_allclose(ds.upper.values.ravel(), np.maximum(upper, ds.density.values.ravel()), 1e-5)
    lower = (2 * centre + unseen - upper + centre - 1.959964 * error) / 2
    assert_allclose(ds.lower.values.ravel(), np.minimum(lower, ds.density.values.ravel()), 1e-5)


@pytest.mark.parametrize(
    ("kernel", "combine"),
    [("tricube", "product"), ("epanechnikov", "additive"), ("laplacian", "product")],
)
def test_the_kernel_of_a_density_s_centre_has_no_second_moments(kernel, combine):
    reach = KERNELS[kernel].cut_off(1e-16) if kernel == "laplacian" else 1
    line = np.linspace(-1, 1, 2001)[1::2] * min(reach, 30)
    u = np.array(np.meshgrid(line, line)).reshape(2, -1)
    a, b = fourth_order(KERNELS[kernel], 2, combine == "additive")
    masses = kernel_nd(kernel, combine, u) * (a - b * (u**2).sum(axis=0)) * (line[1] - line[0]) ** 2
    assert_allclose(np.array([masses.sum(), masses @ u[0] ** 2], float), [1, 0], atol=2e-3)


@pytest.mark.parametrize(
    ("shape", "noise"),
    [
        ("peak", "independent"), ("skewed", "independent"), ("line", "lingering"),
        ("peak", "outcomes"), ("peak", "density"), ("line", "clustered"), ("peak", "robust"),
    ],
)  # fmt: skip
def test_a_default_band_covers_the_truth(shape, noise):
    runs = [judged(draw(shape, noise, 1000, np.random.default_rng(seed))) for seed in range(40)]
    covers, _, holds = zip(*runs, strict=True)
    assert 0.91 < np.mean(covers) < 0.99
    assert np.mean(holds) >= 0.85


def test_rows_with_their_own_bandwidths_have_the_band_of_that_bandwidth():
    x, keywords = np.random.default_rng(0).normal(size=500), {"grid": 30, "confidence": 0.9}
    own = fsu.density(x, point_bandwidth=np.full(500, 0.4), kernel="triangular", **keywords)
    shared = fsu.density(x, bandwidth=0.4, kernel="triangular", **keywords)
    assert_allclose(own.upper, shared.upper, 1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian"])
def test_a_parabola_under_a_kernel_with_tails_is_about_as_good(kernel):
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = np.sin(4 * (x := rng.uniform(0, 6, 5000))) + 0.3 * rng.normal(size=5000)
        fits = (fsu.regress(x, y, degree=2, kernel=own) for own in (kernel, "epanechnikov"))
        errors.append([((ds.estimate - np.sin(4 * ds.x0)) ** 2).mean() for ds in fits])
    assert np.divide(*np.mean(errors, axis=0)) < 1.35


def test_a_simultaneous_band_holds_a_surface():
    holds, rng = [], np.random.default_rng(0)
    for _ in range(30):
        x = rng.uniform(-1, 1, (3000, 2))
        y = np.sin(2 * x[:, 0]) * x[:, 1] + rng.normal(size=3000)
        ds = fsu.regress(x, y, bandwidth=0.4, grid=30, confidence=0.9, simultaneous=True)
        truth = np.sin(2 * ds.x0) * ds.x1
        holds.append(((ds.lower <= truth) & (truth <= ds.upper)).all())
    assert np.mean(holds) > 0.85


def test_the_level_widens_with_the_places_that_differ():
    x = np.random.default_rng(0).normal(size=20_000)

    def factor(z):
        keywords = {"bandwidth": 0.05, "grid": z, "confidence": 0.95}
        each, whole = (fsu.density(x, **keywords, simultaneous=s) for s in (False, True))
        return float(((whole.upper - whole.lower) / (each.upper - each.lower)).mean())

    assert_allclose(factor([0.0]), 1)
    assert_allclose(factor([-1, 0.0, 1]), stats.norm.isf(0.025 / 3) / 1.96, 1e-2)
    fine, finer = (factor(np.linspace(-1, 1, n)) for n in (1000, 10_000))
    assert 1.7 < fine < 2.1
    assert_allclose(finer, fine, 1e-3)


@pytest.mark.parametrize("kind", ["outcomes", "counts", "all zero", "all one", "one or two"])
def test_a_window_of_one_value_still_has_a_band(kind):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 1000)
    y = {"counts": rng.poisson(3, 1000), "all zero": 0 * x}.get(kind, rng.random(1000) < 0.5) * (
        x > 0.6
    )
    y = {"all one": 1 + 0 * x, "one or two": 2 - y}.get(kind, y)
    ds = fsu.regress(x, y, bandwidth=0.1, grid=21, confidence=0.95)
    quiet = ds.sel(x0=0.25)
    assert_allclose(quiet.upper - quiet.lower, 3.84 * 1.25 / 100, 0.2)
    assert ds.lower.min() >= (kind == "one or two")
    assert ds.upper.max() <= {"counts": np.inf, "one or two": 2}.get(kind, 1)


def test_values_from_zero_to_one_are_no_outcomes():
    x = np.linspace(0, 1, 200)
    y = x + np.random.default_rng(0).normal(size=200) * 1e-4
    ds = fsu.regress(x, (y - y.min()) / np.ptp(y), bandwidth=0.1, confidence=0.95)
    assert (ds.upper - ds.lower).max() < 1e-3


def test_a_density_s_band_starts_at_zero_and_allows_for_rows_unseen():
    x = np.random.default_rng(0).exponential(size=500)
    ds = fsu.density(x, bandwidth=0.2, grid=[1.0, 50.0], confidence=0.95)
    assert ds.lower[1] == 0 < ds.upper[1] < ds.lower[0]
    beyond = fsu.density(x, at=[-0.01, 0.01], confidence=0.95)
    assert beyond.upper[0] == 0 < beyond.lower[1]


def test_a_lone_row_is_as_unsure_as_all_the_rows_are_apart():
    ds = fsu.regress(
        [0, 0.1, 0.2, 0.3, 9], [0.5, -1.5, 0.2, 0.7, 1.5], bandwidth=1, grid=[5, 9], confidence=0.9
    )
    assert np.isnan([ds.lower[0], ds.upper[0]]).all()
    assert ds.lower[1] < -1.5 < 4.5 < ds.upper[1]
    assert fsu.regress([1], [0.5], bandwidth=1, grid=[1], confidence=0.9).lower.isnull().all()


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_the_units_make_no_difference(unit):
    x, y = np.random.default_rng(0).normal(size=(2, 500))
    for call, columns, scale in ((fsu.density, [x], 1 / unit), (fsu.regress, [x, y], unit)):
        plain = call(*columns, bandwidth=0.5, confidence=0.9, cluster=np.arange(500) % 9)
        scaled = call(
            *(c * unit for c in columns),
            bandwidth=unit / 2,
            confidence=0.9,
            cluster=np.arange(500) % 9,
        )
        assert_allclose(scaled.upper / scale, plain.upper, 1e-4)


def test_on_a_log_axis_a_density_s_band_is_per_unit_too():
    ds = fsu.density(np.random.default_rng(0).lognormal(size=5000), scale="log", confidence=0.95)
    truth = stats.lognorm(1).pdf(ds.x0)
    assert ((ds.lower <= truth) & (truth <= ds.upper)).mean() > 0.85
    assert ((ds.lower <= ds.density) & (ds.density <= ds.upper)).all()
    assert float((ds.upper - ds.lower).sel(x0=1, method="nearest")) < 0.1


def test_the_result_says_how_it_was_made_and_keeps_that(tmp_path):
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.normal(size=400), dims="t", name="lower")
    y = xr.Dataset({name: ("t", rng.normal(size=400), {"units": "m"}) for name in "ab"})
    ds = fsu.regress(x, y, confidence=0.8, simultaneous=True)
    assert (ds.confidence, ds.simultaneous, ds.upper.units) == (0.8, 1, "m")
    assert ds.lower.dims == ds.estimate.dims == ("lower_", "response")
    for name in ("band.zarr", "band.nc"):
        fsu.save(ds, tmp_path / name)
        assert_allclose(fsu.regress(x, y, like=tmp_path / name).upper, ds.upper)
    assert_allclose(fsu.interpolate(ds, ds.lower_.values[:5]).lower, ds.lower[:5])
    assert "lower" in fsu.regress(x, y).dims
    surer = fsu.regress(x, y, like=ds, confidence=0.99)
    assert (surer.confidence, surer.simultaneous) == (0.99, 1)
    assert ((surer.upper - surer.lower) - (ds.upper - ds.lower)).min() > 0
    assert "80% at all the places" in fsu.explain(x, y, like=ds)


def test_each_panel_of_pairs_has_its_band():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=["a", "b"])
    keywords = {"confidence": 0.9, "simultaneous": True, "by": np.arange(500) % 2}
    panel = fsu.pairs(table, grid=16, **keywords)["a/b"].to_dataset()
    alone = fsu.density(table, like=panel, by=keywords["by"])
    assert_allclose(panel.upper, alone.upper, 1e-8)


def test_a_lazy_band_is_lazy():
    x, y = np.random.default_rng(0).normal(size=(2, 2000))
    keywords = {"confidence": 0.9, "cluster": np.arange(2000) // 5}
    lazy = fsu.regress(da.from_array(x, 700), da.from_array(y, 700), **keywords)
    assert lazy.lower.chunks == lazy.estimate.chunks
    assert_allclose(lazy.lower, fsu.regress(x, y, **keywords).lower, 1e-6)
    assert_array_equal(lazy.upper, lazy.upper)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"confidence": 95}, "give 0.95"),
        ({"confidence": True}, "above 0 and below 1"),
        ({"confidence": 1}, "above 0 and below 1"),
        ({"simultaneous": True}, "Give its level too"),
        ({"cluster": [[1], [2], {}]}, "cluster"),
        ({"cluster": [1, None, 2], "missing": "raise"}, "'cluster' has missing"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.density([0.0, 1.0, 3.0], **keywords)


@pytest.mark.parametrize(("rounds", "share_of_outliers"), [(1, 0), (3, 0), (3, 0.1)])
def test_a_robust_fit_s_standard_error_is_its_spread(rounds, share_of_outliers):
    rng, shape = np.random.default_rng(0), (400, 300)
    x = xr.DataArray(np.linspace(0, 1, 400), dims="t", name="x")
    noise = rng.normal(size=shape) * np.where(rng.random(shape) < share_of_outliers, 10, 1)
    ds = fsu.regress(
        x, x + xr.DataArray(noise, dims=("t", "run")), dim="t", bandwidth=0.12, robust=rounds,
        grid=np.linspace(0.15, 0.85, 8), standard_error=True,
    )  # fmt: skip
    ratio = np.sqrt((ds.standard_error**2).mean() / ds.estimate.var("run").mean())
    assert 0.94 < ratio < 1.07


def test_outliers_do_not_widen_a_robust_curve_s_windows():
    rng = np.random.default_rng(0)
    for n, most in ((2000, 1.2), (50_000, 1.3)):
        x, noise = rng.uniform(0, 6, n), rng.normal(size=n) * 0.3
        spoiled = np.where(rng.random(n) < 0.1, 30, 1) * noise
        clean, robust, plain = (
            fsu.regress(x, np.sin(3 * x) + own, degree=1, robust=r).bandwidth_x0.median()
            for own, r in ((noise, 0), (spoiled, 2), (spoiled, 0))
        )
        assert 0.7 < robust / clean < most < 1.6 < plain / clean
