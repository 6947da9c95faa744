"""A seasonal climatology of a daily cube on two workers, beside flox's grouped mean."""

import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn
from benchmarks.pages import get

TARGET, WORKER_MEMORY = 1.5, "2GiB"
FIT = {"bandwidth": 15, "boundary": "periodic", "bounds": (0.5, 366.5), "grid": np.arange(1.0, 367)}
WHOLE_SERIES, YEARS = {"time": -1, "lat": 20, "lon": 30}, {"time": 365, "lat": -1, "lon": -1}
# What the table calls each cube, its chunks, whether it is stored, and the scale of its maps.
CUBES = {
    "zarr-series": ("Zarr, in chunks of whole series", WHOLE_SERIES, True, 1),
    "zarr-years": ("Zarr, in years of whole maps", YEARS, True, 1),
    "zarr-large": ("the same, with maps of 120 × 180", YEARS, True, 2),
    "chunked-series": ("in memory, with `.chunk()` into whole series", WHOLE_SERIES, False, 1),
    "chunked-years": ("in memory, with `.chunk()` into years", YEARS, False, 1),
    "memory": ("in memory, which neither sends to the workers", None, False, 1),
}


def daily_cube(n_years: int, scale: int) -> xr.DataArray:
    days = pd.date_range("1991-01-01", f"{1990 + n_years}-12-31")
    values = np.random.default_rng(0).standard_normal((len(days), 60 * scale, 90 * scale), "f4")
    values += 280 + 10 * np.sin(days.day_of_year.to_numpy("f4") / 58)[:, None, None]
    return xr.DataArray(values, {"time": days}, ("time", "lat", "lon"), name="heat")


def smooth_seasons(cube: xr.DataArray) -> xr.Dataset:
    return fsu.regress(cube.time.dt.dayofyear, cube, dim="time", **FIT).compute()


def daily_means(cube: xr.DataArray) -> xr.DataArray:
    from flox.xarray import xarray_reduce

    return xarray_reduce(cube, cube.time.dt.dayofyear, func="nanmean").compute()


def on_two_workers(name: str, n_years: int) -> Figures:
    from distributed import Client, LocalCluster

    warnings.simplefilter("ignore")  # Dask warns of a chunked cube in the graph, for both alike
    _, chunks, is_stored, scale = CUBES[name]
    cube = daily_cube(n_years, scale)
    cube = cube.chunk(chunks) if chunks else cube
    if is_stored:
        cube.to_zarr(path := Path("daily.zarr").resolve(), mode="w")
        cube = xr.open_zarr(path).heat
    calls = {"seconds": smooth_seasons} | ({"flox": daily_means} if find_spec("flox") else {})
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=WORKER_MEMORY, host="127.0.0.1",
        dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
    )  # fmt: skip
    with cluster, Client(cluster):
        seconds = best_in_turn(*(partial(call, cube) for call in calls.values()))
    return dict(zip(calls, seconds, strict=True))


def jobs(quick: bool) -> list[Job]:
    return [
        Job(name, on_two_workers, {"name": name, "n_years": 2 if quick else 30}) for name in CUBES
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    rows = []
    for name, job in figures.items():
        ratio = get(job) / get(job, "flox")
        times = pages.duration(job), pages.seconds(get(job, "flox")), pages.times(ratio)
        rows.append([CUBES[name][0], *times, pages.at_most(ratio, TARGET, f"{TARGET}×")])
    return pages.table(["the cube", "fsu-dask", "flox", "our time / its time", pages.TARGET], rows)


TOPIC = Topic("climatology", "cluster.md", jobs, report)
