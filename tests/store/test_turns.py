"""Runs that save to one target take turns, and each judges what the last one left."""

import os
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from stored import names_in

import fsu_dask as fsu
from fsu_dask.store import claims, target
from fsu_dask.store.location import locate

HOLDER = """
import os, sys
from fsu_dask.store import install, location
target = location.locate(sys.argv[1])
with install.staging(target) as scratch, install.sole_access(scratch, target):
    os.mkdir(scratch.new.path)
    os.rename(target.path, (scratch.folder / "old").path)
    print("between the renames", flush=True)
    sys.stdin.read()
"""


def holding(*parts):
    attrs = {"keep_sums": 1, "parts": list(parts)}
    return xr.Dataset({"density": ("x", [float(len(parts))])}, attrs=attrs)


@pytest.fixture(params=["{}/a.zarr", "{}/a.nc", "memory://{}/a.zarr", "memory://{}/a.nc"])
def out(request, tmp_path):
    return request.param.format(uuid.uuid4().hex if "://" in request.param else tmp_path)


def test_of_runs_that_add_to_the_same_total_one_succeeds(out, monkeypatch):
    fsu.save(holding("first"), out)
    all_are_ready, judge, looking = threading.Barrier(3), target.check_succession, []

    def judge_in_company(*arguments):
        """Gives the others the time to look too, if anything lets them."""
        looking.append(threading.get_ident())
        threading.Event().wait(0.03)
        assert looking.pop() == threading.get_ident() and not looking
        judge(*arguments)

    def add(part):
        ds = holding("first", part)
        wait = lambda block: (all_are_ready.wait(60), block)[1]  # noqa: E731
        ds.density.data = da.from_array([2.0]).map_blocks(wait, meta=np.empty(0))
        try:
            fsu.save(ds, out, overwrite=True)
        except fsu.InputError as error:
            assert "would be lost" in str(error)
            return []
        return [part]

    monkeypatch.setattr(target, "check_succession", judge_in_company)
    with ThreadPoolExecutor(3) as pool:
        accepted = [part for parts in pool.map(add, "abc") for part in parts]
    assert len(accepted) == 1
    assert fsu.open_result(out).attrs["parts"] == ["first", *accepted]
    assert not any(".fsu-dask" in name for name in locate(out).parent.files())


@pytest.mark.parametrize("count", [1, 2, 10_000])
def test_attributes_are_judged_as_lists_before_anything_is_computed(out, count, monkeypatch):
    parts = [f"{k:032x}" for k in range(count)]
    fsu.save(holding(*parts), out)

    def refuse(stored, new, _):
        assert (stored["parts"], new["parts"]) == (parts, ["other"])
        raise fsu.InputError("Refused.")

    monkeypatch.setattr(target, "check_succession", refuse)
    never = da.ones(1).map_blocks(lambda block: 1 / 0, meta=np.empty(0))
    with pytest.raises(fsu.InputError, match="Refused"):
        fsu.save(holding("other").assign(density=("x", never)), out, overwrite=True)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_another_process_is_waited_for_until_it_is_killed(tmp_path, monkeypatch):
    out = tmp_path / "a.zarr"
    fsu.save(holding("first", "second"), out)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, out], **pipes) as holder:
        assert holder.stdout.readline()
        monkeypatch.setattr(claims, "PATIENCE_SECONDS", 0.05)
        with pytest.raises(fsu.InputError, match="Another run"):
            fsu.save(holding("first", "third"), out, overwrite=True)
        holder.kill()
    with pytest.raises(fsu.InputError, match="would be lost"):
        fsu.save(holding("first", "third"), out, overwrite=True)
    fsu.save(holding("first", "second", "third"), out, overwrite=True)
    assert (names_in(tmp_path), fsu.open_result(out).density.values) == (["a.zarr"], [3])
