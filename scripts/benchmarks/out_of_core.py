"""A sample on disk, the nearest-neighbour job on it, and a count of its windows."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import fsu_dask as fsu
from benchmarks.harness import Figures
from benchmarks.workloads import PAPER_SHARE

if TYPE_CHECKING:
    from dask.array import Array
    from distributed import Client

MOST_CHUNK_ROWS = 2_000_000
WORKER_MEMORY = "1GiB"
RESULT = "result.zarr"


def lazy_normal(rows: int, axes: int) -> "Array":
    import dask.array as da

    chunks = (min(MOST_CHUNK_ROWS, rows // 5), axes)
    return da.random.default_rng(0).standard_normal((rows, axes), chunks=chunks)


def _sample_path(rows: int) -> Path:
    return Path(f"sample-{rows}.zarr").resolve()


def write_sample(rows: int, **_: object) -> None:
    import dask.array as da
    import zarr

    if not _sample_path(rows).exists():
        x = lazy_normal(rows, 2)
        layout = {"shape": x.shape, "chunks": x.chunksize, "dtype": x.dtype, "compressors": None}
        da.store(x, zarr.create_array(_sample_path(rows), **layout), lock=False)


def open_sample(rows: int) -> "Array":
    import dask.array as da

    return da.from_zarr(str(_sample_path(rows)))


def neighbour_density(x: "Array") -> None:
    fsu.save(fsu.density(x, neighbors=PAPER_SHARE), Path(RESULT).resolve(), overwrite=True)


def count_windows(rows: int, **_: object) -> Figures:
    """How far the count of any one-axis window is from K, by sorting each chunk with NumPy."""
    import dask
    import xarray as xr

    ds = xr.open_zarr(RESULT).load()
    windows = [(ds[dim].values, ds[f"bandwidth_{dim}"].values) for dim in ds.density.dims]

    def count(chunk: np.ndarray) -> np.ndarray:
        ordered = (np.sort(column) for column in chunk.T)
        return np.concatenate(
            [
                np.searchsorted(values, z + h, "right") - np.searchsorted(values, z - h, "left")
                for values, (z, h) in zip(ordered, windows, strict=True)
            ]
        )

    chunks = open_sample(rows).to_delayed().ravel()
    counts = np.sum(dask.compute(*map(dask.delayed(count), chunks)), axis=0)
    wanted = round(PAPER_SHARE**0.5 * rows)
    return {"windows": len(counts), "k": wanted, "miscount": int(np.abs(counts - wanted).max())}


def small_workers(count: int) -> AbstractContextManager["Client"]:
    return workers(count, threads_per_worker=1, memory_limit=WORKER_MEMORY)


@contextmanager
def workers(count: int, **options: object) -> Iterator["Client"]:
    """Worker processes on loopback."""
    from distributed import Client, LocalCluster

    dashboards = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        LocalCluster(n_workers=count, host="127.0.0.1", **options, **dashboards) as cluster,
        Client(cluster) as client,
    ):
        yield client
