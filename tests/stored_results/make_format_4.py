"""How format_4.zip was made: groups and series with their sums in Zarr and NetCDF, and JSON."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import fsu_dask as fsu

archive = Path(__file__).with_name("format_4.zip")
if archive.exists():
    sys.exit(f"{archive.name} stands for files that users have. It must stay as it is.")

a, b = np.random.default_rng(0).integers(0, 20, (2, 60))
port = np.array(["Oslo", "Åbo"])[np.arange(60) % 2]
keywords = {"bandwidth": 30, "keep_sums": True, "standard_error": True}
cube = xr.DataArray(np.outer(a, [1, 2]), {"a": a, "depth": [5.0, 10]}, name="y")
results = {
    "groups": fsu.regress(
        {"a": a, "b": b}, a + 2 * b + 100 * (port == "Oslo"), by={"home port": port}, grid=[2, 5],
        weights=1 + b, **keywords,
    ),
    "series": fsu.regress(cube.a, cube, dim="a", grid=3, **keywords),
}  # fmt: skip
with tempfile.TemporaryDirectory() as folder:
    for name, ds in results.items():
        for suffix in ("zarr", "nc"):
            fsu.save(ds, Path(folder, f"{name}.{suffix}"))
        Path(folder, f"{name}.json").write_text(json.dumps(ds.to_dict(), default=repr))
    shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
