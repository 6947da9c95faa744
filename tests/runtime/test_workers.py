"""Lazy results stream to Zarr on threads and on workers, and a worker may die on the way."""

import os
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from clusters import DieOnce, loopback_cluster
from dask.callbacks import Callback
from dask.utils import key_split
from distributed import Client, WorkerPlugin, get_worker
from stored import load

import fsu_dask as fsu
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.resources import Resources

POINTS = np.random.default_rng(0).normal(size=(4000, 2))
LONG, SHORT = np.linspace(-2, 2, 1500), np.linspace(-2, 2, 100)

GRIDS = {
    "sorted": [LONG, SHORT],
    "transposed": [np.random.default_rng(1).permutation(SHORT), LONG],
    "descending": [LONG[::-1], SHORT],
    "unsorted": [np.random.default_rng(2).permutation(LONG), SHORT],
}


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    """Cuts a small job into many slabs, like a large one."""
    monkeypatch.setattr(Resources, "task_memory", 2**20)


@pytest.fixture(scope="module")
def two_workers():
    with loopback_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def client(two_workers):
    with Client(two_workers) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


def logged(log, function, sweep, number, *inputs):
    with open(log, "a") as file:
        file.write(f"{number}\n")
    return function(sweep, number, *inputs)


@pytest.fixture
def sweeps(monkeypatch, tmp_path):
    """Gives the numbers of the sweep tasks that have run, in whichever process."""
    log, add = tmp_path / "sweeps", Graph.add

    def add_logged(graph, kind, *call):
        return add(graph, kind, logged, log, *call) if kind == "sweep" else add(graph, kind, *call)

    monkeypatch.setattr(Graph, "add", add_logged)
    return lambda: sorted(map(int, log.read_text().split()))


def lazy_points(rows=1000):
    return da.from_array(POINTS, chunks=(rows, 2))


def assert_swept_once_and_stored(sweeps, ds, store, grid):
    assert sweeps() == list(range(ds.density.data.npartitions))
    assert ds.density.data.npartitions >= 24
    in_memory = fsu.density(POINTS, bandwidth=0.01, grid=grid)
    xr.testing.assert_allclose(load(store), in_memory, rtol=1e-12, atol=1e-12)


def of_the_result(key):
    """Whether a task's value is rows of the result, and not points or their sums."""
    return not key_split(key).startswith(("array", "fsu-plan", "fsu-reduce", "fsu-sweep-total"))


def array_bytes(value):
    """Exact, whereas Dask's sizeof samples a list at random."""
    if isinstance(value, dict | list | tuple):
        return sum(map(array_bytes, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


@pytest.mark.parametrize("name", GRIDS)
def test_threads_hold_only_a_few_blocks(sweeps, tmp_path, name):
    held = []

    def note(_key, _result, _graph, state, _thread):
        held.append(array_bytes([v for key, v in state["cache"].items() if of_the_result(key)]))

    with dask.config.set(num_workers=2):
        ds = fsu.density(lazy_points(), bandwidth=0.01, grid=GRIDS[name])
        with Callback(posttask=note):
            fsu.save(ds, tmp_path / "result.zarr")
    assert_swept_once_and_stored(sweeps, ds, tmp_path / "result.zarr", GRIDS[name])
    # Unsorted rows wait for each other, in memory up to a task's allowance and then on disk.
    assert max(held) < ds.nbytes / 4 + (name == "unsorted") * Resources.task_memory


class Watch(WorkerPlugin):
    """Adds up the bytes of the result that the worker's tasks hand on to others."""

    name = "watch"

    def setup(self, worker):
        self.tasks, self.handed_on = worker.state.tasks, 0

    def transition(self, key, start, finish, **_):
        if (start, finish) == ("executing", "memory") and of_the_result(key):
            self.handed_on += self.tasks[key].nbytes


@pytest.mark.parametrize("name", ["sorted", "transposed", "unsorted"])
def test_workers_write_a_block_in_the_task_that_sweeps_it(client, sweeps, tmp_path, name):
    ds = fsu.density(lazy_points(), bandwidth=0.01, grid=GRIDS[name])
    client.register_plugin(Watch())
    fsu.save(ds, tmp_path / "result.zarr")
    handed_on = client.run(lambda dask_worker: dask_worker.plugins["watch"].handed_on)
    client.unregister_worker_plugin(Watch.name)
    assert_swept_once_and_stored(sweeps, ds, tmp_path / "result.zarr", GRIDS[name])
    if name != "unsorted":  # those rows have to wait for each other, and workers spill them
        assert 0 < sum(handed_on.values()) < ds.nbytes / ds.density.data.npartitions


def read_and_note(log, block_id=None):
    with open(log, "a") as file:
        file.write(f"{block_id[0]} {get_worker().get_current_task()[0]}\n")
    return POINTS[1000 * block_id[0] :][:1000]


@pytest.mark.parametrize(
    ("keywords", "n_passes"),
    [({"neighbors": 0.1, "grid": 20}, 3), ({"bandwidth": 0.5, "grid": [SHORT, SHORT]}, 1)],
)
def test_workers_read_a_chunk_once_per_pass(client, tmp_path, keywords, n_passes):
    log = tmp_path / "reads"
    x = da.map_blocks(read_and_note, str(log), chunks=((1000,) * 4, (2,)), meta=POINTS[:0])
    fsu.save(fsu.density(x, **keywords), tmp_path / "result.zarr")
    chunks, tasks = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    assert sorted(chunks) == sorted("0123" * n_passes)
    if n_passes > 1:  # a lone pass shares its read between the row count and the box sums
        assert all(task.startswith("fsu-") for task in tasks)
    expected = fsu.density(POINTS, **keywords)
    xr.testing.assert_allclose(load(tmp_path / "result.zarr"), expected, rtol=1e-12, atol=1e-12)


def test_a_result_planned_for_threads_is_saved_by_workers(two_workers, tmp_path):
    ds = fsu.density(lazy_points(), bandwidth=0.5, grid=[300, 100])
    expected = ds.compute()
    # A value that can't be sent from worker to worker would stall the cluster, not fail it.
    graph = dict(ds.density.data.dask)
    pickle.dumps(dask.get(graph, [key for key in graph if key_split(key) == "fsu-plan"]))
    with Client(two_workers):
        fsu.save(ds, tmp_path / "result.zarr")
    xr.testing.assert_identical(load(tmp_path / "result.zarr"), expected)


@pytest.mark.parametrize(
    "stage",
    ["fsu-sort-count", "fsu-reduce", "fsu-reduce-send", "fsu-write"],
    ids=["sort", "reduction", "exchange", "sweep"],
)
def test_a_killed_worker_leaves_the_result_unchanged(client, tmp_path, stage):
    def job():
        return fsu.density(lazy_points(100), neighbors=0.05, grid=[150, 150])

    expected = job().compute()
    assert expected.n_points.any()
    before = set(client.run(os.getpid).values())
    client.register_plugin(DieOnce(stage, tmp_path / "killed"))
    try:
        # Some time after a death, a cluster closes for good whichever worker is restarting then.
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
            fsu.save(job(), tmp_path / "result.zarr")
    finally:
        client.wait_for_workers(2, timeout=120)
        client.unregister_worker_plugin(DieOnce.name)
    (killed,) = (tmp_path / "killed").iterdir()
    assert before - set(client.run(os.getpid).values()) == {int(killed.name)}
    xr.testing.assert_identical(load(tmp_path / "result.zarr"), expected)


def test_pairs_and_their_cdf_are_the_same_on_workers(client):
    keywords = {"grid": 12, "bandwidth": 2.0, "cumulative": True, "scale": "log"}
    x, by = np.exp(lazy_points()), np.arange(len(POINTS)) % 2
    tree, pair = fsu.pairs(x, by=by, **keywords), fsu.density(x, by=by, **keywords).compute()
    with dask.config.set(scheduler="threads"):
        expected = fsu.density(np.exp(POINTS), by=by, **keywords)
    xr.testing.assert_allclose(
        tree["x0/x1"].to_dataset().drop_vars("n_points"), expected.drop_vars("n_points")
    )
    xr.testing.assert_allclose(pair.cdf, expected.cdf)
