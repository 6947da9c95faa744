"""How format_5.zip was made: a rotated log axis in Zarr and NetCDF, a tree of pairs, and JSON."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import fsu_dask as fsu

archive = Path(__file__).with_name("format_5.zip")
if archive.exists():
    sys.exit(f"{archive.name} stands for files that users have. It must stay as it is.")

a, b = np.random.default_rng(0).normal(size=(2, 60))
x = {"price": 10**a, "sea level": b}
fit = fsu.regress(x, a + 2 * b, scale={"price": "log"}, rotate=True, bandwidth=9, grid=3)
tree = fsu.pairs(x, scale={"price": "log"}, bandwidth=2, grid=5, cumulative=True)
with tempfile.TemporaryDirectory() as folder:
    for suffix in ("zarr", "nc"):
        fsu.save(fit, Path(folder, f"log.{suffix}"))
    Path(folder, "log.json").write_text(json.dumps(fit.to_dict(), default=repr))
    fsu.save(tree, Path(folder, "pairs.zarr"))
    nodes = {node.path: node.to_dataset().to_dict() for node in tree.subtree}
    Path(folder, "pairs.json").write_text(json.dumps(nodes, default=repr))
    shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
