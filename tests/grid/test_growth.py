"""A plan's tasks, traffic and memory grow about linearly with chunks plus threads."""

import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from machines import GIB, cluster, planned_for, workstation

import fsu_dask as fsu
from fsu_dask.grid.traffic import bytes_moved, count_tasks
from fsu_dask.jobs.running import plan_job

CHUNK_ROWS = 150_000
LARGE = {"bandwidth": 0.13, "grid": 3000, "bounds": (-6, 6)}  # planned without reading a row


def large_plan(resources, n_chunks, **keywords):
    x = da.zeros((n_chunks * CHUNK_ROWS, 2), chunks=(CHUNK_ROWS, 2))
    with planned_for(resources):
        return plan_job(x, None, LARGE | keywords)


def test_tasks_grow_with_chunks_plus_threads():
    sizes = [(32, 300), (320, 300), (32, 3000), (1000, 10_000)]
    counts = [count_tasks(large_plan(cluster(threads), chunks)) for threads, chunks in sizes]
    for count, (threads, chunks) in zip(counts, sizes, strict=True):
        assert chunks + threads < count <= 5 * chunks + 30 * threads


def test_a_cluster_sorts_the_small_picks_of_many_chunks_in_few_tasks():
    x, keywords = np.random.default_rng(0).normal(size=(40_000, 2)), {"neighbors": 0.2, "grid": 9}
    keys = []
    with planned_for(cluster(2)), Callback(pretask=lambda key, *_: keys.append(str(key))):
        found = fsu.density(da.from_array(x, (200, 2)), **keywords).compute()
    n_picks, n_sends = (sum(f"sort-{kind}" in key for key in keys) for kind in ("pick", "send"))
    assert 0 < n_sends < n_picks
    np.testing.assert_array_equal(found.n_points, fsu.density(x, **keywords).n_points)


def test_the_rows_of_an_unsorted_grid_take_no_task_for_each_pair_of_blocks():
    grid = np.linspace(-6, 6, 3000)
    plans = [
        large_plan(cluster(200), 100, grid=[own, grid], bounds=None)
        for own in (grid, np.random.default_rng(0).permutation(grid))
    ]
    n_blocks = len(plans[0].schedule.shares.needs)
    assert n_blocks > 150  # so that pairs of them would far exceed the bound
    assert n_blocks < count_tasks(plans[1]) - count_tasks(plans[0]) < 40 * n_blocks


def test_a_task_takes_few_totals_however_wide_its_windows():
    shares = large_plan(cluster(256), 300, bandwidth=4.0).schedule.shares
    assert shares.n_slabs > 300
    assert max(sum(end - first for first, end in own.totals) for own in shares.needs) > 200
    assert max(len(own.totals) for own in shares.needs) <= 20


def test_bytes_moved_hardly_grow_with_threads():
    few, many = (bytes_moved(large_plan(cluster(threads), 300)) for threads in (16, 1000))
    assert 300 * CHUNK_ROWS * 16 < few < many < 2 * few


def test_a_cluster_that_is_still_small_gets_tasks_for_a_larger_one():
    assert len(large_plan(cluster(1), 300).schedule.shares.needs) >= 64


@pytest.mark.parametrize("keywords", [{"grid": 50}, {"grid": [900, 300]}])
def test_explain_counts_the_tasks_that_run(keywords):
    x = da.from_array(np.random.default_rng(0).normal(size=(9000, 2)), chunks=(1000, 2))
    keywords, ran = {"bandwidth": 0.3, **keywords}, []
    ds = fsu.density(x, **keywords)
    with Callback(pretask=lambda key, *_: ran.append(key)):
        ds.density.data.compute(optimize_graph=False)
    n_tasks = sum(not str(key).startswith(("('fsu-density", "finalize")) for key in ran)
    lines = fsu.explain(x, **keywords).splitlines()
    assert any(line.startswith(f"tasks     {n_tasks} for ") for line in lines)
    assert any(line.startswith("moved     about ") for line in lines)


def fits(x, resources, keywords):
    try:
        with planned_for(resources):
            return plan_job(x, x[:, 0], keywords).partition.sizes
    except fsu.InputError as error:
        assert "needs at least" in str(error)
        return None


@given(st.integers(2, 5), st.integers(4, 40), st.integers(20, 31), st.integers(3, 256))
def test_more_threads_never_turn_a_job_into_a_refusal(n_axes, size, memory_bits, n_threads):
    x = np.random.default_rng(0).normal(size=(3000, n_axes))
    keywords = {"grid": size, "bandwidth": 1.5, "combine": "additive"}
    on_few = [fits(x, workstation(few, 2**memory_bits), keywords) for few in (1, 2)]
    on_many = fits(x, workstation(n_threads, 2**memory_bits), keywords)
    assert on_many is not None or on_few == [None, None]


def test_the_default_grid_does_not_shrink_with_more_threads():
    x = np.random.default_rng(0).normal(size=(3000, 5))
    on_two, on_many = (fits(x, workstation(n, GIB // 8), {"bandwidth": 1.5}) for n in (2, 64))
    assert on_many == on_two != fits(x, workstation(2, 64 * GIB), {"bandwidth": 1.5})
