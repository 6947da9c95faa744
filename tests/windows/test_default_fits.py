"""Default fits on known truths: the degree, windows that vary, and noise that isn't independent."""

import numpy as np
import pytest
from scipy.signal import lfilter

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error")
either = pytest.mark.parametrize("bandwidth", [None, "cv"])


def error_of(ds, truth):
    return float(np.sqrt(((ds.estimate - truth(*(ds[d] for d in ds.density.dims))) ** 2).mean()))


def bump(t):
    return 2 * np.exp(-400 * (t - 0.5) ** 2)


def test_more_rows_give_a_better_fit():
    rng, errors = np.random.default_rng(0), []
    for n in (2000, 40_000, 800_000):
        x = rng.uniform(0, 10, n)
        ds = fsu.regress(x, np.sin(2 * x) + rng.normal(0, 0.3, n))
        errors.append(error_of(ds, lambda x: np.sin(2 * x)))
    # At degree 2 the error falls as n ** (-4 / 9), or by 3.8 for each of these steps.
    assert ds.attrs["degree"] == 2 and (np.divide(errors[:-1], errors[1:]) > 2.8).all()


@either
@pytest.mark.parametrize("n_axes", [1, 2])
@pytest.mark.parametrize("slope", [0, 3])
def test_noise_comes_out_flat_and_a_line_straight(slope, n_axes, bandwidth):
    n_straight = 0
    for rng in map(np.random.default_rng, range(12)):
        x = rng.normal(size=(600, n_axes))
        y = slope * x[:, 0] + rng.normal(size=600)
        ds = fsu.regress(x, y, bandwidth=bandwidth, grid=[np.linspace(-1.5, 1.5, 5)] * n_axes)
        assert error_of(ds, lambda a, *_: slope * a) < 0.2
        n_straight += float(ds.gradient.std(ds.density.dims).max()) < 0.005
    assert n_straight >= 9 - 2 * n_axes


def test_windows_narrow_where_the_curve_bends():
    rng = np.random.default_rng(1)
    x = rng.random(20_000)
    y = x + bump(x) + rng.normal(0, 0.3, len(x))
    ds, constant = fsu.regress(x, y), fsu.regress(x, y, bandwidth="cv")
    h = ds.bandwidth_x0.interp(x0=[0.05, 0.5, 0.95]).values
    assert h[1] < h[[0, 2]].min() / 3 and not np.ptp(constant.bandwidth_x0.values)
    assert (abs(ds.bandwidth_x0.differentiate("x0")) < 1).all()
    assert error_of(ds, lambda x: x + bump(x)) < 0.8 * error_of(constant, lambda x: x + bump(x))


@pytest.mark.parametrize(
    ("keywords", "degree"),
    [
        ({}, 2),
        ({"degree": "auto", "adjust": 1.5}, 2),
        ({"degree": 1}, 1),
        ({"degree": 0}, 0),
        ({"bandwidth": 0.1}, 1),
        ({"bandwidth": "cv"}, 1),
        ({"bandwidth": "scott"}, 1),
        ({"neighbors": 0.1}, 1),
        ({"ridge": 1e-6}, 1),
    ],
)
def test_the_degree_is_chosen_only_with_the_default_windows(keywords, degree):
    rng = np.random.default_rng(2)
    x = rng.random(20_000)
    y = np.sin(7 * x) + rng.normal(0, 0.1, len(x))
    ds = fsu.regress(x, y, **keywords)
    assert ds.attrs["degree"] == degree == ds["degree"].max()
    assert fsu.regress(x[:500], y[:500], like=ds).attrs["degree"] == degree


@either
@pytest.mark.parametrize("n", [5000, 60_000])
@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_noise_that_lingers_is_not_followed(memory, n, bandwidth):
    t, rng = np.linspace(0, 1, n), np.random.default_rng(3)
    y = bump(t) + lfilter([0.3], [1, -memory], rng.normal(size=n))
    best = min(error_of(fsu.regress(t, y, bandwidth=h), bump) for h in np.geomspace(3e-3, 0.05, 9))
    assert error_of(fsu.regress(t, y, bandwidth=bandwidth), bump) < 1.35 * best


@either
def test_noise_along_tracks_is_not_followed(bandwidth):
    rng, along = np.random.default_rng(4), np.linspace(0, 1, 500)[:, None]
    starts, ends = rng.random((2, 60, 1, 2))
    x = (starts + along * (ends - starts)).reshape(-1, 2)
    y = np.sin(5 * x[:, 0]) + x[:, 1] + lfilter([0.15], [1, -0.95], rng.normal(size=len(x)))
    grid = [np.linspace(0.2, 0.8, 25)] * 2
    errors = [
        error_of(fsu.regress(x, y, bandwidth=h, grid=grid), lambda a, b: np.sin(5 * a) + b)
        for h in (bandwidth, 0.1, 0.15, 0.22)
    ]
    assert errors[0] < 1.35 * min(errors[1:])


def test_what_the_rows_at_one_place_share_is_its_mean():
    rng = np.random.default_rng(6)
    means, x = rng.normal(size=200), np.arange(200).repeat(20)
    ds = fsu.regress(x, means[x] + rng.normal(0, 0.3, len(x)), at=np.arange(200))
    assert np.mean((ds.estimate - means) ** 2) < 0.02


@pytest.mark.parametrize("n_axes", [1, 2])
def test_the_quirks_of_tied_values_draw_no_wiggles(n_axes):
    rng = np.random.default_rng(8)
    codes, quirks = rng.integers(0, 200, (60_000, n_axes)), rng.normal(0, 0.3, 200)
    y = np.sin(codes[:, 0] / 30) + quirks[codes[:, 0]] + rng.normal(size=len(codes))
    ds = fsu.regress(codes, y)
    assert np.mean((ds.estimate - np.sin(ds.x0 / 30)) ** 2) < quirks.var() / 8


def test_fine_detail_on_tied_values_is_no_quirk():
    rng = np.random.default_rng(9)
    x = rng.integers(0, 200, 400_000)
    ds = fsu.regress(x, np.sin(x / 2) / 4 + rng.normal(size=len(x)), at=np.arange(200))
    assert np.mean((ds.estimate - np.sin(ds.x0 / 2) / 4) ** 2) < 3e-4


def test_even_rows_keep_an_even_grid_however_fine_their_detail():
    t = np.arange(30_000.0)
    ds = fsu.regress(t, np.sin(t / 4) + np.random.default_rng(10).normal(0, 0.1, len(t)))
    assert ds.attrs["spacing"] == "uniform"
    assert abs(ds.estimate[5:-5]).max() < 0.2  # the wave is too fine for it, and mustn't alias


def test_a_plane_on_many_axes_keeps_all_the_rows_of_a_large_table():
    rng = np.random.default_rng(7)
    x = np.column_stack([rng.random((20_000, 2)), rng.random((20_000, 2)) < [0.3, 0.07]])
    ds = fsu.regress(x, x.sum(axis=1) + rng.normal(0, 0.3, len(x)), at=x[:200])
    assert np.mean((ds.estimate - x[:200].sum(axis=1)) ** 2) < 1e-4


def test_a_signal_that_lingers_in_x_is_no_noise():
    rng = np.random.default_rng(5)
    x = np.cumsum(rng.normal(size=8000)) / 30
    y = np.sin(4 * x) + rng.normal(0, 0.1, len(x))
    shuffled = rng.permutation(len(x))
    ds, expected = fsu.regress(x, y), fsu.regress(x[shuffled], y[shuffled])
    found = np.array([fsu.interpolate(own, x).estimate for own in (ds, expected)])
    errors = np.mean((found - np.sin(4 * x)) ** 2, axis=1)
    assert errors[0] < 1.4 * errors[1]


@either
@pytest.mark.parametrize(
    "rows", [np.arange(600).repeat(4), np.tile(np.arange(600), 4), np.r_[:600, :9]]
)
def test_copies_of_rows_change_little(rows, bandwidth):
    rng = np.random.default_rng(6)
    x = rng.random(600)
    y = np.sin(9 * x) + rng.normal(0, 0.5, 600)
    errors = [
        error_of(fsu.regress(x[own], y[own], bandwidth=bandwidth), lambda x: np.sin(9 * x))
        for own in (rows, slice(None))
    ]
    assert errors[0] < 1.3 * errors[1]


@either
@pytest.mark.parametrize("seed", range(5))
def test_noise_that_grows_along_a_skewed_axis_does_not_collapse_the_fit(seed, bandwidth):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.2, 500)
    estimate = fsu.regress(x, 2 * x + rng.normal(0, 0.3 * x), bandwidth=bandwidth).estimate
    assert estimate.isnull().mean() < 0.05
    np.testing.assert_allclose(estimate.interp(x0=[1, 4, 10]), [2, 8, 20], rtol=0.15)


@pytest.mark.parametrize("keywords", [{}, {"bandwidth": "cv"}, {"bandwidth": "scott"}])
@pytest.mark.parametrize("call", [fsu.density, fsu.regress])
def test_adjust_scales_the_chosen_windows(call, keywords):
    x = np.random.default_rng(7).normal(size=(900, 2))
    data, grid = (x, np.sin(2 * x).sum(axis=1))[: 1 + (call is fsu.regress)], [[0.0, 1, 2]] * 2
    plain, scaled = (call(*data, grid=grid, adjust=f, **keywords) for f in (1, {"x1": 0.5}))
    np.testing.assert_allclose(scaled.bandwidth_x0, plain.bandwidth_x0)
    np.testing.assert_allclose(scaled.bandwidth_x1, plain.bandwidth_x1 / 2)
    assert scaled.attrs["adjust"] == [1, 0.5] and "adjust" not in plain.attrs


def test_adjust_leaves_given_windows_alone_or_is_refused():
    x = np.random.default_rng(8).normal(size=(300, 2))
    assert fsu.density(x, bandwidth=[0.5, None], adjust=2).bandwidth_x0[0] == 0.5
    refused = [
        {"bandwidth": 0.5, "adjust": 2},
        {"bandwidth": [0.5, None], "adjust": [2, 1]},
        {"neighbors": 0.2, "adjust": 2},
        {"like": fsu.density(x), "adjust": 2},
        {"adjust": 0},
        {"adjust": "wide"},
    ]
    for keywords in refused:
        with pytest.raises(fsu.InputError, match="adjust"):
            fsu.density(x, **keywords)


def test_doses_at_which_all_or_none_respond_are_no_copies():
    rng, x = np.random.default_rng(0), np.array([9, *np.linspace(10.5, 15.5, 23), 17.5])
    truth, n = 1 / (1 + np.exp(-1.6 * (x - 13))), np.array([400, *[100] * 23, 1000])
    k = rng.binomial(n, truth)
    ds = fsu.regress(x.repeat(2), np.tile([1, 0], 25), counts=np.c_[k, n - k].ravel(), grid=x)
    assert abs(ds.estimate - truth).max() < 0.06


def test_copies_count_as_one_however_many_they_are():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 1000)
    ds = fsu.regress(x, np.sin(x) + rng.normal(size=1000) / 2, counts=np.full(1000, 10**12))
    assert abs(ds.estimate - np.sin(ds.x0)).mean() < 0.08


@pytest.mark.parametrize("bandwidth", [None, 30])
def test_the_hours_of_one_day_count_as_one_visit(bandwidth):
    hours, random = np.arange(10 * 365 * 24), np.random.default_rng(0)
    weather = lfilter([0.2], [1, -0.98], random.normal(0, 4, len(hours)))
    day, year = hours // 24 % 365, {"boundary": "periodic", "bounds": (0, 365)}
    y = 10 * np.cos(2 * np.pi * day / 365) + 4 * np.sin(2 * np.pi * hours / 24) + weather
    ds = fsu.regress(day, y, bandwidth=bandwidth, confidence=0.95, **year)
    truth = 10 * np.cos(2 * np.pi * ds.x0 / 365)
    assert ds.bandwidth_x0.min() > 20
    assert ((ds.lower < truth) & (truth < ds.upper)).mean() > 0.85
