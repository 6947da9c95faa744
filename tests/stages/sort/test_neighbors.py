"""Nearest-neighbour bandwidths and quantile grids, against a plain sort."""

import dask
import numpy as np
import pytest
from accuracy import assert_density, in_chunks
from hypothesis import given
from hypothesis import strategies as st

import fsu_dask as fsu
from fsu_dask.stages.sample import scan
from fsu_dask.stages.sort import sorter

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "sorted": lambda rng, n: np.sort(rng.normal(size=n)),
    "skewed": lambda rng, n: np.exp(8 * rng.normal(size=n)),
    "offset": lambda rng, n: 1e9 + 1000 * rng.normal(size=n),
    "rounded": lambda rng, n: np.round(rng.normal(size=n), 1),
    "mostly-zero": lambda rng, n: np.where(rng.random(n) < 0.9, 0.0, rng.normal(size=n)),
}


def column(name, n):
    return COLUMNS[name](np.random.default_rng(0), n)


def counts_per_axis(ds, x, dim):
    z, h = ds[dim].values, ds[f"bandwidth_{dim}"].values
    ordered = np.sort(x)
    return np.searchsorted(ordered, z + h, "right") - np.searchsorted(ordered, z - h, "left")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("count", [1, 2, 75, 499, 500])
@pytest.mark.parametrize("name", ["normal", "sorted", "offset"])
def test_untied_windows_hold_exactly_k_points(name, count, lazy):
    x = column(name, 500)
    inside = np.linspace(x.min(), x.max(), 97)
    grid = np.r_[inside, x[:20], x.min() - np.ptp(x) * np.array([0.01, 50]), x.max() + np.ptp(x)]
    ds = fsu.density(in_chunks(x, 77) if lazy else x, neighbors=count, grid=grid).compute()
    assert (ds.n_points == count).all()
    assert_density(ds, x)
    if count < len(x):
        distances = np.sort(np.abs(x - grid[:, None]), axis=1)
        midway = distances[:, count - 1 : count + 1].mean(axis=1)
        np.testing.assert_allclose(ds.bandwidth_x0, midway, rtol=1e-12)


@pytest.mark.parametrize(
    ("share", "count"), [(0.15, 150), (0.1237, 124), (0.1233, 123), (1.0, 1000)]
)
def test_a_share_is_rounded_to_a_count(share, count):
    assert (fsu.density(column("normal", 1000), neighbors=share, grid=50).n_points == count).all()


def test_dropped_rows_are_not_neighbours():
    x = np.r_[column("normal", 1000), [np.nan, np.inf] * 100]
    y = np.r_[[np.nan] * 200, np.ones(1000)]
    assert (fsu.regress(x, y, neighbors=0.1, grid=50).n_points == 80).all()


@given(
    values=st.lists(st.integers(-6, 6), min_size=2, max_size=60).filter(lambda v: len(set(v)) > 1),
    step=st.sampled_from([1.0, 0.1]),
    offset=st.sampled_from([0.0, 1e9]),
    data=st.data(),
)
def test_ties_only_widen_a_window(values, step, offset, data):
    x, grid = offset + step * np.array(values), offset + step * np.arange(-8, 8.5, 0.5)
    count = data.draw(st.integers(1, len(x)))
    ds = fsu.density(x, neighbors=count, grid=grid)
    assert (ds.bandwidth_x0 > 0).all()
    assert (ds.n_points >= count).all()
    assert_density(ds, x)
    distances = np.sort(np.abs(x - grid[:, None]), axis=1)
    as_near_as_the_kth = (distances <= distances[:, [count - 1]] + step / 100).sum(axis=1)
    assert (ds.n_points <= as_near_as_the_kth).all()


@pytest.mark.parametrize("spacing", ["uniform", "quantile"])
@pytest.mark.parametrize("name", COLUMNS)
def test_bandwidths_and_grids_do_not_depend_on_the_chunks(name, spacing):
    x = column(name, 400_000)
    keywords = {"neighbors": 0.15, "spacing": spacing, "grid": 300}
    whole = fsu.density(x, **keywords)
    assert (counts_per_axis(whole, x, "x0") >= 60_000).all()
    if name in ("normal", "sorted"):
        assert (whole.n_points == 60_000).all()
    for sizes, limit in [((0, 1, 399_000, 0, 999), "1GiB"), (30_000, "8MiB")]:
        with dask.config.set({"fsu-dask.memory-limit": limit}):
            chunked = fsu.density(in_chunks(x, sizes), **keywords).compute()
        for variable in ("x0", "bandwidth_x0", "n_points"):
            np.testing.assert_array_equal(chunked[variable], whole[variable])


@pytest.mark.parametrize(("d", "count"), [(2, 1000), (3, 1587)])
def test_each_axis_takes_the_dth_root_of_the_share(d, count):
    x = np.random.default_rng(0).normal(size=(4000, d)) * [1, 50, 0.1][:d]
    ds = fsu.density(x, neighbors=0.0625, grid=9)
    for k in range(d):
        assert (counts_per_axis(ds, x[:, k], f"x{k}") == count).all()
    assert_density(ds, x)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("points", [2, 38, 1000, 2999])
@pytest.mark.parametrize("name", COLUMNS)
def test_quantile_grid_is_the_sample_at_even_ranks_without_repeats(name, points, lazy):
    x = column(name, 1000)
    ds = fsu.density(in_chunks(x, 130) if lazy else x, spacing="quantile", grid=points, bandwidth=1)
    ranks = np.rint(999 * np.arange(points) / (points - 1)).astype(int)
    np.testing.assert_array_equal(ds.x0, np.unique(np.sort(x)[ranks]))


def test_quantile_grid_of_one_point_lies_within_the_sample():
    x = column("normal", 101)
    ds = fsu.density(x, spacing="quantile", grid=1, neighbors=10)
    assert ds.x0.item() in x
    assert ds.n_points.item() == 10


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_grid_total_is_shared_evenly_without_rotation(d):
    x = np.random.default_rng(0).normal(size=(500, d)) * [1, 100, 3, 0.1][:d]
    shape = fsu.density(x, grid_total=4096, neighbors=0.3).density.shape
    assert shape == (round(4096 ** (1 / d)),) * d


@pytest.mark.parametrize("name", COLUMNS)
def test_a_large_sample_in_memory_is_sorted_exactly(name):
    x = column(name, 120_001)
    ds = fsu.density(x, spacing="quantile", grid=len(x), neighbors=0.1)
    np.testing.assert_array_equal(ds.x0, np.unique(x))


@pytest.mark.parametrize("rows", [7, 100, 200_000])
@pytest.mark.parametrize("name", [*COLUMNS, "periodic"])
def test_the_normal_reference_rule_finds_the_exact_quartiles(name, rows):
    # A period that divides the stride of the first guess makes that guess miss.
    x = np.arange(rows) % 8 + 0.0 if name == "periodic" else column(name, rows)
    x[1] += 1e5
    lower, upper = np.quantile(x, [0.25, 0.75], method="inverted_cdf")
    spread = min(x.std(), (upper - lower) / 1.3489795003921634) or x.std()
    expected = spread * (0.75 * rows) ** -0.2 * 5**0.5
    for given_x in (x, in_chunks(x, rows // 5 + 1)):
        h = fsu.density(given_x, bandwidth="normal_reference", grid=np.zeros(1)).bandwidth_x0.item()
        assert h == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("name", ["normal", "sorted", "skewed", "offset"])
@pytest.mark.parametrize("asked", ["neighbors", "weighted quartiles"])
def test_buckets_too_full_to_sort_are_split_further(name, asked, monkeypatch):
    x, strides, gather = column(name, 40_000), [], sorter.Sorter._gather

    def noting(self, chosen, stride):
        strides.append(stride)
        return gather(self, chosen, stride)

    monkeypatch.setattr(sorter.Sorter, "_gather", noting)
    monkeypatch.setattr(sorter, "MOST_GATHERED", 200)
    monkeypatch.setattr(scan, "_FIRST_STRIDE", 4096)
    if asked == "neighbors":
        ds = fsu.density(in_chunks(x, 9000), neighbors=500, grid=5, spacing="quantile")
        z = np.unique(np.sort(x)[np.round(np.linspace(0, len(x) - 1, 5)).astype(int)])
        np.testing.assert_array_equal(ds.x0, z)
        distances = np.sort(np.abs(x - z[:, None]))
        np.testing.assert_array_equal(ds.n_points, (distances <= distances[:, [499]]).sum(axis=1))
    else:
        keywords = {"weights": 1.0 + np.arange(len(x)) % 7, "bandwidth": "normal_reference"}
        ds, whole = (fsu.density(own, grid=5, **keywords) for own in (in_chunks(x, 9000), x))
        np.testing.assert_allclose(ds.bandwidth_x0, whole.bandwidth_x0, rtol=1e-12)
    assert max(strides) > 1 and strides[-1] == 1
