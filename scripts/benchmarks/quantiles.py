"""A growth chart's shares, and seasonal percentiles beside xclim and beyond memory."""

import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_of_three, timed
from benchmarks.pages import GIB, get

LEVELS, MOST_MISS, N_CHARTS = [0.03, 0.5, 0.97], 0.01, 5
TARGET, MEMORY, TURNS = 0.2, 2 * GIB, 2
SEASON = {"dim": "time", "quantile": 0.9, "bandwidth": 15.5, "boundary": "periodic"}
SEASON |= {"bounds": (0.5, 366.5)}
DAYS = {"grid": np.arange(1.0, 367)}
PLAIN = DAYS | {"kernel": "rectangular", "degree": 0}
FITS = {"rectangular, degree 0": PLAIN, "defaults": DAYS, "defaults, 1,024 points": {}}
CUBES = {
    "memory": ("in memory", None),
    "series": ("lazy, in chunks of whole series", {"lat": 10, "lon": 20}),
    "years": ("lazy, in years of whole maps", {"time": 365}),
}
STORE, RESULT = "large-daily.zarr", "large-percentiles.zarr"


def growth(rows: int) -> Figures:
    misses = []
    for seed in range(N_CHARTS):
        random = np.random.default_rng(seed)
        age = random.uniform(0, 18, rows)
        size = 60 * np.log1p(3 * age) + (0.3 + age) * random.lognormal(0, 0.6, rows)
        chart = fsu.interpolate(fsu.regress(age, size, quantile=LEVELS), age).estimate
        is_below = pd.DataFrame((size <= chart.transpose("quantile", ...).to_numpy()).T)
        misses.append(abs(is_below.groupby(age // 3.6).mean() - LEVELS).max())
    seconds = best_of_three(lambda: fsu.regress(age, size, quantile=LEVELS))
    return {"seconds": seconds, "misses": np.max(misses, axis=0).tolist(), "rows": rows}


def daily_cube(n_years: int, shape: tuple[int, int]) -> xr.DataArray:
    """It is lazy, in years of quarter maps."""
    days = pd.date_range("1991-01-01", f"{1990 + n_years}-12-31")
    chunks = 365, *(size // 2 for size in shape)
    noise = da.random.default_rng(0).standard_normal((len(days), *shape), dtype="f4", chunks=chunks)
    values = 3 * noise + (280 + 10 * np.sin(days.day_of_year.to_numpy("f4") / 58))[:, None, None]
    return xr.DataArray(values, {"time": days}, ("time", "lat", "lon"), "heat", {"units": "K"})


def percentiles(cube: xr.DataArray, keywords: dict[str, object]) -> xr.Dataset:
    return fsu.regress(cube.time.dt.dayofyear, cube, **SEASON, **keywords)


def beside_xclim(name: str, n_years: int) -> Figures:
    warnings.simplefilter("ignore")
    cube, chunks = daily_cube(n_years, (30, 40)).compute(), CUBES[name][1]
    cube = cube.chunk(chunks) if chunks else cube
    makers = {label: partial(percentiles, keywords=own) for label, own in FITS.items()}
    if find_spec("xclim"):
        from xclim.core.calendar import percentile_doy

        makers["xclim"] = partial(percentile_doy, window=31, per=90)
    turns = [
        [timed(lambda make=make: make(cube).compute())[0] for make in makers.values()]
        for _ in range(TURNS)
    ]
    return dict(zip(makers, np.min(turns, axis=0).tolist(), strict=True))


def write_cube(n_years: int, shape: tuple[int, int]) -> None:
    encoding = {"heat": {"compressors": None}}
    daily_cube(n_years, shape).to_zarr(STORE, mode="w", encoding=encoding, consolidated=False)


def beyond_memory(**_: object) -> Figures:
    cube = xr.open_zarr(STORE, consolidated=False).heat
    with dask.config.set({"fsu-dask.memory-limit": MEMORY}):
        seconds, _ = timed(lambda: fsu.save(percentiles(cube, DAYS), RESULT, overwrite=True))
    return {"seconds": seconds, "bytes": cube.nbytes}


def check_shares(**_: object) -> Figures:
    """The share of some pixels' days that lie below their stored percentiles."""
    corner = {"lat": slice(-4, None), "lon": slice(-4, None)}
    cube = xr.open_zarr(STORE, consolidated=False).heat.isel(corner).load()
    found = fsu.open_result(RESULT).estimate.isel(corner).load()
    return {"share": float((cube <= found.sel(dayofyear=cube.time.dt.dayofyear)).mean())}


def jobs(quick: bool) -> list[Job]:
    n_years, shape = (2, (20, 20)) if quick else (30, (360, 508))
    large = {"n_years": n_years, "shape": shape}
    return [
        Job("growth", growth, {"rows": 10**4 if quick else 10**5}),
        *(Job(name, beside_xclim, {"name": name, "n_years": n_years}) for name in CUBES),
        Job("large", beyond_memory, large, prepare=write_cube, check=check_shares),
    ]


def _growth_table(job: Figures) -> pages.Text:
    misses = job.get("misses", [np.nan] * len(LEVELS))
    verdict = pages.at_most(max(misses), MOST_MISS, "one point")
    row = [f"{job.get('rows', 0):,} rows", pages.duration(job), *(f"{100 * m:.2f}" for m in misses)]
    header = ["growth chart", "time", *(f"worst miss at {level}, in points" for level in LEVELS)]
    return pages.table([*header, pages.TARGET], [[*row, verdict]])


def _xclim_table(figures: dict[str, Figures]) -> pages.Text:
    rows = []
    for name, (cube, _) in CUBES.items():
        for fit in FITS:
            ours, its = get(figures[name], fit), get(figures[name], "xclim")
            times = pages.seconds(ours), pages.seconds(its), pages.times(ours / its)
            rows.append([cube, fit, *times, pages.at_most(ours / its, TARGET, f"{TARGET}×")])
    header = ["the cube", "the fit", "fsu-dask", "xclim", "our time / its time", pages.TARGET]
    return pages.table(header, rows)


def _large_table(job: Figures) -> pages.Text:
    peak = get(job, "peak_bytes")
    row = [f"{get(job, 'bytes') / 1e9:.1f} GB", pages.duration(job), pages.memory(peak)]
    row += [f"{get(job, 'share'):.4f}", pages.at_most(peak, MEMORY, "in 2 GiB")]
    return pages.table(["Zarr to Zarr", "time", "peak memory", "share below", pages.TARGET], [row])


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    return pages.paragraphs(
        _growth_table(figures["growth"]), _xclim_table(figures), _large_table(figures["large"])
    )


TOPIC = Topic("quantiles", "quantiles.md", jobs, report)
