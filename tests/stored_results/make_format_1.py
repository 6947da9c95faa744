"""How format_1.zip was made: two stores, and beside each the Dataset that was saved, as JSON."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fsu_dask as fsu

archive = Path(__file__).with_name("format_1.zip")
if archive.exists():
    sys.exit(f"{archive.name} stands for files that users have. It must stay as it is.")

rng = np.random.default_rng(0)
hours = rng.integers(0, 48 * 60, 400) / 60
height = 2 + hours / 8 + rng.normal(size=400)
x = pd.DataFrame({"when": pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(hours, "h")})
x["height"] = height
y = {"rising": 1 + 0.5 * hours + 2 * height, "falling": 100 - hours - 3 * height}
shared = {"grid": 7, "standard_error": True, "weights": rng.uniform(1, 2, 400)}
results = {
    "rotated": fsu.regress(x, y, rotate=True, neighbors=0.2, **shared),
    "dated": fsu.regress(x, y, bandwidth=["9h", 1.5], **shared),
}
with tempfile.TemporaryDirectory() as folder:
    for name, ds in results.items():
        fsu.save(ds, Path(folder, f"{name}.zarr"))
        record = ds.to_dict()
        for key, entry in (record["coords"] | record["data_vars"]).items():
            entry["dtype"] = str(ds[key].dtype)
            if ds[key].dtype.kind == "M":
                entry["data"] = ds[key].values.astype(str).tolist()
        Path(folder, f"{name}.json").write_text(json.dumps(record))
    shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
