"""Workers with their own temporary folders, and results that were planned before they came."""

import os
import tempfile
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from clusters import loopback_cluster
from distributed import Client, get_worker
from machines import SMALL_TILES, planned_for, workstation
from numpy.testing import assert_allclose
from separately import assert_same_values

import fsu_dask as fsu

RANDOM, N = np.random.default_rng(0), 600
TABLE = pd.DataFrame({"key": np.arange(N) % 40, "x": RANDOM.random(N), "z": RANDOM.random(N)})
TABLE = TABLE.assign(y=np.sin(5 * TABLE.x) + TABLE.z, g=TABLE.key % 2)
CUBE = xr.DataArray(RANDOM.random((60, 40)), {"t": np.arange(60.0)}, ("t", "k"))
FINE = {"bandwidth": 0.1, "grid": 70}
JOBS = {
    "default": lambda t: fsu.density(t.x),
    "routed": lambda t: fsu.regress(t[["x", "z"]], t.y, **FINE),
    "by lines": lambda t: fsu.density(t[["x", "z", "y"]], bandwidth=0.3, grid=[3, 30, 30]),
    "one pass": lambda t: fsu.density(t[["x", "z"]], bounds=(0, 1), cumulative=True, **FINE),
    "unsorted grid": lambda t: fsu.density(t.x, bandwidth=0.1, grid=TABLE.z.to_numpy()),
    "groups": lambda t: fsu.regress(t.x, t.y, by=t.g, bounds=(0, 1), **FINE),
    "neighbours": lambda t: fsu.regress(t.x, t.y, neighbors=0.2, grid=20),
    "robust": lambda t: fsu.regress(t.x, t.y, robust=1, **FINE),
    "points": lambda t: fsu.regress(t.x, t.y, at="sample", bandwidth=0.1),
    "groups at points": lambda t: fsu.density(t.x, by=t.g, at=[0.2, 0.7], bandwidth=0.1),
    "row widths": lambda t: fsu.density(t.x, point_bandwidth=0.1 + t.z, grid=20),
    "interpolation": lambda t: fsu.interpolate(fsu.density(TABLE.x, **FINE), t.x),
    "series": lambda t: fsu.regress(CUBE.t, CUBE.chunk(t=10), dim="t", bandwidth=9),
    "pairs": lambda t: fsu.pairs(t[["x", "z"]], grid=8)["x/z"].to_dataset(),
}


def move_to_own_folder(root):
    """The same name leads each worker to another folder, as /tmp does on separate machines."""
    os.chdir(tempfile.mkdtemp(dir=root))
    os.mkdir("private")
    tempfile.tempdir = "/proc/self/cwd/private"
    dask.config.set({"temporary-directory": tempfile.tempdir})


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if not Path("/proc/self/cwd").exists():
        pytest.skip("needs Linux")
    with loopback_cluster(2) as cluster:
        with Client(cluster) as client:
            client.run(move_to_own_folder, str(tmp_path_factory.mktemp("disks")))
        yield cluster


def frame(is_shuffled):
    rows = dd.from_pandas(TABLE, npartitions=6)
    return (
        rows.merge(dd.from_pandas(TABLE[["key"]][:40], 3), broadcast=False) if is_shuffled else rows
    )


def in_order(ds):
    return ds.compute().sortby("x") if "point" in ds.dims else ds.compute()


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("job", JOBS)
def test_a_result_planned_for_threads_is_computed_with_exchanges(job, cluster):
    with planned_for(workstation(4), SMALL_TILES):
        ds = JOBS[job](frame(False))
    expected = ds.compute()
    with Client(cluster):
        assert_same_values(ds.compute(), expected)
        tasks = dict(ds.__dask_graph__() or {})
    joins = [
        task for key, task in tasks.items() if "-join-" in str(key) and "total" not in str(key)
    ]
    gathers = [task for task in joins if getattr(task.func, "__name__", "") != "joined"]
    assert job == "groups at points" or not gathers  # its rows have been read, and lie here
    assert_same_values(ds.compute(), expected)


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("job", JOBS)
def test_no_row_is_lost_in_a_shuffle(job, cluster):
    expected, early = in_order(JOBS[job](frame(False))), JOBS[job](frame(True))
    with Client(cluster):
        assert_same_values(in_order(JOBS[job](frame(True))), expected, 1e-7)
        try:
            assert_same_values(in_order(early), expected, 1e-7)
        except fsu.InputError as error:
            assert "workers don't share" in str(error)


def test_an_array_whose_shuffle_was_planned_for_one_disk_is_refused(cluster):
    values = frame(True).x.values
    with Client(cluster), pytest.raises(fsu.InputError, match="workers don't share"):
        fsu.density(values)


def fails_once(block, folder, block_id=None):
    if not (mark := Path(folder, str(block_id))).exists():
        mark.touch()
        raise OSError("The disk is busy.")
    mark.unlink()
    return block


def noting_the_worker(block, folder):
    Path(folder, str(get_worker().name)).touch()
    return block


def test_the_annotations_of_the_input_hold_in_every_pass(cluster, tmp_path):
    x, (marks, names) = da.from_array(TABLE.x.to_numpy(), 200), map(tmp_path.joinpath, "ab")
    marks.mkdir(), names.mkdir()
    with Client(cluster):
        with dask.annotate(retries=9):
            x = x.map_blocks(fails_once, marks, meta=x._meta)
        with dask.annotate(workers=[1]):
            x = x.map_blocks(noting_the_worker, names, meta=x._meta)
        fsu.save(fsu.density(x), tmp_path / "a.zarr")
    assert_allclose(
        fsu.open_result(tmp_path / "a.zarr").density, fsu.density(TABLE.x).density, atol=1e-12
    )
    assert [file.name for file in names.iterdir()] == ["1"]
