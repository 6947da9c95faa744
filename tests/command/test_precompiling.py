"""`fsu-dask compile` leaves no loop for a first job to compile."""

import json
import subprocess
import sys

from fsu_dask.command import main, precompiling

SCRIPT = """
import gc, importlib, json, pkgutil, warnings
import dask.array as da, numba, numpy as np
import fsu_dask as fsu
from fsu_dask.command import main

def n_signatures():
    return {
        f"{own.__module__}.{own.__name__}": len(own.signatures)
        for own in gc.get_objects()
        if type(own) is numba.core.registry.CPUDispatcher and own.__module__.startswith("fsu_dask")
        if not own.targetoptions.get("forceinline") and own.__name__ not in CALLED_BY_LOOPS
    }

CALLED_BY_LOOPS = {"fill_envelopes", "_solve_active", "_minimise"}
WITH_LOOPS = {"stages", "windows", "points", "simd", "interpolation", "distribution", "grid"}
assert main(["compile"]) == 0
for module in pkgutil.walk_packages(fsu.__path__, "fsu_dask."):
    if module.name.split(".")[1] in WITH_LOOPS:
        importlib.import_module(module.name)
before = n_signatures()
warnings.simplefilter("ignore")
x = np.random.default_rng(1).normal(size=(2000, 3))
fsu.regress(x[:, :2].astype("f4"), x, degree=2, kernel="tricube", weights=x[:, 0] ** 2, grid=9)
fsu.density(da.from_array(x, (700, 3)), neighbors=0.2, grid=9).compute()
fsu.density(x[:, 0], kernel="gaussian", bandwidth="plugin", boundary="reflect")
fsu.density(x[:, :2], kernel="cosine", standard_error=True, grid=9)
fsu.interpolate(fsu.regress(x[:, 0], x[:, 1], kernel="silverman"), x[:, 2])
groups = fsu.density(x[:, :2], by=x[:, 2] > 0, grid=9)
fsu.interpolate(groups, x[:, :2], by=x[:, 2] > 0), fsu.levels(groups, [0.5]), fsu.sample(groups, 9)
fsu.regress(x[:, 0], x[:, 1], by=x[:, 2] > 0, robust=1, at=x[:9, 0])
fsu.density(x[:, 0], by=x[:, 2] > 0, point_bandwidth="abramson", cumulative=True, at="sample")
print(json.dumps([before, n_signatures()]))
"""


def test_every_loop_is_compiled_and_other_jobs_need_no_more():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    first, _, last = done.stdout.splitlines()
    before, after = json.loads(last)
    assert first.startswith("Compiling into ")
    assert len(before) > 20
    assert [name for name, count in before.items() if not count] == []
    assert after == before


def test_with_nowhere_to_keep_the_code(monkeypatch, capsys):
    monkeypatch.setattr(precompiling, "writable_folder", lambda: None)
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
