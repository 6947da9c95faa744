"""The authors' C++ library as a black box, in the system Python that Debian builds it for."""

import json
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import psutil

SYSTEM_PYTHON = Path("/usr/bin/python3")


def _system_python(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([SYSTEM_PYTHON, *arguments], capture_output=True, text=True)


def run_stopt(task: str, x: np.ndarray, y: np.ndarray, share: float) -> dict[str, Any]:
    """The figures of a task of `stopt_side`, or the reason why there are none."""
    if not SYSTEM_PYTHON.exists() or _system_python("-c", "import StOptReg").returncode:
        return {"absent": "skipped: needs Debian's python3-stopt"}
    np.savez("stopt_sample.npz", x=np.ascontiguousarray(x.T), y=y)
    limit = int(0.95 * psutil.virtual_memory().available)
    done = _system_python("-m", "benchmarks.stopt_side", task, str(share), str(limit))
    if done.returncode:
        ran_out = "MemoryError" in done.stderr or "bad_alloc" in done.stderr
        return {"absent": "out of memory" if ran_out else f"failed with status {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])
