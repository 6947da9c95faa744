"""Gaussian densities that are spread onto nodes, against the series and the direct sum."""

import dask
import numpy as np
import pytest
from accuracy import assert_density, in_chunks
from hard_inputs import around_edges
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, cluster, planned_for, workstation

import fsu_dask as fsu
from fsu_dask.jobs.running import plan_job
from fsu_dask.stages.partition import nodes
from fsu_dask.stages.sums import spreading

# In grid steps. Below 0.6 the nodes are the grid itself.
WIDTHS = {"on the grid": [0.5] * 3, "by splines": [2.5] * 3, "mixed": [0.4, 1.7, 0.55]}


def density(x, spreads=True, **keywords):
    keywords |= {"kernel": "gaussian"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nodes, "_FIXED_COST", -np.inf if spreads else np.inf)
        assert ("\nnodes " in fsu.explain(x, **keywords)) == spreads
        return fsu.density(x, **keywords).compute()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("widths", WIDTHS)
@pytest.mark.parametrize("d", [2, 3])
def test_points_on_nodes_edges_and_beyond_the_grid(d, widths, offset, weighted):
    rng, grid, h = (
        np.random.default_rng(0),
        offset + np.arange(9) / 4,
        np.divide(WIDTHS[widths][:d], 4),
    )
    places = [np.append(around_edges(grid, own), around_edges(grid, 1.0)) for own in h]
    x = np.column_stack(
        [rng.permutation(np.append(own, offset + rng.normal(1, 1, 99))) for own in places]
    )
    weights = rng.random(len(x)) * rng.integers(0, 3, len(x)) if weighted else None
    keywords = {"bandwidth": list(h), "grid": [grid] * d, "weights": weights}
    keywords["tolerance"] = 1e-8 if d == 2 else 1e-5  # or the series would take seconds
    ds = density(x, **keywords)
    assert_density(ds, x, weights, at_most=60)
    allowed = 2 * ds.tolerance / np.prod(h * np.sqrt(2 * np.pi))
    assert abs(ds.density - density(x, False, **keywords).density).max() <= allowed


@given(
    st.sampled_from([1e-2, 1e-5, 1e-8, 1e-10]),
    st.lists(st.floats(0.3, 3), min_size=2, max_size=2),
    st.lists(st.floats(-1, 17), min_size=2, max_size=2),
)
def test_tolerance_holds_for_each_single_point(tolerance, h, point):
    x = np.array([point])
    assert_density(density(x, bandwidth=h, grid=[np.arange(17.0)] * 2, tolerance=tolerance), x)


def test_an_uneven_grid_with_gaps_wider_than_the_kernel():
    x = np.random.default_rng(0).normal(size=(500, 2))
    grid = [np.array([3, -2.5, -2.45, 0.1, 9]), np.geomspace(0.01, 3, 12)]
    assert_density(density(x, bandwidth=0.1, grid=grid), x)


@pytest.mark.parametrize("machine", [workstation(16), cluster(4, 4)])
@pytest.mark.parametrize("d", [2, 3])
def test_chunks_and_threads_change_only_the_rounding(d, machine):
    x = np.random.default_rng(0).normal(size=(3000, d))
    keywords = {"bandwidth": [0.6, 0.1, 0.6][:d], "grid": 31, "bounds": (-3, 3)}
    whole = density(x, **keywords)
    assert_density(whole, x, at_most=20)
    with planned_for(machine, NO_OVERHEADS):
        parts = density(in_chunks(x, (1000, 0, 7, 1993)), **keywords)
    assert abs(parts.density - whole.density).max() <= whole.tolerance * whole.density.max()


def test_long_sums_are_handed_on(monkeypatch):
    monkeypatch.setattr(spreading, "points_at_once", lambda tolerance: 100)
    x = np.random.default_rng(0).normal(size=(1234, 2))
    assert_density(density(x, bandwidth=0.3, grid=12), x)


@pytest.mark.parametrize(
    ("keywords", "spreads"),
    [
        ({}, True),
        ({"standard_error": True}, False),
        ({"boundary": "reflect"}, False),
        ({"bandwidth": [np.linspace(0.05, 0.1, 64), 0.05]}, False),
    ],
)
def test_which_jobs_are_spread(keywords, spreads):
    x = np.random.default_rng(0).normal(size=(200_000, 2))
    keywords = {"kernel": "gaussian", "bandwidth": 0.05, "grid": 64} | keywords
    assert (plan_job(x, None, keywords).partition.axes[0].nodes is not None) == spreads


def test_nodes_that_do_not_fit_give_way_to_the_series():
    x = np.random.default_rng(0).normal(size=(200_000, 2))
    with dask.config.set({"fsu-dask.memory-limit": "100MiB"}):
        plan = plan_job(x, None, {"kernel": "gaussian", "bandwidth": 0.02, "grid": 400})
    assert plan.partition.axes[0].nodes is None
