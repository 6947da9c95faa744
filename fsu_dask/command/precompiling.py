"""`compile`: fill the cache of compiled loops, by jobs that between them run every one."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

import fsu_dask as fsu
from fsu_dask.command import console
from fsu_dask.simd.cache import writable_folder
from fsu_dask.simd.notice import keep_quiet

_MANY_ROWS = 400_000  # some loops serve only large samples
_COPIES_FOR_A_LATTICE = 4  # of those rows, so that the scan no longer keeps them whole
_COPIES_FOR_A_MEDIAN = 11  # of those rows, so that it has to be narrowed down


def precompile(given: Mapping[str, Any]) -> None:
    started, folder = time.perf_counter(), writable_folder()
    if folder is None:
        raise fsu.InputError(
            "There is no folder to keep compiled code in. Set NUMBA_CACHE_DIR to a writable one."
        )
    keep_quiet()
    if not given.get("quiet"):
        console.say(f"Compiling into {folder}. This may take a minute.")
    # The jobs must take the same ways on any machine.
    settings = {"scheduler": "threads", "num_workers": 2, "fsu-dask.memory-limit": "4GiB"}
    with warnings.catch_warnings(action="ignore"), dask.config.set(settings):
        _run_every_loop()
    if not given.get("quiet"):
        console.say(f"Done in {time.perf_counter() - started:.0f} s.")


def _run_every_loop() -> None:
    import dask.array as da

    many = np.random.default_rng(0).normal(size=(_MANY_ROWS, 2))
    (x, y), few = many.T, many[:1000]
    fsu.regress(x, y)
    fsu.density(da.from_array(np.tile(x, _COPIES_FOR_A_LATTICE), -1))
    fsu.density(x, bandwidth="normal_reference")
    fsu.regress(x, y, neighbors=0.1, spacing="quantile", grid=_MANY_ROWS)
    fsu.density(many, kernel="gaussian", bandwidth=0.05, grid=64)
    fsu.density(few, rotate=True, bandwidth="cv", grid=16)
    fsu.regress(few, y[:1000], bandwidth="cv", grid=16)
    fsu.density(few[:, 0], kernel="laplacian")
    fsu.density(few, kernel="laplacian", grid=16)
    fit = fsu.regress(few, y[:1000], grid=16, lasso=0.1)
    fsu.regress(few, y[:1000], grid=16, standard_error=True)
    for method in ("linear", "idw"):
        fsu.interpolate(fit, few, method=method)
    for kernel in ("epanechnikov", "laplacian", "gaussian"):
        fsu.density(many[:20_000], kernel=kernel, bandwidth=1.0, at="sample")
    fsu.density(few[:, 0], kernel="laplacian", at="sample")
    fsu.density(x[:100_000], bandwidth=0.1, at="sample", leave_one_out=True)
    fsu.regress(many[:400].reshape(-1, 4), y[:200], at="sample")
    for kind in (np.int8, np.int16, np.int32, np.int64):
        fsu.regress(few[:, 0], y[:1000], by=(few[:, 1] > 0).astype(kind))
    fsu.regress(few[:, 0], y[:1000], by=few[:, 1] > 0, bandwidth=1, robust=1)
    fsu.regress(x, y, by=x > y, bandwidth=1, robust=1)
    fsu.regress(
        *np.tile(many, (_COPIES_FOR_A_MEDIAN, 1)).T, bandwidth=1, robust=1, extrapolate=True
    )
    fsu.regress(few[:, 0], y[:1000], counts=np.full(1000, 20), by=few[:, 1] > 0, robust=1)
    fsu.regress(few[:, 0], y[:1000], quantile=0.9)
    fsu.regress(few[:, 0], y[:1000], confidence=0.95)
    cube = xr.DataArray(y.reshape(100, -1), dims=("t", "series"))
    fsu.regress(x[:100], cube, dim="t", bandwidth=1, grid=16)
    fsu.density(cube[:, :2], dim="t", bandwidth=1, grid=16)
    fsu.density(few[:, 0], point_bandwidth="abramson")
    sides = few[:, 1] > 0
    groups = fsu.density(few[:, 0], by=sides)
    fsu.interpolate(groups, few[:, 0], by=sides)
    fsu.quantiles(groups, 0.5)
    fsu.sample(groups, 1)
