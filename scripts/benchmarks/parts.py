"""Many groups beside one, many series beside a filter, a cube beyond memory, and merging."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsu_dask as fsu
from benchmarks import out_of_core, pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn, timed
from benchmarks.pages import GIB, get
from benchmarks.workloads import EVERYDAY_BANDWIDTH, EVERYDAY_ROWS, normal_sample

N_GROUPS, GROUP_TARGET, SERIES_TARGET, MEMORY_LIMIT = 100, 3, 3, 2 * GIB
LABELS = ("whole numbers", "categories", "text")
GROUP_JOBS = {
    "density": (False, {"bandwidth": EVERYDAY_BANDWIDTH}),
    "default density": (False, {}),
    "fit": (True, {"bandwidth": EVERYDAY_BANDWIDTH}),
    "default fit": (True, {}),
}
N_STEPS, SIGMA, SERIES_FIT = 1000, 10, {"dim": "time", "bandwidth": 22, "grid": 200}
SET_ROWS, SET_FIT = 200, {"bandwidth": 20}
SET_JOBS = {  # each with what it is compared to, and its target
    "robust": ("series with `robust=3`", "seconds", "a plain fit of them", 15),
    "points": ("series at points", "seconds", "the same places as a grid", 5),
    "groups": ("groups at their own rows", "one", "those rows without groups", 2),
}
CUBE = "cube.zarr"
CUBE_CHUNKS = {"whole series": (N_STEPS, 50, 100), "whole maps": (4, -1, -1)}


def groups(rows: int, name: str) -> Figures:
    (is_fit, keywords), (x, noise) = GROUP_JOBS[name], normal_sample(rows, 2).T.copy()
    call = partial(fsu.regress, x, np.sin(x) + noise) if is_fit else partial(fsu.density, x)
    codes = np.random.default_rng(1).integers(0, N_GROUPS, rows)
    categories = pd.Series(pd.Categorical.from_codes(codes, [f"site {g}" for g in range(N_GROUPS)]))
    calls = [partial(call, by=by, **keywords) for by in (None, codes, categories)]
    calls.append(partial(call, by=categories.astype("string[pyarrow]"), **keywords))
    calls[1]()
    return dict(zip(("seconds", *LABELS), best_in_turn(*calls), strict=True))


def series(n_series: int) -> Figures:
    from scipy.ndimage import gaussian_filter1d

    values = np.random.default_rng(0).standard_normal((n_series, N_STEPS))
    whole = xr.DataArray(values, {"time": np.arange(N_STEPS)}, ("series", "time"))
    cubes = {
        "last": whole,
        "first": whole.T.copy(data=values.T.copy()),
        "gaps": whole.where(whole < 2.33),
    }
    calls = {name: partial(fsu.regress, own.time, own, **SERIES_FIT) for name, own in cubes.items()}
    for name, axis in (("last", 1), ("first", 0)):
        calls[f"peer_{name}"] = partial(gaussian_filter1d, cubes[name].values, SIGMA, axis)
    calls["gaps"]()
    return dict(zip(calls, best_in_turn(*calls.values()), strict=True))


def small_sets(n_sets: int) -> Figures:
    random, steps = np.random.default_rng(0), np.arange(float(SET_ROWS))
    noise = random.standard_normal((n_sets, SET_ROWS))
    cube = xr.DataArray(np.sin(steps / 20) + noise, {"time": steps}, ("series", "time"))
    x, labels = random.uniform(0, SET_ROWS, noise.size), random.permutation(noise.size) % n_sets
    of_series = partial(fsu.regress, cube.time, cube, dim="time", **SET_FIT)
    at_rows = partial(fsu.regress, x, np.sin(x / 20) + noise.ravel(), at="sample", **SET_FIT)
    calls = {
        "seconds": partial(of_series, grid=steps),
        "robust": partial(of_series, grid=steps, robust=3),
        "points": partial(of_series, at=steps),
        "one": at_rows,
        "groups": partial(at_rows, by=labels),
    }
    for call in calls.values():
        call()
    return dict(zip(calls, best_in_turn(*calls.values()), strict=True))


def write_cube(side: int, chunks: str) -> None:
    import dask.array as da

    values = da.random.default_rng(0).standard_normal(
        (N_STEPS, side, side), chunks=CUBE_CHUNKS[chunks]
    )
    cube = xr.DataArray(values, {"time": np.arange(N_STEPS)}, ("time", "lat", "lon"), name="heat")
    cube.to_zarr(CUBE, mode="w", consolidated=False, encoding={"heat": {"compressors": None}})


def smooth_cube(side: int, chunks: str) -> Figures:
    import dask

    cube = xr.open_zarr(CUBE, consolidated=False).heat
    with dask.config.set({"fsu-dask.memory-limit": MEMORY_LIMIT}):
        fit = partial(fsu.regress, cube.time, cube, **SERIES_FIT)
        seconds = timed(lambda: fsu.save(fit(), out_of_core.RESULT, True))[0]
    return {"seconds": seconds, "bytes": cube.nbytes}


def check_cube(side: int, chunks: str) -> Figures:
    places = {"lat": [0, side // 2, side - 1], "lon": [1, side - 2]}
    cube = xr.open_zarr(CUBE, consolidated=False).heat.isel(places).compute()
    ds, errors = fsu.open_result(out_of_core.RESULT).isel(places).compute(), []
    for i, j in np.ndindex(cube.shape[1:]):
        alone = fsu.regress(cube.time, cube[:, i, j], like=ds)
        errors.append(abs(alone.estimate.values - ds.estimate.values[:, i, j]).max())
    return {"error": float(max(errors))}


def merging(rows: int) -> Figures:
    x, calls, days = normal_sample(rows, 2), [], itertools.count(1)
    for n in (rows // 1000, rows):
        fsu.save(fsu.density(x[:n], bounds=(-5, 5), keep_sums=True), store := f"{n}.zarr", True)

        def add_today(store: str = store) -> None:
            first = next(days)  # the same rows again would be refused
            today = fsu.density(x[first : first + rows // 100], like=store)
            fsu.save(fsu.merge([store, today]), store, overwrite=True)

        calls.append(add_today)
    return dict(zip(("few", "seconds"), best_in_turn(*calls), strict=True), rows=rows)


def jobs(quick: bool) -> list[Job]:
    rows, n_series, side = (100_000, 100, 20) if quick else (EVERYDAY_ROWS, 10_000, 1000)
    return [
        *(
            Job(f"groups-{k}", groups, {"rows": rows, "name": name})
            for k, name in enumerate(GROUP_JOBS)
        ),
        Job("series", series, {"n_series": n_series}),
        Job("small-sets", small_sets, {"n_sets": 50 if quick else 500}),
        *(
            Job(f"cube-{k}", smooth_cube, {"side": side, "chunks": name}, write_cube, check_cube)
            for k, name in enumerate(CUBE_CHUNKS)
        ),
        Job("merge", merging, {"rows": rows}),
    ]


def _group_row(name: str, job: Figures) -> list[str]:
    ratios = [get(job, labels) / get(job) for labels in LABELS]
    verdicts = (pages.at_most(ratio, GROUP_TARGET, f"{GROUP_TARGET}×") for ratio in ratios)
    return [name, pages.seconds(get(job)), *map(pages.times, ratios), ", ".join(verdicts)]


def _series_row(name: str, job: Figures, ours: str, peer: str) -> list[str]:
    ratio = get(job, ours) / get(job, peer)
    times = (pages.seconds(get(job, own)) for own in (ours, peer))
    return [
        name,
        *times,
        pages.times(ratio),
        pages.at_most(ratio, SERIES_TARGET, f"{SERIES_TARGET}×"),
    ]


def _set_row(name: str, job: Figures) -> list[str]:
    title, other, beside, target = SET_JOBS[name]
    ratio = get(job, name) / get(job, other)
    verdict = pages.at_most(ratio, target, f"{target}×")
    return [title, pages.seconds(get(job, name)), beside, pages.times(ratio), verdict]


def _cube_row(name: str, job: Figures) -> list[str]:
    peak = get(job, "peak_bytes")
    return [
        f"{get(job, 'bytes') / 1e9:.3g} GB, in chunks of {name}", pages.seconds(get(job)),
        pages.memory(peak), pages.error(get(job, "error")),
        pages.at_most(peak, MEMORY_LIMIT, pages.memory(MEMORY_LIMIT)),
    ]  # fmt: skip


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    many, merged = figures["series"], figures["merge"]
    return pages.paragraphs(
        pages.table(
            ["job", "without groups", *(f"by {name}" for name in LABELS), pages.TARGETS],
            [_group_row(name, figures[f"groups-{k}"]) for k, name in enumerate(GROUP_JOBS)],
        ),
        pages.table(
            ["series", "fsu-dask", "`gaussian_filter1d`", "our time / its time", pages.TARGET],
            [
                _series_row("time last", many, "last", "peer_last"),
                _series_row("time first", many, "first", "peer_first"),
                _series_row("time last, with 1% missing", many, "gaps", "peer_last"),
            ],
        ),
        pages.table(
            ["cube", "time", "peak memory", "largest difference", pages.TARGET],
            [_cube_row(name, figures[f"cube-{k}"]) for k, name in enumerate(CUBE_CHUNKS)],
        ),
        pages.table(
            ["many small sets", "time", "beside", "our time / that", pages.TARGET],
            [_set_row(name, figures["small-sets"]) for name in SET_JOBS],
        ),
        pages.table(
            ["rows stored", "time to add more"],
            [
                [f"{get(merged, 'rows') / fewer:,.0f}", pages.seconds(get(merged, name))]
                for name, fewer in (("few", 1000), ("seconds", 1))
            ],
        ),
    )


TOPIC = Topic("parts", "performance.md", jobs, report)
