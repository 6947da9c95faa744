"""How release 0.2.0 made netcdf3.zip, which is never written again.

In that release, xarray's SciPy engine wrote a result's lists of text as JSON.
"""

import zipfile
from pathlib import Path

import numpy as np

import fsu_dask as fsu

a, b = np.random.default_rng(0).random((2, 40))
ds = fsu.regress(
    {"a": a, "b": b}, {"height": a + 2 * b}, bandwidth=1, grid=4, bounds=(0, 1), keep_sums=True
)
with zipfile.ZipFile(Path(__file__).with_name("netcdf3.zip"), "x", 8) as archive:
    archive.writestr("plane.nc", bytes(ds.to_netcdf(engine="scipy")))
