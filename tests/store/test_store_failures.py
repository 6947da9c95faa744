"""Whatever goes wrong during a save, the target is the whole old result or the whole new one."""

import errno
import io
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import interrupted_save
import numpy as np
import pytest
import xarray as xr
import zarr
from stored import example, load, names_in
from xarray.testing import assert_identical

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.store import check_target, install, open_result, scratch_folder, writing
from fsu_dask.store.forgiving_file import ForgivingFile
from fsu_dask.store.location import locate

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")

KILLED = """
import os
from fsu_dask.command.targets import whole_file
from fsu_dask.store.install import temporary_place
with whole_file("yesterday.csv", False), whole_file("a.png", False), temporary_place() as place:
    place.write(b"values")
    os.kill(os.getpid(), 9)
"""


@pytest.fixture
def out(tmp_path):
    """Holds an old result."""
    fsu.save(example(), tmp_path / "out/result.zarr")
    return tmp_path / "out/result.zarr"


def can_exchange(folder):
    for name in "ab":
        (folder / name).mkdir(exist_ok=True)
    return install.exchange(str(folder / "a"), str(folder / "b"))


@posix_only
def test_stopping_an_overwrite_leaves_the_old_or_the_new_result(tmp_path):
    command = [sys.executable, interrupted_save.__file__, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    for trial, (write, stop, _) in interrupted_save.TRIALS.items():
        old, new = map(interrupted_save.version, (1, 2))
        if write is interrupted_save.by_command:
            old, new = (
                fsu.density(interrupted_save.POINTS, bandwidth=h, grid=50 * h) for h in (1, 2)
            )
        found, absent, littered = [], 0, 0
        for folder in (tmp_path / trial).iterdir():
            target = folder / "result.zarr"
            absent += not target.exists()
            littered += names_in(folder) != [target.name]
            ds = load(target) if target.exists() else open_result(target).compute()
            found.append("old" if ds.equals(old) else "new" if ds.equals(new) else "neither")
            check_target(target, overwrite=True)
            assert names_in(folder) == [target.name]
        assert set(found) == {"old", "new"}, trial
        assert min(map(found.count, found)) >= 2, trial  # one of the new ones was never stopped
        if write is interrupted_save.by_renames or can_exchange(tmp_path):
            assert absent == (trial == "renames-killed"), trial
        assert (littered > 0) == (stop == "SIGKILL"), trial


@posix_only
@pytest.mark.parametrize("room", [0, 1000, 100_000, 1_000_000])
@pytest.mark.parametrize("chunks", [None, 50_000])
@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_a_write_that_finds_no_room(tmp_path, name, chunks, room, monkeypatch):
    import resource

    fsu.save(example(), out := tmp_path / name)
    room = min(room, 100_000) if name.endswith("zarr") else room  # less than a chunk
    values = np.random.default_rng(0).random(200_000)
    ds = xr.Dataset({"density": ("x", values)})
    ds = ds.chunk(x=chunks) if chunks else ds
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with (
            pytest.raises(OSError) as failure,
            ThreadPoolExecutor(2) as pool,
            dask.config.set(pool=pool),
        ):
            fsu.save(ds, out, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(out))
    assert_identical(open_result(out).compute(), example())
    assert names_in(out.parent) == [out.name]


def test_what_a_full_disk_has_refused_is_still_read_back(tmp_path):
    class Full(io.FileIO):
        def write(self, data):
            if self.tell() >= 3:
                raise OSError(errno.ENOSPC, "Full")
            return super().write(data[:3])

    with pytest.raises(OSError, match="Full"), ForgivingFile(tmp_path / "a") as stream:
        stream._file.close()
        stream._file = Full(tmp_path / "a", "w+")
        stream.write(b"abcdef")
        stream.seek(1)
        stream.write(b"B")
        stream.seek(0)
        content = stream.read(7)
    assert content == b"aBcdef\0"


@posix_only
@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_everything_is_flushed_before_the_move_and_the_move_after_it(tmp_path, name, monkeypatch):
    fsu.save(example(), out := tmp_path / name)
    old, flushed = out.stat().st_ino, {}

    def note(descriptor):
        flushed[os.fstat(descriptor).st_ino] = "before" if out.stat().st_ino == old else "after"

    monkeypatch.setattr(os, "fsync", note)
    fsu.save(example(1).chunk(time=2), out, overwrite=True)
    expected = {path.stat().st_ino: "before" for path in (out, *out.rglob("*"))}
    assert flushed == expected | {tmp_path.stat().st_ino: "after"}


@posix_only
def test_what_a_killed_run_leaves_of_files_and_scratch_goes_with_the_next(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.arange(9.0))
    (temporary := tmp_path / "temporary").mkdir()
    killed = subprocess.run([sys.executable, "-c", KILLED], env=os.environ | {"TMPDIR": temporary})
    assert killed.returncode == -9
    assert (len(names_in(tmp_path)), len(names_in(temporary))) == (4, 1)
    assert next(temporary.iterdir()).stat().st_mode & 0o077 == 0
    with dask.config.set({"temporary-directory": str(temporary)}):
        assert main(["density", "a.npy", "--at", "sample", "--out", "today.csv", "--quiet"]) == 0
    assert (names_in(tmp_path), names_in(temporary)) == (["a.npy", "temporary", "today.csv"], [])


def test_saves_on_several_threads_leave_global_settings_alone(tmp_path, monkeypatch):
    def changed(*_):
        raise AssertionError("All threads share this config.")

    filters, empty = list(warnings.filters), xr.Dataset({"n_points": ("x", [0, 0])}).chunk(x=1)
    monkeypatch.setattr(type(zarr.config), "set", changed)
    stores = [tmp_path / f"{k}.zarr" for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda store: fsu.save(empty, store), stores))
    assert all(names_in(store / "n_points/c") == ["0", "1"] for store in stores)
    assert warnings.filters == filters


def test_a_task_that_outlives_a_failed_save_leaves_nothing(out, monkeypatch):
    started, failed = threading.Event(), threading.Event()
    write = writing._write_blocks

    def fail_or_linger(scratch, places, *blocks):
        if places[0][1][0].start == 0:
            assert started.wait(30)
            raise ZeroDivisionError
        started.set()
        failed.wait(30)
        write(scratch, places, *blocks)

    monkeypatch.setattr(writing, "_write_blocks", fail_or_linger)
    with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
        with pytest.raises(ZeroDivisionError):
            fsu.save(xr.Dataset({"density": ("x", da.ones(2, chunks=1))}), out, overwrite=True)
        failed.set()
    assert_identical(load(out), example())
    assert names_in(out.parent) == [out.name]


def test_a_lost_chunk_is_noticed(out, monkeypatch):
    monkeypatch.setattr(writing, "_write_blocks", lambda *arguments: None)
    with pytest.raises(fsu.InputError, match="didn't arrive"):
        fsu.save(example(1), out, overwrite=True)
    assert_identical(load(out), example())


def test_a_live_runs_scratch_is_left_alone(out):
    with install.staging(locate(out)) as live:
        fsu.save(example(1), out, overwrite=True)
        assert live.is_present()
    assert names_in(out.parent) == [out.name]


def test_another_machines_scratch_goes_when_its_heartbeat_stops(out, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(scratch_folder, "_machine", lambda: "0" * 8)
        elsewhere.setattr(time, "time", lambda: 1000.0)
        other = scratch_folder.Scratch.plan(locate(out))
    monkeypatch.setattr(scratch_folder, "HEARTBEAT_SECONDS", 0.01)
    heartbeat = Path(other.folder.path, scratch_folder.HEARTBEAT)
    with other.kept_alive():
        heartbeat.write_text("1000")
        for _ in range(3000):
            if heartbeat.read_text() != "1000":
                break
            time.sleep(0.01)
        check_target(out, overwrite=True)
        assert other.is_present()
    heartbeat.write_text(str(int(time.time()) - scratch_folder.SILENCE_SECONDS - 1))
    check_target(out, overwrite=True)
    assert names_in(out.parent) == [out.name]
