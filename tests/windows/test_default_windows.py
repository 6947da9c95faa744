"""Default grids and windows: sound on awkward columns, and the same under any chunking."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import grid_points, in_chunks, some_of
from clusters import loopback_cluster
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from reference import Sample

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
NORMAL, NOISE, UNIFORM = (
    RANDOM.normal(size=40_000),
    RANDOM.normal(size=40_000),
    RANDOM.random(40_000),
)
PLAIN = {"bandwidth": "normal_reference"}
CIRCLE = {"bounds": (0, 360), "boundary": "periodic"}
AWKWARD = {
    "lognormal": np.exp(2 * NORMAL),
    "pareto": UNIFORM**-2,
    "cauchy": np.tan(np.pi * (UNIFORM - 0.5)),
    "outlier": np.append(1e7, NORMAL[1:]),
    "placeholder": np.where(UNIFORM < 0.499, 0, 50 * NORMAL),
    "counts": np.round(np.exp(2 * NORMAL)),
    "rare ones": np.where(UNIFORM < 0.002, 1.0, 0),
}


def area(ds):
    return ds.density.integrate(list(ds.density.dims)).item()


def assert_same_windows(one, other):
    for dim in one.density.dims:
        for name in (dim, f"bandwidth_{dim}"):
            np.testing.assert_allclose(one[name], other[name], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("name", AWKWARD)
def test_a_density_skips_no_data(name, d):
    x = np.column_stack([AWKWARD[name], NOISE, NOISE[::-1]])[:20_000, :d]
    ds = fsu.density(x)
    assert area(ds) == pytest.approx(1, abs=0.04)
    assert (fsu.interpolate(ds, x).density > 0).all()


@pytest.mark.parametrize("kernel", ["gaussian", "cosine", "rectangular", "tricube"])
def test_other_kernels_follow_a_heavy_tail(kernel):
    ds = fsu.density(AWKWARD["pareto"], kernel=kernel)
    assert area(ds) == pytest.approx(1, abs=0.02) and ds.attrs["spacing"] == "stretched"


def test_a_wall_and_a_time_axis_stretch_too():
    walled = fsu.density(AWKWARD["pareto"], bounds=(1, None), boundary="reflect")
    assert walled.x0[0] == 1 and area(walled) == pytest.approx(1, abs=0.01)
    times = fsu.density(pd.Timestamp("2020") + pd.to_timedelta(AWKWARD["lognormal"], "h"))
    assert times.density.integrate("x0", datetime_unit="s").item() == pytest.approx(1, abs=0.01)


def test_an_outlier_leaves_the_bulk_alone():
    bulk, z = fsu.density(NORMAL[1:]), np.linspace(-2, 2, 9)
    found = fsu.interpolate(fsu.density(AWKWARD["outlier"]), z).density
    np.testing.assert_allclose(found, fsu.interpolate(bulk, z).density, rtol=0.01)


def test_a_grid_that_cannot_hold_the_mass_is_refused():
    with pytest.raises(fsu.InputError, match=r"default grid is too coarse.*at="):
        fsu.density(np.exp(3 * NORMAL[:12_000]).reshape(-1, 6), kernel="laplacian")
    x = np.exp(NORMAL[:12_000]).reshape(-1, 4)
    assert area(fsu.density(x)) == pytest.approx(1, abs=0.05)


@given(st.sampled_from(list(AWKWARD)), st.integers(1, 2), st.integers(30, 600))
def test_chosen_windows_are_summed_exactly(name, d, n):
    x = np.column_stack([AWKWARD[name][:n], NOISE[:n]])[:, :d]
    x[1, 0], y = 3, np.sin(UNIFORM[:n] * 9)
    sample = Sample(x)
    for ds in (fsu.density(x, boundary="open"), fsu.regress(x, y, degree=0)):
        for index, z, h in grid_points(ds, some_of(ds, 20)):
            window = sample.window(z, h)
            assert ds.n_points.values[index] == len(window.rows)
            mass = ds.density.values[index] * n * h.prod()
            assert mass == pytest.approx(float(window.mass.sum()), abs=1e-9)


@pytest.mark.parametrize(("d", "n"), [(1, 40_000), (2, 5000), (3, 13_000), (5, 2000)])
def test_a_normal_density_gets_about_the_normal_reference_rule(d, n):
    ds = fsu.density(NORMAL[: n * d].reshape(n, d))
    np.testing.assert_allclose(ds.attrs["bandwidth_factor"], 1.03, rtol=0.12)
    assert not any(np.ptp(ds[f"bandwidth_x{k}"].values) for k in range(d))
    assert ds.attrs["bandwidth_method"] == ["plugin"] * d and ds.attrs["spacing"] == "uniform"


def test_the_plain_rule_is_its_formula():
    x = AWKWARD["lognormal"][:1001]
    sigma = np.subtract(*np.quantile(x, [0.75, 0.25])) / 1.3489795003921634
    ds = fsu.regress(x, np.sin(x), **PLAIN)
    np.testing.assert_allclose(ds.bandwidth_x0, 5**0.5 * sigma * (0.75 * 1001) ** -0.2)
    assert (
        ds.attrs["bandwidth_method"] == ["normal_reference"] and "bandwidth_choice" not in ds.attrs
    )


def dip(n):
    x = 60 * UNIFORM[:n]
    return x, -100 * np.exp(-(((x - 20) / 4) ** 2)) + 10 * NOISE[:n]


def test_a_clear_dip_survives_and_the_result_says_why():
    ds = fsu.regress(*dip(200))
    assert ds.estimate.min() < -80 < fsu.regress(*dip(200), **PLAIN).estimate.min()
    assert ds.attrs["bandwidth_method"] == ["cv"]
    assert ds.bandwidth_x0.sel(x0=20, method="nearest") < ds.bandwidth_x0[-1] / 3
    assert "varies along the axis" in ds.attrs["bandwidth_choice"][0]
    assert ds.attrs["bandwidth_choice"][0] in fsu.explain(*dip(200))


def test_only_the_axis_with_detail_narrows():
    x = np.column_stack([UNIFORM[:4000], UNIFORM[4000:8000]])
    y = np.sin(25 * x[:, 1]) + NOISE[:4000] / 4
    for responses in (y, np.column_stack([1e9 + 1e6 * NOISE[:4000], 1e-6 * y])):
        flat, wavy = fsu.regress(x, responses, grid=32).attrs["bandwidth_factor"]
        assert wavy < 1 <= flat


def test_a_random_walk_is_followed_but_not_copied():
    ds = fsu.regress(np.arange(5000), np.cumsum(NOISE[:5000]))
    assert 25 < ds.bandwidth_x0.median() < 1000


def test_repeated_rows_do_not_confirm_each_other():
    ds = fsu.regress(np.repeat(UNIFORM[:100], 10), np.repeat(NOISE[:100], 10))
    assert ds.attrs["bandwidth_factor"][0] > 1


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
@pytest.mark.parametrize("n", [4000, 40_000])
def test_whole_numbers_are_bridged(n, degree):
    x = np.floor(8 * UNIFORM[:n])
    ds = fsu.regress(x, x + NOISE[:n] / 10, degree=degree)
    assert (ds["degree"] == degree).all()
    assert np.abs(ds.estimate - ds.x0).max() < (0.02 if degree else 0.4)


@pytest.mark.parametrize("n", [3000, 40_000])
def test_a_sparse_tail_gets_rows_enough(n):
    ds = fsu.regress(np.exp(NORMAL[:n] / 2), NOISE[:n]).sel(x0=slice(1, 4.5))
    assert ds.n_points.min() >= 30


@pytest.mark.parametrize("n", [1000, 40_000])
def test_far_from_all_data_stays_blank(n):
    x = 10 * UNIFORM[:n] + 40 * (NORMAL[:n] > 0)
    y = 0.4 + np.sin(x) / 15 + NOISE[:n] / 20
    ds = fsu.regress(x, y)
    assert ds.estimate.sel(x0=slice(23, 27)).isnull().all()
    assert np.abs(ds.estimate - 0.4).max() < 0.15
    y = np.sin(3 * NORMAL[:n]) + np.sin(3 * NORMAL[:n] + 3 * NOISE[:n] / 4)
    lone = fsu.regress(AWKWARD["outlier"][:n], y).estimate
    assert lone.sel(x0=slice(20, 9e6)).isnull().all() and lone[-1] == pytest.approx(y[0])
    slanting = fsu.regress(np.column_stack([NORMAL, NORMAL + NOISE / 4])[:n], y).estimate
    assert slanting.sel(x0=2.5, x1=-2.5, method="nearest").isnull()


def test_a_skewed_column_gets_a_grid_that_resolves_its_bulk():
    x = np.column_stack([np.exp(2.5 * NORMAL[:5000]), UNIFORM[:5000]])
    truth = np.log1p(x[:, 0]) + x[:, 1]
    errors = fsu.interpolate(fsu.regress(x, truth + NOISE[:5000] / 5), x).estimate.values - truth
    assert np.sqrt(np.mean(errors**2)) < 0.1


@pytest.mark.parametrize("n", [3000, 40_000])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_choice_ignores_the_chunks(n, weighted):
    x = np.column_stack([np.where(UNIFORM < 0.01, np.nan, AWKWARD["lognormal"]), UNIFORM])[:n]
    y, w = np.sin(30 * UNIFORM[:n]) + NOISE[:n] / 4, np.maximum(NOISE[::-1][:n] + 1, 0)
    fit = fsu.regress(x, y, weights=w if weighted else None)
    assert fit.attrs["bandwidth_factor"][1] < 1
    for rows in (n // 7, (1, n - 1)):
        lazy = {"weights": in_chunks(w, rows) if weighted else None}
        assert_same_windows(fsu.regress(in_chunks(x, rows), in_chunks(y, rows), **lazy), fit)
        density = fsu.density(x, weights=w if weighted else None)
        assert_same_windows(fsu.density(in_chunks(x, rows), **lazy), density)


@pytest.mark.parametrize(
    ("n", "regression", "n_passes"),
    [(8000, False, 2), (40_000, False, 2), (8000, True, 2), (40_000, True, 2)],
)
def test_passes_over_lazy_input(n, regression, n_passes):
    reads = []

    def read(block_id=None):
        reads.append(block_id[0])
        return np.column_stack([AWKWARD["lognormal"], NOISE])[block_id[0] * n // 4 :][: n // 4]

    table = da.map_blocks(read, chunks=((n // 4,) * 4, (2,)), meta=np.empty((0, 2)))
    columns = (table[:, 0], table[:, 1])[: 1 + regression]
    (fsu.regress if regression else fsu.density)(*columns).compute()
    assert reads.count(3) == n_passes
    assert f"{n_passes} over the data" in fsu.explain(*columns)


@pytest.mark.parametrize("n", [2000, 20_000])
@pytest.mark.parametrize(
    "keywords", [{}, {"boundary": "reflect"}, {"rotate": True}, {"bandwidth": "scott"}]
)
def test_rows_of_weight_zero_change_no_default(n, keywords):
    x = np.column_stack([NORMAL[:n], UNIFORM[:n]])
    y, w = np.sin(20 * x[:, 1]) + NOISE[:n] / 4, 0.5 + UNIFORM[::-1][:n]
    at = np.arange(0, n, 3)
    more_x = np.insert(x, at, np.where(at[:, None] % 2, -9999.0, x[at]), axis=0)
    more_y, more_w = np.insert(y, at, 1e6), np.insert(w, at, 0)
    for call, few, more in ((fsu.density, [x], [more_x]), (fsu.regress, [x, y], [more_x, more_y])):
        one, other = call(*few, weights=w, **keywords), call(*more, weights=more_w, **keywords)
        assert_same_windows(one, other)
        name, inner = "estimate" if len(few) > 1 else "density", one.density.values > 1e-6
        np.testing.assert_allclose(one[name].values[inner], other[name].values[inner], atol=1e-6)


@pytest.mark.parametrize("n", [5000, 40_000])
@pytest.mark.parametrize("rule", [None, "scott", "silverman", "plugin"])
def test_rules_measure_spread_around_the_circle(rule, n):
    on_the_seam, opposite = (
        fsu.density((5 * NORMAL[:n] + centre) % 360, bandwidth=rule, **CIRCLE)
        .bandwidth_x0[0]
        .item()
        for centre in (0, 180)
    )
    assert on_the_seam == pytest.approx(opposite, rel=0.03)
    on_a_line = fsu.density(5 * NORMAL[:n], bandwidth=rule).bandwidth_x0[0].item()
    assert opposite == pytest.approx(
        on_a_line, rel=1e-6 if rule in ("scott", "silverman") else 0.01
    )


def test_a_fit_does_not_notice_the_seam():
    angle, y = 20 * NORMAL[:3000], np.sin(NORMAL[:3000] * 6) + NOISE[:3000] / 3
    z = np.linspace(-70, 70, 15)
    fits = [fsu.regress((angle + c) % 360, y, grid=z + c, **CIRCLE).estimate for c in (0, 180)]
    np.testing.assert_allclose(*fits, atol=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"bandwidth": "scott"}, {"bandwidth": "cv"}, {"neighbors": 0.2}, {"rotate": True}],
)
@pytest.mark.parametrize(
    "column",
    [
        np.array([0.1 + 0.2, 0.3] * 50),
        np.resize(np.float32([0.3, 0.30000004]), 100),
        (UNIFORM[:500].reshape(-1, 5).T / UNIFORM[:500].reshape(-1, 5).sum(axis=1)).sum(axis=0),
    ],
)
def test_constant_up_to_rounding_is_refused(column, keywords):
    assert np.ptp(column) > 0
    with pytest.raises(fsu.InputError, match="'flat' is constant"):
        fsu.density({"flat": column, "other": NORMAL[:100]}, **keywords)


def test_what_only_looks_varied_or_constant():
    with pytest.raises(fsu.InputError, match="constant"):
        fsu.density([1.0, 1.0, 5.0], weights=[1, 1, 0])
    with pytest.raises(fsu.InputError, match="constant"):
        fsu.density([1e-14, -3e-14] * 50, **CIRCLE)
    assert area(fsu.density(1e9 + NORMAL / 1000)) == pytest.approx(1, abs=1e-3)
    tied = [np.append([0.3, other] * 800, NORMAL[:400]) for other in (0.3, 0.1 + 0.2)]
    assert_same_windows(*map(fsu.density, tied))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("n", [200, 40_000])
def test_units_do_not_matter(scale, n):
    x, y = dip(n)
    scaled = fsu.regress(x * scale, y)
    np.testing.assert_allclose(scaled.estimate, fsu.regress(x, y).estimate, atol=1e-6)


def test_the_largest_floats_do_not_overflow():
    ds = fsu.regress(3e307 * NORMAL, 5 + NOISE / 100)
    assert np.abs(ds.estimate - 5).max() < 0.05


def test_rows_may_move_between_chunks_from_pass_to_pass():
    passes = [0, 0]

    def read(block_id=None):
        passes[block_id[0]] += 1
        in_first = np.arange(2000) < (1500 if passes[block_id[0]] == 1 else 500)
        return np.where(in_first != block_id[0], NORMAL[:2000], np.nan)

    ds = fsu.density(da.map_blocks(read, chunks=((2000, 2000),), meta=np.empty(0)))
    np.testing.assert_allclose(ds.density, fsu.density(NORMAL[:2000]).density, atol=1e-12)


@pytest.mark.filterwarnings("default")  # starting a cluster may warn of its own ports
def test_a_cluster_chooses_the_same_windows():
    x, y = dip(40_000)
    expected = fsu.regress(x, y)
    with loopback_cluster(2) as cluster, Client(cluster):
        for columns in ((x, y), (in_chunks(x, 9000), in_chunks(y, 9000))):
            xr.testing.assert_allclose(fsu.regress(*columns).compute(), expected, atol=1e-9)
