"""The sweep of a sorted axis by its points, against that by cells and the direct sum."""

from unittest import mock

import numpy as np
import pytest
from accuracy import assert_density, assert_regression
from hard_inputs import around_edges
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu
from fsu_dask.grid import scheduling
from fsu_dask.stages.sort.whole import sorted_rows
from fsu_dask.stages.sweep import by_points, by_rows

N_ROWS = 3000


def both_ways(call, n_threads=8):
    """The result by points, after a check against that by cells."""
    with pytest.MonkeyPatch.context() as patch, planned_for(workstation(n_threads), NO_OVERHEADS):
        patch.setattr(scheduling, "_n_tensors", lambda *_: 0)
        with (
            mock.patch.object(by_rows, "sweep_cells", None),
            mock.patch.object(by_points, "_BLOCK", 37),
        ):
            patch.setattr(scheduling, "_LEAST_SORTED_WINDOW", 1)
            quick = call()
        patch.setattr(scheduling, "_LEAST_SORTED_WINDOW", np.inf)
        patch.setattr(by_points, "sum_windows", None)
        general = call()
    assert_array_equal(quick.n_points, general.n_points)
    for name in quick.data_vars:
        assert_allclose(quick[name], general[name], atol=1e-8 * float(abs(general[name]).max()))
    return quick


def sample(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=N_ROWS)
    return (
        x,
        np.sin(2 * x) + rng.normal(size=N_ROWS),
        rng.random(N_ROWS) * rng.integers(0, 3, N_ROWS),
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("kernel", ["rectangular", "epanechnikov", "tricube"])
def test_points_on_and_beside_window_edges(kernel, offset, weighted):
    (x, y, weights), base = sample(), offset + np.linspace(-1.5, 1.5, 60)
    x = offset + x.clip(-2, 2)
    x[:420] = np.append(around_edges(base, 0.7), base)
    weights = weights if weighted else None
    keywords = {"kernel": kernel, "bandwidth": 0.7, "spacing": "quantile", "grid": N_ROWS}
    ds = both_ways(lambda: fsu.regress(x, y, weights=weights, **keywords))
    on_edges = ds.sel(x0=base)
    assert_density(on_edges, x, weights)
    assert_regression(on_edges, x, y, 1, weights, at_most=20)


@given(
    st.floats(0.2, 1),
    st.integers(0, 3),
    st.sampled_from([1, 2, 5, 32]),
    st.booleans(),
    st.integers(0, 9),
)
def test_nearest_neighbours(share, degree, n_threads, has_ties, seed):
    x, y, _ = sample(seed)
    x[: 1000 * has_ties] = x[: 1000 * has_ties].round(1)
    keywords = {"neighbors": share, "degree": degree, "spacing": "quantile", "grid": N_ROWS}
    ds = both_ways(lambda: fsu.regress(x, y, **keywords), n_threads)
    assert_density(ds, x, at_most=15)
    assert_regression(ds, x, y, degree, at_most=15)


@pytest.mark.parametrize("boundary", ["open", "reflect", "periodic"])
def test_a_grid_with_gaps_and_several_responses(boundary):
    x, y, weights = sample()
    x, grid = np.tanh(x), np.append(np.linspace(-1, -0.8, 900), np.linspace(0.3, 1, 900))
    keywords = {"neighbors": 0.3, "grid": grid, "boundary": boundary, "standard_error": True}
    keywords |= {} if boundary == "open" else {"bounds": (-1, 1)}
    both_ways(lambda: fsu.regress(x, np.column_stack([y, weights]), **keywords), 3)


def test_narrow_windows():
    x, _, _ = sample()
    keywords = {"neighbors": 8, "spacing": "quantile", "grid": N_ROWS}
    assert_density(both_ways(lambda: fsu.density(x, **keywords), 2), x)


def test_windows_whose_ends_are_out_of_order():
    x, y, weights = sample()
    keywords = {"bandwidth": [0.01 + weights], "spacing": "quantile", "grid": N_ROWS}
    ds = both_ways(lambda: fsu.regress(x, y, **keywords), 3)
    assert_density(ds, x, at_most=40)
    assert_regression(ds, x, y, 1, at_most=40)


def test_a_large_job_takes_this_way_by_itself():
    x = np.random.default_rng(0).normal(size=60_000)
    x[:40_000] = 0.1  # adding one value over and over errs the same way each time
    grid = np.linspace(-1, 1, 40_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_rows, "sweep_cells", None)
        assert_density(fsu.density(x, neighbors=0.8, grid=grid), x, at_most=20)


@pytest.mark.parametrize("far", [-1.7e308, -1e9, 0.0, 1.7e308])
def test_rows_are_sorted_however_little_they_differ(far):
    values = np.random.default_rng(0).permutation([far, -far, *(1 + np.arange(500) * 2.0**-52)])
    rows = sorted_rows(np.column_stack([values, -values]))
    assert_array_equal(rows, np.column_stack([np.sort(values), -np.sort(values)]))
