"""How format_6.zip was made: kept sums of groups in series, at points, by row widths, of a fit."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import fsu_dask as fsu

archive = Path(__file__).with_name("format_6.zip")
if archive.exists():
    sys.exit(f"{archive.name} stands for files that users have. It must stay as it is.")

cube = xr.DataArray(np.random.default_rng(0).normal(size=(2, 30)), dims=("site", "day"), name="v")
keywords = {"dim": "day", "by": (cube.day % 2).rename("shift"), "keep_sums": True}
results = {
    "points": fsu.density(cube, at=[0.5, -1.0], bandwidth=1, **keywords),
    "widths": fsu.density(cube, grid=[0.5, -1.0], point_bandwidth=1 + abs(cube), **keywords),
    "fit": fsu.regress(cube.day, cube, weights=abs(cube), grid=[-3.0, 9], bandwidth=8, **keywords),
}
with tempfile.TemporaryDirectory() as folder:
    for name, ds in results.items():
        for suffix in ("zarr", "nc"):
            fsu.save(ds, Path(folder, f"{name}.{suffix}"))
        Path(folder, f"{name}.json").write_text(json.dumps(ds.to_dict(), default=repr))
    shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
