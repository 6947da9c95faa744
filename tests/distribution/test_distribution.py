"""Quantiles, levels and draws, against the distributions that they should describe."""

import cftime
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import in_chunks
from counting import python_calls
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import kernel_integral
from scipy import stats

import fsu_dask as fsu
from fsu_dask.sklearn import KernelDensity

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(4000, 2)) @ [[1, 0.8], [0, 0.6]]
SHARES = np.array([0.05, 0.5, 0.68, 0.95])
UNEVEN = np.sinh(np.linspace(2.6, -2.6, 400))
ONE_AXIS = {
    "plain": (X[:, 0], {}),
    "uneven": (X[:, 0], {"grid": UNEVEN, "kernel": "gaussian"}),
    "lazy": (in_chunks(X[:, 0], 1000), {"weights": in_chunks(np.exp(X[:, 1] / 2), 1000)}),
    "log": (10 ** X[:, 0], {"scale": "log"}),
    "beyond a wall": (
        abs(X[:, 0]),
        {"boundary": "reflect", "bounds": (0, None), "grid": np.linspace(-1, 5, 601)},
    ),
    "periodic": (X[:, 0], {"boundary": "periodic", "bounds": (0, 5)}),
    "at points": (X[:, 0], {"at": UNEVEN}),
}


def exact_cdf(x, keywords, ds, points):
    (width,) = (own for name, own in ds.coords.items() if name.startswith("bandwidth_"))
    kept = {name: own for name, own in keywords.items() if name not in ("grid", "at")}
    at = np.asarray(points)
    return fsu.density(x, at=at, bandwidth=float(width[0]), cumulative=True, **kept).cdf.values


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(("x", "keywords"), ONE_AXIS.values(), ids=ONE_AXIS)
def test_quantiles_invert_the_exact_cdf(x, keywords, cumulative):
    ds = fsu.density(x, cumulative=cumulative, **keywords)
    found = fsu.quantiles(ds, SHARES)
    assert found.dims == ("probability",) and found.name == "x0"
    reached = exact_cdf(x, keywords, ds, found)
    if keywords.get("boundary") == "periodic":
        opposite = ds.x0.sel(x0=(stats.circmean(x, high=5) + 2.5) % 5, method="nearest")
        reached = (reached - exact_cdf(x, keywords, ds, [opposite])) % 1
    assert_allclose(reached, SHARES, atol=1e-6 if cumulative else 1e-4)


CIRCLE = {"boundary": "periodic", "bounds": (0, 360)}


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    "grid",
    [720, np.arange(0.25, 360, 0.5), np.arange(0.5, 360.5, 0.5), np.arange(-180, 180, 0.5),
     np.linspace(-10, 400, 777)],
    ids=["generated", "centres", "ends at the seam", "another turn", "over a turn"],
)  # fmt: skip
def test_quantiles_of_directions_do_not_depend_on_the_seam(grid, cumulative):
    centres, angles = np.array([0, 10, 180, 350]), 15 * X[:, 0]
    shares = [0.001, *SHARES]
    on_a_line = fsu.quantiles(fsu.density(angles, bandwidth=9, grid=4000), shares).values
    x, by = (angles + centres[:, None]).ravel() % 360, centres.repeat(len(X))
    ds = fsu.density(x, by=by, bandwidth=9, grid=grid, cumulative=cumulative, **CIRCLE)
    assert_allclose(fsu.quantiles(ds, shares), (on_a_line + centres[:, None]) % 360, atol=0.03)


def test_the_ends_of_the_mass_around_north():
    ds = fsu.density([355.0, 5.0], kernel="triangular", bandwidth=20, grid=361, **CIRCLE)
    assert_allclose(fsu.quantiles(ds, [0, 1]), [335, 25])


@pytest.mark.parametrize("cumulative", [False, True])
def test_part_of_a_circle_has_the_quantiles_of_a_line(cumulative):
    keywords = {"bandwidth": 9, "grid": np.arange(-90.0, 90), "cumulative": cumulative}
    found = fsu.quantiles(fsu.density(15 * X[:, 0] % 360, **keywords, **CIRCLE), SHARES)
    assert_allclose(found, fsu.quantiles(fsu.density(15 * X[:, 0], **keywords), SHARES), atol=0.03)


def test_a_circle_without_a_mean_direction_starts_at_its_low_bound():
    ds = fsu.density(np.arange(360.0), kernel="triangular", bandwidth=10, grid=37, **CIRCLE)
    assert_allclose(fsu.quantiles(ds, SHARES), 360 * SHARES)


@given(st.floats(0, 1))
def test_quantiles_of_one_kernel(probability):
    ds = fsu.density([3.0], kernel="triangular", bandwidth=2, grid=[0.0, 1, 3, 5, 9])
    found = fsu.quantiles(ds, probability)
    assert not found.dims and 1 <= found <= 5
    assert_allclose(
        float(kernel_integral("triangular", (found.values - 3) / 2)), probability, atol=1e-12
    )


def test_a_rotated_column_has_its_own_quantiles():
    found = [fsu.quantiles(fsu.density(5 * X[:, 0] + 9, rotate=own), SHARES) for own in (0, 1)]
    assert_allclose(*found, rtol=1e-9)


def test_levels_of_a_million_normal_points():
    ds = fsu.density(np.random.default_rng(1).normal(size=(10**6, 2)))
    assert_allclose(fsu.levels(ds, SHARES), (1 - SHARES) / (2 * np.pi), rtol=0.03)


@pytest.mark.parametrize(
    ("x", "keywords"),
    [
        (X, {"grid": [UNEVEN, UNEVEN[::-1]]}),
        (X * [1, 50], {"rotate": True}),
        (10**X, {"scale": ["log", "linear"], "neighbors": None, "bandwidth": [0.5, 300]}),
        (10**X, {"scale": "log", "rotate": True}),
    ],
    ids=["uneven", "rotated", "log", "log and rotated"],
)
def test_levels_enclose_their_shares_of_the_draws(x, keywords):
    ds = fsu.density(x, **keywords)
    found = fsu.interpolate(ds, fsu.sample(ds, 50_000, seed=0)).density
    assert_allclose((found >= fsu.levels(ds, SHARES)).mean("point"), SHARES, atol=0.01)


@pytest.mark.parametrize(("x", "keywords"), ONE_AXIS.values(), ids=ONE_AXIS)
def test_draws_pass_a_kolmogorov_smirnov_test(x, keywords):
    ds = fsu.density(x, **keywords)
    draws = fsu.sample(ds, 20_000, seed=0).x0
    assert draws.dims == ("point",)
    assert stats.kstest(draws, lambda z: exact_cdf(x, keywords, ds, z)).pvalue > 0.05


@pytest.mark.parametrize("rotate", [False, True])
def test_joint_draws_are_in_the_original_columns(rotate):
    ds = fsu.density(
        {"a": X[:, 0] + 7, "b": 10 ** X[:, 1]}, scale={"b": "log"}, rotate=rotate, bandwidth=0.2
    )
    draws = fsu.sample(ds, 100_000, seed=np.random.default_rng(0))
    found = np.array([draws.a - 7, np.log10(draws.b)])
    assert_allclose(found.mean(axis=1), X.mean(axis=0), atol=0.01)
    assert_allclose(np.cov(found), np.cov(X.T), atol=0.03)


@pytest.mark.parametrize(
    ("ask", "argument"), [(fsu.quantiles, 0.5), (fsu.levels, 0.5), (fsu.sample, 9)]
)
def test_a_lazy_result_is_computed_once(ask, argument):
    reads = []
    x = in_chunks(X[:, 0], 1000).map_blocks(lambda own: reads.append(1) or own, meta=np.empty(0))
    ds = fsu.density(x, cumulative=True)
    reads.clear()
    ask(ds, argument)
    assert len(reads) == 4


def test_a_seed_repeats_the_draws():
    ds = fsu.density(X)
    xr.testing.assert_identical(fsu.sample(ds, 9, 3), fsu.sample(ds, 9, seed=3))
    assert not fsu.sample(ds, 9).equals(fsu.sample(ds, 9))
    assert fsu.sample(ds, 0).sizes == {"point": 0}


@pytest.mark.parametrize("cumulative", [False, True])
def test_each_group_has_its_own_and_an_empty_one_has_none(cumulative):
    by = pd.Categorical(np.where(X[:, 1] > 0, "high", "low"), ["low", "none", "high"])
    ds = fsu.density(X[:, 0], by=by, cumulative=cumulative)
    for ask in (fsu.quantiles, fsu.levels):
        found = ask(ds, SHARES)
        assert found.dims == ("group", "probability") and found.sel(group="none").isnull().all()
        assert_array_equal(found.sel(group="high"), ask(ds.sel(group="high"), SHARES))
    means = fsu.sample(ds, 20_000, seed=0).x0.mean("point")
    assert_allclose(means, pd.Series(X[:, 0]).groupby(by, observed=False).mean(), atol=0.02)


@pytest.mark.parametrize("cumulative", [False, True])
def test_an_empty_group_on_a_circle_has_no_quantiles(cumulative):
    by = pd.Categorical(["some"] * 3, ["none", "some"])
    ds = fsu.density([350.0, 0, 10], by=by, bandwidth=30, cumulative=cumulative, **CIRCLE)
    assert_array_equal(fsu.quantiles(ds, 0.3).isnull(), [True, False])


@pytest.mark.parametrize(
    ("ask", "argument"), [(fsu.quantiles, SHARES), (fsu.levels, SHARES), (fsu.sample, 9)]
)
def test_python_calls_do_not_grow_with_the_groups(ask, argument):
    few, many = (fsu.density(X[:, 0], by=np.arange(4000) % n, bandwidth=1) for n in (4, 400))
    assert python_calls(ask, many, argument) < python_calls(ask, few, argument) + 100


def test_a_seed_repeats_the_draws_of_groups_which_differ_from_each_other():
    ds = fsu.density(np.r_[X, X], by=np.arange(8000) // 4000, bandwidth=0.5)
    draws = fsu.sample(ds, 5000, seed=3)
    xr.testing.assert_identical(draws, fsu.sample(ds, 5000, seed=3))
    assert abs(np.corrcoef(draws.x0)[0, 1]) < 0.05


def test_draws_that_cannot_fit_are_refused():
    ds = fsu.density(X[:, 0], by=np.arange(4000) % 100, bandwidth=1)
    with dask.config.set({"fsu-dask.memory-limit": "1GiB"}):
        with pytest.raises(fsu.InputError, match=r"each of 100 groups.*memory.*Draw fewer"):
            fsu.sample(ds, 10**6)
        assert fsu.sample(ds.isel(group=0), 10**6).sizes == {"point": 10**6}


@pytest.mark.parametrize("exact", [False, True])
def test_an_estimators_draws_that_cannot_fit_are_refused(exact):
    with pytest.raises(fsu.InputError, match=r"memory.*Draw fewer"):
        KernelDensity(exact=exact).fit(X).sample(10**13)


def test_a_lazy_density_that_cannot_fit_is_not_loaded():
    ds = fsu.density(X[:, 0], grid=500).chunk().expand_dims(run=10**5)
    with (
        dask.config.set({"fsu-dask.memory-limit": "256MiB"}),
        pytest.raises(fsu.InputError, match=r"Loading the density.*memory.*Select some"),
    ):
        fsu.sample(ds, 1)


def test_times_come_back_as_times():
    hours = pd.to_timedelta(np.arange(101), "h")
    ds = fsu.density({"t": pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + hours}, bandwidth="9h")
    median = fsu.quantiles(ds, 0.5)
    assert abs(median - np.datetime64("2024-03-02T17:00")) < np.timedelta64(1, "m")
    assert median.attrs["timezone"] == "Asia/Tokyo" and fsu.sample(ds, 3).t.dtype.kind == "M"
    median = fsu.quantiles(fsu.density(hours, bandwidth="9h"), 0.5)
    assert abs(median - np.timedelta64(50, "h")) < np.timedelta64(1, "m")
    days = [cftime.Datetime360Day(850, 2, day, 12) for day in (29, 30)] + [
        cftime.Datetime360Day(850, 3, 1, 12)
    ]
    median = fsu.quantiles(fsu.density(days, bandwidth="2D"), 0.5).item()
    assert (median.year, median.month, median.day) == (850, 2, 30)


def test_a_grid_that_misses_mass_is_warned_of():
    ds = fsu.density(X[:, 0], bounds=(-1, 9), cumulative=True)
    for ask, argument in ((fsu.levels, 0.5), (fsu.sample, 5), (fsu.quantiles, 0.5)):
        with pytest.warns(fsu.SmoothingWarning, match=r"holds only 8\d\.\d% of the mass"):
            ask(ds.drop_vars("cdf"), argument)
    with pytest.warns(fsu.SmoothingWarning, match="beyond it are NaN"):
        found = fsu.quantiles(ds, [0.01, 0.5])
    assert_allclose(found, [np.nan, np.median(X[:, 0])], atol=0.02)


ASKS = [(fsu.levels, 0.5), (fsu.sample, 5), (fsu.quantiles, 0.5)]


@pytest.mark.parametrize(("ask", "argument"), ASKS)
def test_the_mass_of_nearest_neighbours_is_refused(ask, argument):
    ds = fsu.density(np.exp(X[:, 0]), neighbors=0.2)
    grouped = fsu.density(X[:, 0], neighbors=0.2, by=X[:, 1] > 0)
    for own in (ds, fsu.density(np.exp(X[:, 1]), like=ds), grouped):
        with pytest.raises(fsu.InputError, match=r"mass of \d.* neighbors .* one bandwidth"):
            ask(own, argument)
    assert fsu.plot(ds, levels=[0.5]).axes


def test_nearest_neighbours_answer_where_their_mass_is_one():
    x = RANDOM.random(20_000)
    ds = fsu.density(x, neighbors=0.2, boundary="reflect", bounds=(0, 1))
    assert_allclose(fsu.quantiles(ds, SHARES), SHARES, atol=0.01)
    x = np.exp(X[:, 0])
    ds = fsu.density(x, neighbors=0.05, cumulative=True)
    assert_allclose(fsu.quantiles(ds, SHARES), np.quantile(x, SHARES), rtol=0.1)


@pytest.mark.filterwarnings("ignore:.*grid:fsu_dask.SmoothingWarning")
@pytest.mark.parametrize(("ask", "argument"), ASKS)
@pytest.mark.parametrize("place", [0, 0.19], ids=["too much", "too little"])
def test_a_grid_that_steps_over_the_mass_is_refused(place, ask, argument):
    ds = fsu.density([place], bandwidth=0.2, grid=np.arange(-3.0, 4))
    with pytest.raises(fsu.InputError, match=r"mass of .* finer grid"):
        ask(ds, argument)


def test_a_mass_of_any_size_answers_if_its_shape_is_right():
    ds = fsu.density(X[:, 0], bandwidth=0.5)
    assert_allclose(
        fsu.quantiles(ds.assign(density=9 * ds.density), SHARES), fsu.quantiles(ds, SHARES)
    )
    assert fsu.quantiles(fsu.density([0.0], kernel="silverman", bandwidth=1), 0.5) == pytest.approx(
        0, abs=1e-9
    )
    coarse = fsu.density([0.0], bandwidth=1, grid=np.arange(-2, 3) * 0.6)
    assert 0.95 < 2 - coarse.density.integrate("x0") < 0.99 and fsu.levels(coarse, 0.5) > 0


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda ds: fsu.quantiles(ds, 0.5), "needs a density on one axis"),
        (lambda ds: fsu.levels(ds, [68, 95]), "shares from 0 to 1"),
        (lambda ds: fsu.levels(ds, "most"), "shares from 0 to 1"),
        (lambda ds: fsu.levels(ds[["n_points"]], 0.5), "has no density"),
        (lambda ds: fsu.levels(ds.density, 0.5), "must be the Dataset"),
        (lambda ds: fsu.sample(ds, -1), "whole number of points"),
        (lambda ds: fsu.sample(ds, 5, seed="x"), "seed must be"),
        (lambda ds: fsu.sample(fsu.density(X, at=X[:5]), 5), "no grid"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(fsu.InputError, match=message):
        ask(fsu.density(X))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [
        {"kernel": "laplacian", "bandwidth": 0.4},
        {"combine": "additive", "bandwidth": 3, "boundary": "reflect"},
        {
            "kernel": "gaussian",
            "bandwidth": 1,
            "bounds": (0, 5),
            "boundary": ["periodic", "periodic"],
        },
        {"bandwidth": 0.9, "scale": "log"},
    ],
)
def test_the_estimator_draws_as_scikit_learns_does(exact, keywords):
    x, weights = np.exp(X[:40] / 2), np.arange(40)
    model = KernelDensity(exact=exact, **keywords).fit(x, sample_weight=weights)
    draws = model.sample(20_000, random_state=0)
    assert draws.shape == (20_000, 2) and model.sample().shape == (1, 2)
    assert_array_equal(draws, model.sample(20_000, np.random.RandomState(0)))
    cdf = fsu.density(x, weights=weights, cumulative=True, at=draws[:30], **keywords).cdf
    assert_allclose((draws[:, None] <= draws[:30]).all(axis=2).mean(axis=0), cdf, atol=0.012)


def test_an_exact_estimator_draws_in_the_original_columns():
    x = X @ RANDOM.normal(size=(2, 5)) + RANDOM.normal(size=(4000, 5)) + 9
    draws = KernelDensity(rotate=True, bandwidth=0.05).fit(x).sample(100_000, 0)
    assert_allclose(draws.mean(axis=0), x.mean(axis=0), atol=0.03)
    assert_allclose(np.corrcoef(draws.T), np.corrcoef(x.T), atol=0.02)
