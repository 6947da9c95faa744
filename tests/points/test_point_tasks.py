"""Jobs at points give the same values however they are cut up, and wherever they run."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import in_chunks
from clusters import loopback_cluster
from distributed import Client
from machines import SMALL_TILES, cluster, planned_for, workstation
from numpy.testing import assert_array_equal

import fsu_dask as fsu
from fsu_dask.jobs.running import plan_job
from fsu_dask.runtime.resources import MIB

RANDOM = np.random.default_rng(0)
X = np.column_stack([RANDOM.lognormal(size=3000), RANDOM.integers(0, 6, 3000)])
Y = np.log(X[:, 0]) + X[:, 1] + RANDOM.standard_t(2, 3000) / 5
X[5, 0], Y[7] = np.nan, np.inf
POINTS = np.vstack([RANDOM.uniform(-1, 8, (700, 2)), [[np.nan, 1], [np.inf, 1], [1e12, 3]]])
MACHINES = {
    "threads": workstation(3),
    "little memory": workstation(2, 2 * MIB),
    "cluster": cluster(3),
}
JOBS = {
    "fixed": {"bandwidth": [0.5, 1.5], "standard_error": True},
    "default": {},
    "neighbors": {"neighbors": 0.05},
    "periodic neighbors": {
        "neighbors": 0.3,
        "boundary": ["open", "periodic"],
        "bounds": [None, (0, 6)],
    },
    "endless": {"bandwidth": 0.3, "kernel": "laplacian", "degree": 0},
    "rotated": {"bandwidth": 0.6, "rotate": True, "extrapolate": False},
}


def assert_same(found, expected):
    xr.testing.assert_allclose(found.compute(), expected, rtol=1e-7, atol=1e-9)
    assert found.attrs == expected.attrs


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("job", JOBS)
def test_tiles_and_chunks_change_nothing(machine, job):
    for at in ({"at": "sample", "leave_one_out": True}, {"at": POINTS}):
        expected = fsu.regress(X, Y, **at, **JOBS[job])
        at["at"] = at["at"] if isinstance(at["at"], str) else in_chunks(POINTS, (300, 0, 403))
        with planned_for(MACHINES[machine], SMALL_TILES):
            found = fsu.regress(in_chunks(X, 800), in_chunks(Y, 800), **at, **JOBS[job])
            assert found.estimate.chunks
            assert_same(found, expected)


def test_either_input_may_be_lazy_and_few_points_stay_in_one_place():
    expected = fsu.density(X, at=POINTS[:20], bandwidth=1)
    assert not expected.density.chunks
    for x, at in ((in_chunks(X, 700), POINTS[:20]), (X, in_chunks(POINTS[:20], 7))):
        found = fsu.density(x, at=at, bandwidth=1)
        assert found.density.chunks
        assert_same(found, expected)
    assert "each chunk of the sample" in fsu.explain(in_chunks(X, 700), at=POINTS[:20])


def test_ties_are_shared_out_and_a_tile_meets_only_the_rows_near_it():
    x = da.random.default_rng(0).integers(0, 2, (40_000, 1), chunks=(10_000, 1))
    with planned_for(workstation(8), SMALL_TILES):
        plan = plan_job(x, None, {"at": "sample", "bandwidth": 0.1})
    sizes = np.diff(plan.layout.points.deal(x.compute().astype(float)).starts)
    assert len(sizes) == 16
    assert sizes.max() < 1.3 * sizes.mean()
    assert np.median([sum(map(len, steps)) for steps in plan.layout.steps]) <= 9


def test_a_filtered_frame_keeps_its_rows_in_order():
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1]})
    lazy = dd.from_pandas(table, npartitions=4).query("b > 1")
    found = fsu.density(lazy, at="sample", bandwidth=1)
    assert_same(found, fsu.density(table.query("b > 1"), at="sample", bandwidth=1))
    assert_array_equal(found["a"], table.query("b > 1").a)


def test_on_workers():
    calls = [
        lambda x, y: fsu.regress(x, y, at="sample", neighbors=0.2, leave_one_out=True, robust=1),
        lambda x, y: fsu.density(x[:, 0], point_bandwidth="abramson", grid=50),
    ]
    expected = [call(X, Y) for call in calls]
    with loopback_cluster(1) as workers, Client(workers):
        assert_same(calls[0](in_chunks(X, 1500), in_chunks(Y, 1500)), expected[0])
        assert_same(calls[1](X, Y), expected[1])
