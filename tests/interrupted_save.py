"""Overwrite a result again and again, each time stopped by a signal some file operations later.

Usage: interrupted_save.py FOLDER
Leaves FOLDER/<trial>/<moment>/result.zarr for the tests to judge. Each trial's last ran to its end.
"""

import itertools
import os
import shutil
import signal
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from fsu_dask import command
from fsu_dask.store import install, save

CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.chmod"}
POINTS = np.random.default_rng(0).normal(size=500)


def version(value):
    data = np.full(2, float(value))
    return xr.Dataset({"density": ("x", data)}, attrs={"fsu_dask_format": 1, "value": value})


def by_save(value, target):
    try:
        save(version(value).chunk(x=1), target, overwrite=True)
    except KeyboardInterrupt:
        return 130
    return 0


def by_renames(value, target):
    """As on a file system that can't exchange two folders. Only ever called in a fork."""
    install.exchange = lambda first, second: False
    return by_save(value, target)


def by_command(value, target):
    words = ["density", "points.npy", "--bandwidth", value, "--grid", 50 * value, "--out", target]
    return command.main([*map(str, words), "--overwrite", "--quiet"])


# How it is written, the signal, and how many file operations lie between two moments.
TRIALS = {
    "save-killed": (by_save, "SIGKILL", 1),
    "renames-killed": (by_renames, "SIGKILL", 1),
    "renames-interrupted": (by_renames, "SIGINT", 1),
    "command-killed": (by_command, "SIGKILL", 5),
    "command-interrupted": (by_command, "SIGINT", 9),
    "command-terminated": (by_command, "SIGTERM", 10),
}


def with_own_threads(write, value, target):
    """Waits for the tasks that still run, as an ordinary exit does."""
    with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
        return write(value, target)


def overwrite_until(moment, stop, write, target):
    """The exit status of a fork, which is a real process to kill but needs no imports."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    changes = itertools.count()

    def hook(event, _arguments):
        if event in CHANGES and next(changes) == moment:
            os.kill(os.getpid(), stop)

    try:
        signal.alarm(120)
        sys.addaudithook(hook)
        os._exit(with_own_threads(write, 2, target))
    finally:
        traceback.print_exc()
        os._exit(1)


def main():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    np.save("points.npy", POINTS)
    for first in (by_save, by_command):
        assert with_own_threads(first, 1, first.__name__) == 0
    for trial, (write, name, stride) in TRIALS.items():
        stop, old = signal.Signals[name], "by_command" if write is by_command else "by_save"
        for moment in itertools.count(0, stride):
            target = shutil.copytree(old, Path(trial, str(moment), "result.zarr"))
            status = overwrite_until(moment, stop, write, target)
            if status == 0:
                break
            assert status == (-stop if name == "SIGKILL" else 128 + stop), (trial, moment, status)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    main()
