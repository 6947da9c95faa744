"""However a job is shared out among many threads or workers, it meets the accuracy bounds."""

import threading
import time

import dask
import hard_inputs
import numpy as np
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression, in_chunks
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, cluster, planned_for, workstation
from stored import load

import fsu_dask as fsu
from fsu_dask.jobs.running import plan_job
from fsu_dask.stages.sort.whole import sort_columns
from fsu_dask.stages.sweep.sweeper import Sweeper

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")

MACHINES = {"workstation": workstation(32), "cluster": cluster(32)}
FIRST_AXIS_OUTERMOST = {"stages.partition.axes.sweep_order": lambda sizes: tuple(range(len(sizes)))}
SPLITS = {
    name: FIRST_AXIS_OUTERMOST
    | {f"grid.scheduling._LEAST{where}_ROWS": rows for where in ("", "_CLUSTER")}
    for name, rows in (("rows", 1), ("lines", 12))
}
ROUTED = {"grid.scheduling._n_tensors": lambda *_: 0}
RANDOM = np.random.default_rng(0)
JOBS = {
    "wide": ((96, 260), {"bandwidth": 2.0}),
    "paper": ((40, 9, 30), {"neighbors": 0.15, "spacing": "quantile", "rotate": True}),
    "two-sided": ((40, 34, 3), {"bandwidth": 0.9, "kernel": "triangular"}),
    "cosine": ((40, 260), {"bandwidth": 1.1, "kernel": "cosine"}),
    "laplacian": ((40, 260), {"bandwidth": 0.3, "kernel": "laplacian"}),
    "erratic": ((64, 260), {"bandwidth": [RANDOM.uniform(0.05, 3, 64), 0.4]}),
}


def sample(n_axes, n_rows=2000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_rows, n_axes))
    return x, np.sin(x.sum(axis=1)) + rng.normal(size=n_rows)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("name", JOBS)
def test_each_split_meets_the_bounds(name, machine, split):
    shape, keywords = JOBS[name]
    (x, y), keywords = sample(len(shape)), {"grid": list(shape), **keywords}
    with planned_for(MACHINES[machine], NO_OVERHEADS | SPLITS[split]):
        shares = plan_job(x, y, keywords).schedule.shares
        ds = fsu.regress(x, y, **keywords)
    assert shares.by_lines == (split == "lines")
    assert np.prod([len(lengths) for lengths in shares.chunks]) >= 16
    assert_density(ds, x, at_most=30)
    assert_regression(ds, x, y, 1, at_most=30)


SHUFFLED = [RANDOM.permutation(np.linspace(-2, 2, size)) for size in (150, 260)]
OTHER_JOBS = {
    "gaussian": (2, {"grid": [40, 260], "bandwidth": 0.3, "kernel": "gaussian"}),
    "boundaries": (2, {"bandwidth": 1.5, "bounds": (-5, 5), "boundary": ["periodic", "reflect"]}),
    "unsorted": (2, {"grid": SHUFFLED, "bandwidth": 0.7, "standard_error": True}),
    "defaults": (2, {}),
    "one-axis": (1, {"grid": 2000, "spacing": "quantile", "neighbors": 0.3}),
    "one-axis-periodic": (1, {"neighbors": 0.3, "bounds": (-1, 1), "boundary": "periodic"}),
}


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("name", OTHER_JOBS)
def test_a_lazy_result_is_that_of_one_thread_and_repeats_its_bits(name, machine, split):
    n_axes, keywords = OTHER_JOBS[name]
    x, y = sample(n_axes)
    with planned_for(workstation(1)):
        expected = fsu.regress(x, y, degree=0, **keywords)
    with planned_for(MACHINES[machine], NO_OVERHEADS | SPLITS[split]):
        lazy = fsu.regress(in_chunks(x, 170), in_chunks(y, 170), degree=0, **keywords)
    found = lazy.compute()
    xr.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    xr.testing.assert_identical(lazy.compute(scheduler="synchronous"), found)


def test_blocks_of_lines_are_saved_and_interpolated(tmp_path):
    x, _ = sample(3)
    keywords = {"grid": [12, 5, 70], "bandwidth": 1.0}
    with planned_for(workstation(16), NO_OVERHEADS | FIRST_AXIS_OUTERMOST):
        lazy = fsu.density(in_chunks(x, 500), **keywords)
    assert [len(lengths) > 1 for lengths in lazy.density.chunks] == [False, True, True]
    fsu.save(lazy, tmp_path / "result.zarr")
    expected = fsu.density(x, **keywords)
    xr.testing.assert_allclose(load(tmp_path / "result.zarr"), expected, rtol=1e-9, atol=1e-12)
    xr.testing.assert_allclose(fsu.interpolate(lazy, x), fsu.interpolate(expected, x))


@st.composite
def tied_cases(draw):
    """Ties and points on edges, with windows that come in no order."""
    d, rows = draw(st.integers(1, 3)), draw(st.integers(2, 300))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    step, offset = draw(st.sampled_from([1.0, 0.1])), draw(st.sampled_from([0.0, -1e9]))
    x = offset + step * rng.integers(-40, 41, (rows, d))
    grid = [offset + step * rng.integers(-45, 46, size) for size in (60, 40, 3)[:d]]
    bandwidth = [step * rng.integers(draw(st.sampled_from([1, 30])), 32, len(z)) for z in grid]
    return hard_inputs.Case(x, grid, bandwidth)


@given(
    tied_cases(),
    st.sampled_from(["rectangular", "epanechnikov", "triangular"]),
    st.builds(workstation, st.integers(3, 40)) | st.builds(cluster, st.integers(3, 40)),
    st.sampled_from([own | way for own in SPLITS.values() for way in ({}, ROUTED)]),
    st.booleans(),
)
def test_any_machine_meets_the_bounds(case, kernel, machine, constants, lazy):
    with planned_for(machine, NO_OVERHEADS | constants):
        ds = fsu.density(in_chunks(case.x, 23) if lazy else case.x, kernel=kernel, **case.keywords)
    assert_density(ds, case.x, at_most=60)


@given(st.integers(0, 2**16), st.integers(1, 300), st.sampled_from([2, 1000]), st.booleans())
def test_a_column_sorted_in_shares_keeps_each_value_with_its_weight(seed, n, n_values, weighted):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(0, n_values, n).astype(float), rng.random(n)
    cuts = np.sort(rng.integers(0, n + 1, 6))
    pieces = zip(np.split(values, cuts), np.split(weights, cuts), strict=True)
    with planned_for(None, NO_OVERHEADS):
        ((found, masses),) = sort_columns(
            workstation(5), [[(own, mass if weighted else None) for own, mass in pieces]]
        )
    np.testing.assert_array_equal(found, np.sort(values))
    if weighted:
        assert sorted(zip(found, masses, strict=True)) == sorted(zip(values, weights, strict=True))


def test_threads_take_turns_where_memory_is_short(monkeypatch):
    x, _ = sample(3, 20_000)
    keywords = {"grid": 48, "bandwidth": 1.0}
    running, most, sum_and_sweep = set(), [0], Sweeper.sum_and_sweep

    def watched(*arguments):
        running.add(threading.get_ident())
        most.append(len(running))
        time.sleep(0.002)  # long enough for any other thread that may come in to do so
        sum_and_sweep(*arguments)
        running.remove(threading.get_ident())

    monkeypatch.setattr(Sweeper, "sum_and_sweep", watched)
    with dask.config.set({"fsu-dask.memory-limit": "24MiB", "num_workers": 32}):
        at_once = plan_job(x, None, keywords).schedule.tasks_at_once
        assert f"runs {at_once} sweep task" in fsu.explain(x, **keywords)
        ds = fsu.density(x, **keywords)
    assert max(most) <= at_once < 16
    assert_density(ds, x, at_most=30)
