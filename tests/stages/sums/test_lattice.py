"""Cells found by arithmetic: the same bits as by search, and the direct sum's values."""

import numpy as np
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression
from hard_inputs import around_edges
from hypothesis import given
from hypothesis import strategies as st

import fsu_dask as fsu
from fsu_dask.grid import scheduling
from fsu_dask.simd.searching import make_finder
from fsu_dask.stages.sums import locating
from fsu_dask.stages.sums.window_lattice import find_lattice

N_ROWS = 20_000


def both_ways(call):
    """The result by lattices, which must have been found, after a check against the search."""
    found = []

    def noted(*arguments):
        found.append(find_lattice(*arguments))
        return found[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(locating, "find_lattice", noted)
        patch.setattr(scheduling, "_n_tensors", lambda *_: 1)  # keeps the chunk whole
        patch.setattr(locating, "_LEAST_FOR_LATTICE", 2**14)
        quick = call()
        assert found and None not in found
        patch.setattr(locating, "_LEAST_FOR_LATTICE", np.inf)
        found.clear()
        xr.testing.assert_identical(quick, call())
        assert not found
    return quick


def sample(grid, h, d, seed=0):
    """Some points lie beyond every window. Those on edges are too few to end the lattice's use."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(grid[0] - 5 * h, grid[-1] + 5 * h, (N_ROWS, d))
    edges = around_edges(grid, h)
    for column in x.T:
        column[rng.choice(N_ROWS, len(edges), replace=False)] = edges
    return x, rng.random(N_ROWS) * rng.integers(0, 3, N_ROWS)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("h", [0.23, 0.25, 0.3, 0.07])  # the two lattices meet at 0.25 and 0.3
@pytest.mark.parametrize("d", [1, 2, 3])
def test_points_on_and_beside_window_edges(d, h, offset, weighted):
    grid = offset + np.linspace(-1, 1, 21)
    x, weights = sample(grid, h, d)
    weights = weights if weighted else None
    ds = both_ways(lambda: fsu.density(x, bandwidth=h, grid=[grid] * d, weights=weights))
    assert_density(ds, x, weights, at_most=30)


@pytest.mark.parametrize("kernel", ["epanechnikov", "cosine", "laplacian", "gaussian"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_regression(kernel, offset):
    grid = offset + np.linspace(-1, 1, 41)
    x, weights = sample(grid, 0.13, 1)
    if kernel == "laplacian":  # its outer cells reach to the farthest point
        x = x.clip(grid[0], grid[-1])
    y = np.sin(3 * (x[:, 0] - offset)) + weights
    keywords = {"kernel": kernel, "bandwidth": 0.13, "grid": grid, "weights": weights}
    keywords |= {"tolerance": 1e-12} if kernel == "gaussian" else {}
    assert_regression(both_ways(lambda: fsu.regress(x, y, **keywords)), x, y, 1, weights, at_most=9)


def test_whole_numbers_that_all_lie_on_edges():
    x = np.random.default_rng(0).integers(-9, 50, N_ROWS).astype(float)
    assert_density(both_ways(lambda: fsu.density(x, bandwidth=3, grid=np.arange(41.0))), x)


@given(st.integers(40, 200), st.floats(0.6, 5), st.sampled_from([0, -7.3, 1e9]), st.integers(0, 99))
def test_any_uniform_grid(size, steps, offset, seed):
    grid = offset + np.linspace(0, 3, size)
    h = steps * 3 / (size - 1)
    x, _ = sample(grid, h, 1, seed)
    assert_density(both_ways(lambda: fsu.density(x, bandwidth=h, grid=grid)), x, at_most=20)


def test_uneven_cells_have_no_lattice():
    edges = np.sort(np.random.default_rng(0).random(200))
    assert find_lattice(make_finder(edges[:-1], np.nextafter(edges[1:], 0)), 1) is None


@pytest.mark.parametrize("reach", [3, 8, 30])
@pytest.mark.parametrize("second_centre", [0, 1e4])
def test_very_uneven_cells_hold_the_right_rows(reach, second_centre):
    """The buckets that find a cell then cover all of it finely, or only its dense part."""
    rng, steps = np.random.default_rng(0), np.linspace(-reach, reach, 301)
    z = np.unique(np.append(np.sinh(steps), second_centre + np.sinh(steps[::3])))
    x = np.append(np.sinh(rng.normal(0, reach / 2, 5000)), second_centre + rng.normal(size=500))
    h = 1.3 * np.gradient(z)
    ds = fsu.density(x, grid=z, bandwidth=h)
    inside = (x[:, None] >= z - h) & (x[:, None] <= z + h)
    np.testing.assert_array_equal(ds.n_points, inside.sum(axis=0))
