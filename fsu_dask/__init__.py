"""Exact kernel density estimation and local regression on grids, at any data size."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.version import __version__

if TYPE_CHECKING:
    from fsu_dask.api import density, explain, pairs, regress
    from fsu_dask.distribution import levels, quantiles, sample
    from fsu_dask.interpolation import interpolate
    from fsu_dask.jobs.merging import merge
    from fsu_dask.plots import plot
    from fsu_dask.readers import read
    from fsu_dask.store import open_result, save

__all__ = [
    "InputError",
    "SmoothingWarning",
    "__version__",
    "density",
    "explain",
    "interpolate",
    "levels",
    "merge",
    "open_result",
    "pairs",
    "plot",
    "quantiles",
    "read",
    "regress",
    "sample",
    "save",
]

# Loaded on first use, so that `fsu-dask --help` doesn't wait for Dask and Numba.
_MODULE_OF = {
    "density": "api",
    "explain": "api",
    "pairs": "api",
    "regress": "api",
    "levels": "distribution",
    "quantiles": "distribution",
    "sample": "distribution",
    "interpolate": "interpolation",
    "merge": "jobs.merging",
    "plot": "plots",
    "read": "readers",
    "open_result": "store",
    "save": "store",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fsu_dask' has no attribute {name!r}")
    return getattr(import_module(f"fsu_dask.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
