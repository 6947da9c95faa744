"""How format_3.zip was made: a result at points in Zarr and NetCDF, and its JSON."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import fsu_dask as fsu

archive = Path(__file__).with_name("format_3.zip")
if archive.exists():
    sys.exit(f"{archive.name} stands for files that users have. It must stay as it is.")

hours, height = np.random.default_rng(0).integers(0, 48, (2, 40))
x = {"when": np.datetime64("2024-03-01", "s") + hours.astype("m8[h]"), "sea level": height}
ds = fsu.regress(x, 1 + hours + 2 * height, neighbors=0.5, at="sample", leave_one_out=True)
with tempfile.TemporaryDirectory() as folder:
    for suffix in ("zarr", "nc"):
        fsu.save(ds, Path(folder, f"points.{suffix}"))
    Path(folder, "points.json").write_text(json.dumps(ds.to_dict(), default=repr))
    shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
