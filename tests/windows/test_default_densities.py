"""Default densities respect the data: its bounds, its rounding, its scales and its correlation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import find_peaks
from separately import assert_same_values

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
NORMAL, OTHER = RANDOM.normal(size=(2, 20_000))
AMOUNTS, SHARES = RANDOM.exponential(50, 3000), RANDOM.beta(0.9, 1.1, 3000)


def area(ds):
    return ds.density.integrate(list(ds.density.dims)).item()


def size_of_region(ds, share):
    return (ds.density >= fsu.levels(ds, share)).astype(float).integrate(ds.density.dims).item()


@pytest.mark.parametrize(
    ("x", "low", "high"),
    [
        (AMOUNTS, 0, None),
        (-AMOUNTS, None, 0),
        (SHARES, 0, 1),
        (np.round(100 * SHARES), 0, 100),
        (np.abs(NORMAL[:3000]) / 20, 0, None),
        (AMOUNTS + 200, None, None),
        (AMOUNTS - 1, None, None),
    ],
)
def test_it_reflects_at_the_natural_bounds_that_its_windows_reach(x, low, high):
    ds = fsu.density(x, cumulative=True)
    assert (ds.x0.attrs.get("lower_bound"), ds.x0.attrs.get("upper_bound")) == (low, high)
    assert ds.attrs["boundary"] == ["open" if low == high else "reflect"]
    assert low in (None, ds.x0[0]) and high in (None, ds.x0[-1])
    assert area(ds) == pytest.approx(1, abs=2e-3)
    assert ds.cdf[-1] == pytest.approx(1) and (ds.cdf.diff("x0") > -1e-12).all()


@pytest.mark.parametrize(
    "keywords",
    [
        {"bandwidth": 20},
        {"bandwidth": "plugin"},
        {"neighbors": 0.1},
        {"boundary": "open"},
        {"scale": "log"},
        {"rotate": True},
        {"point_bandwidth": "abramson"},
    ],
)
@pytest.mark.filterwarnings("ignore:The grid of")
def test_other_windows_keep_the_axis_open(keywords):
    assert fsu.density(AMOUNTS, **keywords).attrs["boundary"] == ["open"]


def test_fits_and_dates_have_no_natural_bounds():
    assert fsu.regress(AMOUNTS, SHARES).attrs["boundary"] == ["open"]
    assert fsu.regress(AMOUNTS, SHARES, like=fsu.density(AMOUNTS)).attrs["boundary"] == ["open"]
    waits = pd.to_timedelta(AMOUNTS, "min")
    assert fsu.density(pd.Timestamp("2020") + waits).attrs["boundary"] == ["open"]
    assert fsu.density(waits).x0[0] == pd.Timedelta(0)


@pytest.mark.parametrize("where", ["grid", "at", "bounds"])
def test_nothing_lies_beyond_a_natural_bound(where, tmp_path):
    places = {"bounds": (-30, 30)} if where == "bounds" else {where: [-5.0, -1e-9, 0, 5]}
    keywords = {"standard_error": True, "cumulative": True, "keep_sums": True}
    first = fsu.density(AMOUNTS[:2000], **places, **keywords)
    fsu.save(first, tmp_path / "first.zarr")
    later = fsu.density(AMOUNTS[2000:], like=tmp_path / "first.zarr")
    assert_same_values(merged := fsu.merge([first, later]), fsu.density(AMOUNTS, like=first))
    for ds in (first, later, merged):
        for name in ("density", "n_points", "standard_error", "cdf"):
            np.testing.assert_allclose(ds[name].values[ds.x0 < 0], 0, atol=1e-15)
        assert ds.density.values[ds.x0 >= 0][0] == pytest.approx(1 / 50, rel=0.25)


def test_later_rows_beyond_a_natural_bound_are_refused():
    with pytest.raises(fsu.InputError, match='like again with boundary="open"'):
        fsu.density(AMOUNTS - 1, like=fsu.density(AMOUNTS))


@pytest.mark.parametrize("n", [500, 20_000, 1_000_000])
@pytest.mark.parametrize("spread", [2, 4, 15])
def test_rounded_values_draw_no_ripples(spread, n):
    x = np.round(np.random.default_rng(n).normal(67, spread, n))
    ds = fsu.density(x)
    assert len(find_peaks(ds.density.values, prominence=0.02 * ds.density.max().item())[0]) == 1
    # The curve at the values themselves tells what lies halfway between them.
    z = np.arange(67 - spread, 67 + spread + 0.1, 0.5)
    heights = fsu.density(x, at=z).density.values
    between = (9 * (heights[2:-4:2] + heights[4:-2:2]) - heights[:-6:2] - heights[6::2]) / 16
    np.testing.assert_allclose(heights[3:-3:2], between, rtol=0.02)


@pytest.mark.parametrize("n", [1000, 20_000])
def test_windows_follow_the_scale_of_each_part_and_keep_the_mass(n):
    x = np.where(np.arange(n) % 3, NORMAL[:n], 2 + NORMAL[:n] / 30)
    ds, constant = fsu.density(x), fsu.density(x, bandwidth="plugin")
    narrow, wide = ds.bandwidth_x0.interp(x0=[2, -0.5]).values
    assert narrow < wide / 5 and area(ds) == pytest.approx(1, abs=3e-3)

    def error(own):
        truth = (2 * stats.norm.pdf(own.x0) + stats.norm.pdf(own.x0, 2, 1 / 30)) / 3
        return ((own.density - truth) ** 2).integrate("x0")

    assert error(ds) < 0.8 * error(constant)


def test_two_modes_far_apart_stay_narrow():
    assert size_of_region(fsu.density(NORMAL[:2000] + 60 * (OTHER[:2000] > 0)), 0.95) < 9


def test_closely_correlated_columns_keep_their_thin_shape():
    x = {"a": NORMAL[:5000], "b": 0.99 * NORMAL[:5000] + 0.141 * OTHER[:5000], "c": OTHER[-5000:]}
    tree, truth = fsu.pairs(x), np.pi * -2 * np.log(0.32) * 0.141
    for ds in (fsu.density({name: x[name] for name in "ab"}), tree["a/b"].to_dataset()):
        assert size_of_region(ds, 0.68) < 1.25 * truth
    assert tree["a/c"].bandwidth_a.min() > 3 * tree["a/b"].bandwidth_a.max()
    xr.testing.assert_equal(tree["a/c"].a.variable, tree["a/b"].a.variable)


@pytest.mark.parametrize("n_axes", [1, 2])
def test_a_dense_core_leaves_its_halo_some_density(n_axes):
    x = (
        np.column_stack([NORMAL, OTHER])[:5000, :n_axes]
        / np.repeat([100, 1], [3000, 2000])[:, None]
    )
    assert (fsu.density(x, at="sample", leave_one_out=True).density[3000:] == 0).mean() < 0.15
    assert area(fsu.density(x)) == pytest.approx(1, abs=0.02)


def test_very_many_copies_of_uneven_values_make_no_spikes():
    ds = fsu.density(np.random.default_rng(0).normal(size=1000), counts=np.full(1000, 10**12))
    assert abs(ds.density - np.exp(-(ds.x0**2) / 2) / np.sqrt(2 * np.pi)).max() < 0.1
