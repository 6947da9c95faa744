"""What we rely on in Dask, Numba and others without their promise. Each fails when it goes.

Numba's cache is tried in test_compile_cache.py, and Dask's thread pools in test_schedulers.py.
"""

import datetime
import inspect
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import dask
import dask.dataframe as dd
import dask.threaded
import distributed.client
import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from fsu_dask.inputs import shuffles
from fsu_dask.inputs.frames import _partitioned_alike
from fsu_dask.runtime.schedulers import _occupies_the_pool
from fsu_dask.simd import compilers
from fsu_dask.simd.compile import inlined

TABLE = pd.DataFrame({"key": np.arange(60) % 7, "row": np.arange(60)})
FRAME = dd.from_pandas(TABLE, npartitions=5)
KEYS = dd.from_pandas(pd.DataFrame({"key": range(7)}), npartitions=2)


def graph_of(frame):
    lowered = frame.optimize()
    return dict(lowered.__dask_graph__()), lowered.__dask_keys__()


@pytest.mark.parametrize("method", ["disk", "tasks", "p2p"])
@pytest.mark.parametrize(
    "step",
    [
        lambda: FRAME.shuffle("key"),
        lambda: FRAME.set_index("key", divisions=[0, 3, 6]),
        lambda: FRAME.merge(KEYS, on="key", broadcast=False),
        lambda: FRAME.merge(KEYS, on="key", broadcast=True),
        lambda: FRAME.groupby("key").row.transform(lambda v: v, meta=("row", "i8")),
    ],
)
def test_every_shuffle_is_known_by_its_keys(step, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        shuffled = step()
        tasks, _ = graph_of(shuffled)
        assert shuffles.has_shuffles(HighLevelGraph.from_collections("frame", tasks))
        assert shuffles.has_shuffles(shuffled.values.dask)
        assert any(shuffles.is_shuffle(one._name) for one in shuffled.optimize().expr.walk())
    is_on_disk = any("partd" in str(key) for key in tasks)
    assert method == "disk" or not is_on_disk
    assert not any(map(shuffles.is_shuffle, graph_of(FRAME[FRAME.key > 1])[0]))


def test_a_shuffle_on_disk_is_put_in_order():
    tasks, keys = graph_of(FRAME.shuffle("key", shuffle_method="disk"))
    tasks = shuffles.steadied(tasks)
    writes = sorted(key for key in tasks if key[0].startswith("shuffle-partition-"))
    assert len(writes) == FRAME.npartitions
    # The worst that threads can do is to write the last partition first.
    for earlier, later in zip(writes, writes[1:], strict=False):  # noqa: RUF007
        write = tasks[earlier]
        needs = [*write.dependencies, later]
        tasks[earlier] = (
            lambda values, write=write, needs=needs: write(dict(zip(needs, values, strict=True))),
            needs,
        )
    parts = dask.get(tasks, keys)
    assert all(part.row.is_monotonic_increasing for part in parts)
    pd.testing.assert_frame_equal(pd.concat(parts).sort_index(), TABLE)


def test_dask_tells_columns_of_one_frame_from_others():
    assert _partitioned_alike(FRAME.key, FRAME.row + 1)
    assert not _partitioned_alike(FRAME.key, FRAME.shuffle("key").row)


def test_xarrays_fast_path_leaves_objects_as_they_are():
    dates = np.array([datetime.datetime(2024, 3, 1), None], object)
    variable = xr.Variable("row", dates, fastpath=True)
    assert variable.dtype == xr.DataArray(variable).dtype == object


def test_the_threads_of_a_configured_pool_are_recognised():
    with ThreadPoolExecutor(1) as executor, dask.config.set(pool=executor):
        assert executor.submit(_occupies_the_pool).result() and not _occupies_the_pool()
    with ThreadPool(1) as pool, dask.config.set(pool=pool):
        assert pool.apply(_occupies_the_pool) and not _occupies_the_pool()


def test_the_error_that_a_wait_for_results_leaves_behind():
    assert "class AllExit(" in inspect.getsource(distributed.client)


def test_the_pools_that_a_fork_must_forget():
    assert {"default_pool", "pools", "pools_lock"} <= vars(dask.threaded).keys()


def test_an_inlined_piece_counts_no_references():
    allocate = inlined(lambda n: np.zeros(n).sum())
    with pytest.raises(numba.core.errors.NumbaError, match="NRT"):
        numba.njit(lambda n: allocate(n))(3)


def test_the_compilers_steps_that_we_skip_or_replace():
    passes = numba.core.compiler_machinery._pass_registry._registry
    assert {step.name() for step in passes} >= compilers._FOR_ALLOCATING
    for name in ("_optimize_functions", "_optimize_final_module"):
        assert hasattr(numba.core.codegen.JITCodeLibrary, name)
    assert hasattr(numba.core.dispatcher.Dispatcher, "get_call_template")
