"""The command gives the embedded result on the clusters that scripts/cluster starts."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from clusters import listening
from stored import load

from fsu_dask.command import main
from fsu_dask.readers.source import EAGER_BYTES

SCRIPTS = Path(__file__).parents[2] / "scripts/cluster"
JOB = ["regress", "table.npy", "--y", "x2", "--bandwidth", "0.1", "--grid", "40", "--out"]

# Loaded by each worker, to show that the job really ran there.
WITNESS = """
class Witness:
    def transition(self, key, start, finish, **_):
        if start == "executing":
            with open({log!r}, "a") as file:
                print(key, file=file)

async def dask_setup(worker):
    worker.plugins["witness"] = Witness()
"""


SITE = """
jobqueue:
  slurm:
    name: ours
    memory: 1GiB
    walltime: "03:00:00"
    worker-extra-args: [--resources, disk=1]
    scheduler-options: {scheduler_file: scheduler.json}
"""


def run_script(folder, *script):
    # Large enough for the workers to read it themselves.
    np.save("table.npy", np.random.default_rng(0).random((EAGER_BYTES // 20, 3)))
    assert main([*JOB, "embedded.zarr", "--quiet"]) == 0
    (folder / "witness.py").write_text(WITNESS.format(log=str(folder / "tasks")))
    settings = {
        "PATH": os.pathsep.join(
            [str(folder), str(Path(sys.executable).parent), os.environ["PATH"]]
        ),
        "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(folder / "witness.py")]),
    }
    addresses, started = set(), set()
    with (
        open("log", "w") as log,
        psutil.Popen([*script, *JOB, "cluster.zarr"], env=os.environ | settings, stderr=log) as run,
    ):
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                addresses |= listening(run)
                started.update(run.children())
            time.sleep(0.3)
    os.remove("table.npy")
    assert run.returncode == 0, Path("log").read_text()
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    assert not any(process.is_running() for process in started)
    assert all(f"fsu-{stage}" in Path("tasks").read_text() for stage in ("scan", "reduce", "write"))
    xr.testing.assert_allclose(load("cluster.zarr"), load("embedded.zarr"), rtol=1e-9, atol=1e-12)


@pytest.mark.skipif(os.name != "posix", reason="a shell script")
def test_dask_scheduler_and_dask_worker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_script(tmp_path, SCRIPTS / "separate", "2", "1GiB")


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_slurm_with_stand_ins_for_its_commands(tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.chdir(tmp_path)
    for name, body in {
        "sbatch": "cp scheduler.json seen.json; stat -c %a .fsu-dask-keys-*{,/key.pem} >key_mode;"
        'cp "$1" job.sh; setsid bash job.sh &>job.log & echo "Submitted batch job $!"',
        "scancel": 'touch cancelled; kill -- "-$1" || true',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "site.yaml").write_text(SITE)
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "site.yaml"))
    resources = ["--jobs", "1", "--cores", "1", "--interface", "lo"]
    run_script(tmp_path, sys.executable, SCRIPTS / "slurm.py", *resources, "--wait", "5m", "--")
    job = (tmp_path / "job.sh").read_text()
    for part in ("--cpus-per-task=1", "-J ours", "-t 03:00:00", "--resources disk=1", "--mem=1G"):
        assert part in job
    assert "tls://127.0.0.1" in job and "--tls-key" in job
    assert "tls://" in (tmp_path / "seen.json").read_text()
    assert (tmp_path / "key_mode").read_text().split() == ["700", "600"]
    assert (tmp_path / "cancelled").exists() and not list(tmp_path.glob(".fsu-dask*"))
