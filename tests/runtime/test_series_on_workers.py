"""A climatology on workers: its chunks travel at most once, and a cube in memory not at all."""

import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_regression
from clusters import DieOnce, loopback_cluster
from distributed import Client, get_task_stream
from machines import SERIES_TOGETHER, cluster, planned_for
from separately import assert_same_values

import fsu_dask as fsu

DAYS = pd.date_range("2001-01-01", "2006-12-31")
VALUES = np.random.default_rng(0).normal(280, 1, (len(DAYS), 8, 6)).astype("f4")
VALUES[:, 1, 2], VALUES[::5, 3, 3] = np.nan, np.nan
CUBE = xr.DataArray(VALUES, {"time": DAYS}, ("time", "lat", "lon"), name="heat")
FIT = {"bandwidth": 15, "boundary": "periodic", "bounds": (0.5, 366.5), "grid": range(1, 367)}
SMALL_BLOCKS = SERIES_TOGETHER | {"grid.series.layout._LEAST_BLOCK": 1}
SMALL_TASKS = SMALL_BLOCKS | {"runtime.resources.Resources.task_memory": 200_000}


def climatology(cube, call=fsu.regress):
    return call(cube.time.dt.dayofyear, cube, dim="time", **FIT)


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="threads"):
        return climatology(CUBE)


@pytest.fixture(scope="module")
def client():
    with loopback_cluster(2) as workers, Client(workers) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


def test_against_the_direct_sum():
    day = DAYS.day_of_year.to_numpy(float)
    with planned_for(cluster(2, 1), SMALL_BLOCKS), dask.config.set(scheduler="threads"):
        ds = climatology(CUBE.chunk(time=365)).isel(lat=0, lon=0)
    images = np.concatenate([day - 366, day, day + 366])
    assert_regression(ds, images[:, None], np.tile(VALUES[:, 0, 0], 3), 1)


def test_a_cube_in_memory_never_reaches_the_workers(client, expected):
    with get_task_stream(client) as stream, planned_for(cluster(2, 1), SMALL_BLOCKS):
        found = climatology(CUBE)
    assert sum(task["nbytes"] for task in stream.data) < CUBE.nbytes / 4  # they look only at x
    assert_same_values(found, expected)


@pytest.mark.parametrize(("n_cells", "way"), [(60, "with all its rows"), (600, "sent its pieces")])
def test_years_of_maps_are_not_summed_one_by_one(n_cells, way):
    days = pd.date_range("1991-01-01", "2020-12-31")
    values = da.zeros((len(days), n_cells, 90), chunks=(365, -1, -1), dtype="f4")
    with planned_for(cluster(2, 1, 2**31)):
        assert way in climatology(xr.DataArray(values, {"time": days}, CUBE.dims), fsu.explain)


@pytest.mark.parametrize("stage", ["fsu-route-send", "fsu-sweep"])
def test_a_killed_worker_leaves_the_result_unchanged(client, expected, tmp_path, stage):
    with planned_for(cluster(2, 1), SMALL_TASKS):
        assert "sent its pieces" in climatology(CUBE.chunk(time=365), fsu.explain)
        lazy, again = (climatology(CUBE.chunk(time=365)) for _ in range(2))
    undisturbed, before = lazy.compute(), set(client.run(os.getpid).values())
    assert_same_values(undisturbed, expected)
    client.register_plugin(DieOnce(stage, tmp_path / "killed"))
    try:
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
            found = again.compute()
    finally:
        client.wait_for_workers(2, timeout=120)
        client.unregister_worker_plugin(DieOnce.name)
    assert len(before - set(client.run(os.getpid).values())) == 1
    xr.testing.assert_identical(found, undisturbed)
