"""Many points are added by specialised code: the same bits, and the direct sum's values."""

import numpy as np
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression
from hard_inputs import around_edges
from hypothesis import given, settings
from hypothesis import strategies as st

import fsu_dask as fsu
from fsu_dask.grid import scheduling
from fsu_dask.simd.lanes import LANES, broadcast, instruction, splat
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.searching import make_finder
from fsu_dask.simd.specialising import specialised_for
from fsu_dask.stages.sums import depositing, locating
from fsu_dask.stages.sums.adding import Boxes, PointAdder, add_runs
from fsu_dask.stages.sums.depositing import BatchShape
from fsu_dask.stages.sums.locating import AxisCells
from fsu_dask.stages.sums.recipe import Recipe

N_ROWS = 20_000


@instruction(LANES)
def doubled(builder, value):
    return broadcast(builder, builder.fadd(value, value))


def both_ways(call):
    """Return the result by specialised code, after a check against the general loop.

    Those would agree if that code never ran, so it must also differ if the code is wrong.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scheduling, "_n_tensors", lambda *_: 1)  # keeps the chunk whole
        patch.setattr(locating, "_LEAST_FOR_LATTICE", 2**14)
        results = []
        for compiling, ones in ((np.inf, splat), (1, doubled), (1, splat)):
            specialised_for.cache_clear()
            patch.setattr(depositing, "_COMPILING", compiling)
            patch.setattr(depositing, "splat", ones)
            results.append(call())
    specialised_for.cache_clear()
    xr.testing.assert_identical(results[0], results[2])
    assert not results[0].equals(results[1])
    return results[2]


def sample(grid, h, d, seed=0):
    """Some points lie beyond every window. Those on edges are all in a few batches."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(grid[0] - 3 * h, grid[-1] + 3 * h, (N_ROWS, d))
    x[-N_ROWS // 2 :] = rng.uniform(grid[0], grid[-1], (N_ROWS // 2, d))
    x[-3000:] = x[-1]  # a cell that fills up again and again
    edges = around_edges(grid, h)
    for column in x.T:
        column[1000 : 1000 + len(edges)] = rng.permutation(edges)
    return x, rng.random(N_ROWS) * rng.integers(0, 3, N_ROWS)


@pytest.mark.parametrize(("offset", "weighted"), [(0, False), (1e9, True)])
@pytest.mark.parametrize("is_even", [True, False], ids=["lattice", "table"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_points_on_and_beside_window_edges(d, is_even, offset, weighted):
    grid = offset + np.linspace(-1, 1, 21) + (0 if is_even else 0.02 * np.sin(np.arange(21) ** 2))
    x, weights = sample(grid, 0.23, d)
    x, weights = np.asfortranarray(x) if weighted else x, weights if weighted else None
    ds = both_ways(lambda: fsu.density(x, bandwidth=0.23, grid=[grid] * d, weights=weights))
    assert_density(ds, x, weights, at_most=30)


@pytest.mark.parametrize(
    ("d", "kernel"), [(1, "tricube"), (1, "gaussian"), (1, "cosine"), (2, "epanechnikov")]
)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_regression(d, kernel, offset):
    grid = offset + np.linspace(-1, 1, 41)
    x, weights = sample(grid, 0.13, d)
    y = np.sin(3 * (x[:, 0] - offset)) + weights
    keywords = {"kernel": kernel, "bandwidth": 0.13, "grid": [grid] * d, "weights": weights}
    keywords |= {"tolerance": 1e-12} if kernel == "gaussian" else {}
    assert_regression(both_ways(lambda: fsu.regress(x, y, **keywords)), x, y, 1, weights, at_most=9)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("reach", [1.0, 1.1, 5], ids=["none", "some", "most"])
def test_any_share_of_the_points_may_lie_in_no_cell(reach, is_sparse):
    x = np.random.default_rng(0).uniform(-reach, reach, (N_ROWS + 3, 2))
    edges = np.linspace(-1, 1, 5)
    finders = [make_finder(edges[:-1], np.nextafter(edges[1:], -np.inf))] * 2
    recipe = Recipe(4, np.array([[1, 2, 3]]), np.zeros(2))  # the count, and the places' product

    def box_sums():
        slots, tensor = np.zeros(16, np.int32), np.zeros((len(x) + 1 if is_sparse else 16, 2))
        adder = PointAdder(recipe, BatchShape.of(recipe, tensor.shape, 2, 2), len(x))
        boxes, points = Boxes(tensor.ravel(), 0, 32, is_sparse, slots), Runs.of_rows([x]).spans
        with adder.adding(list(map(AxisCells, finders)), len(tensor), len(x)) as adding:
            add_runs(points, adding, None, boxes, True)
        return xr.DataArray((tensor[slots] if is_sparse else tensor).reshape(4, 4, 2))

    places = np.prod((x + 1) * 4 % 2 - 1, axis=1)
    counts, products = (np.histogramdd(x, [edges] * 2, weights=w)[0] for w in (None, places))
    sums = both_ways(box_sums)
    np.testing.assert_array_equal(sums[..., 0], counts)
    np.testing.assert_allclose(sums[..., 1], products, rtol=0, atol=1e-11)


def test_cells_too_many_to_guess_are_searched_for(monkeypatch):
    grid = np.linspace(-1, 1, 21)
    x, _ = sample(grid, 0.23, 2)
    guessed = fsu.density(x, bandwidth=0.23, grid=[grid] * 2)
    monkeypatch.setattr(locating, "_MOST_NUMBERS", 0)
    xr.testing.assert_identical(fsu.density(x, bandwidth=0.23, grid=[grid] * 2), guessed)


@settings(max_examples=12)
@given(st.integers(3, 200), st.floats(0.2, 5), st.sampled_from([0, 1e9]), st.sampled_from([2, 30]))
def test_any_uniform_grid_with_groups(size, steps, offset, n_groups):
    grid, labels = offset + np.linspace(0, 3, size), np.arange(N_ROWS) % n_groups
    h = steps * 3 / (size - 1)
    x, _ = sample(grid, h, 1, size)
    ds = both_ways(lambda: fsu.density(x, bandwidth=h, grid=grid, by=labels))
    assert_density(ds.sel(group=1), x[labels == 1], at_most=20)
