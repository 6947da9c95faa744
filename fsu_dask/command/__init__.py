"""The `fsu-dask` command.

Parsing needs the standard library only. Dask, Numba and xarray load once there is work to do.
"""

from fsu_dask.command.entry import main

__all__ = ["main"]
