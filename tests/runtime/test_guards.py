"""What keeps a job right when its input changes, Dask caches it, or the system cuts it short."""

import resource
import subprocess
import sys

import dask.array as da
import distributed.system
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.task_spec import DataNode
from machines import NO_OVERHEADS, cluster, planned_for, workstation
from numpy.testing import assert_array_equal

import fsu_dask as fsu
from fsu_dask.runtime.resources import own_memory
from fsu_dask.runtime.scratch import ScratchFile

X = np.random.default_rng(0).random(400)


@pytest.mark.parametrize("fault", [lambda rows: rows[1:], lambda rows: rows * np.nan])
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    "job",
    [
        lambda x: fsu.density(x, bandwidth=0.1),
        lambda x: fsu.density(x, bandwidth=0.1, at=[0.5]),
        lambda x: fsu.density(x, bandwidth=0.1, grid=5000),
        lambda x: fsu.regress(x, x, bandwidth=0.1, robust=1),
        lambda x: fsu.density(x, by=x > 0.5, bandwidth=0.1, at=[[0.5], [np.nan]]),
    ],
)
@pytest.mark.parametrize("machine", [workstation(4), cluster(8)])
def test_the_rows_that_are_summed_are_those_that_were_surveyed(machine, job, has_gaps, fault):
    seen = set()

    def read(rows, block_id=None):
        is_again = block_id in seen
        seen.add(block_id)
        return fault(rows) if is_again and block_id == (2,) else rows

    x = da.from_array(np.where(has_gaps & (X < 0.1), np.nan, X), 100)
    with (
        planned_for(machine, NO_OVERHEADS),
        pytest.raises(fsu.InputError, match="fewer than in the first pass"),
    ):
        job(x.map_blocks(read, meta=x._meta, chunks=((np.nan,) * 4,))).compute()


class Remembering(Callback):
    """As Dask's own cache does, it runs no task again whose key it has seen."""

    def __init__(self):
        super().__init__()
        self.values = {}

    def _start(self, graph):
        graph.update({key: DataNode(key, self.values[key]) for key in graph.keys() & self.values})

    def _posttask(self, key, value, *_):
        self.values[key] = value


def test_a_cache_changes_no_result(tmp_path):
    def results(x, name):
        ds = fsu.regress(x, np.sin(5 * x), bandwidth=0.1, grid=50)
        fsu.save(ds, tmp_path / name)
        lazy = fsu.regress(da.from_array(x, 30_000), x**2, bandwidth=0.1, grid=50)
        found = [fsu.open_result(tmp_path / name), lazy, lazy, fsu.interpolate(ds, x)]
        return [own.estimate.values for own in found]

    first, second = np.random.default_rng(1).random((2, 100_000))
    expected = results(second, "a.zarr")
    with Remembering():
        results(first, "b.zarr")
        for found, wanted in zip(results(second, "c.zarr"), expected, strict=True):
            assert_array_equal(found, wanted)


def in_a_process(code, limit, size):
    def restrict():
        resource.setrlimit(limit, (size, size))

    command = [sys.executable, "-c", code]
    return subprocess.run(command, preexec_fn=restrict, capture_output=True, text=True)


def test_a_short_write_to_a_scratch_file_is_an_error():
    code = "from fsu_dask.runtime.scratch import ScratchFile; ScratchFile().append(bytes(2**23))"
    assert "File too large" in in_a_process(code, resource.RLIMIT_FSIZE, 2**20).stderr


@pytest.mark.parametrize("sizes", [[2**20, 5], [5, 2**20, 7], [3, 4]])
def test_a_scratch_file_gives_back_what_it_got(sizes):
    file, arrays = ScratchFile(), [np.arange(size) + 1.0 for size in sizes]
    for start, array in zip([file.append(own, 8) for own in arrays], arrays, strict=True):
        assert_array_equal(file.read_into(start, np.empty_like(array)), array)
        assert_array_equal(file.array(start, len(array), array.dtype), array)


def test_the_memory_limit_is_the_one_that_workers_would_have():
    assert own_memory() == distributed.system.memory_limit()


@pytest.mark.skipif(sys.platform != "linux", reason="as a batch system sets it")
def test_the_memory_limit_of_a_batch_system_counts():
    code = "from fsu_dask.runtime.resources import own_memory; print(own_memory())"
    assert int(in_a_process(code, resource.RLIMIT_RSS, 2**29).stdout) == 2**29
