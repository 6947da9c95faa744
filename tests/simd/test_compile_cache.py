"""The cache of compiled code, tried on a package of two tiny functions."""

import importlib
import os
import subprocess
import sys
import tempfile
import threading
from types import SimpleNamespace

import cold_start
import numba
import numpy as np
import pytest

from fsu_dask.simd import cache as compiling
from fsu_dask.simd import notice

LOOP = """
from fsu_dask.simd.compile import compiled
from tiny.step import step

@compiled
def loop(values):
    total = 0.0
    for value in values:
        total += step(value)
    return total
"""
STEP = """
from fsu_dask.simd.compile import inlined

@inlined
def step(value):
    return 2 * value
"""


def forget_package():
    for name in ("tiny", "tiny.loop", "tiny.step"):
        sys.modules.pop(name, None)
    compiling._fingerprint.cache_clear()


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "tiny").mkdir()
    for name, source in {"__init__": "", "loop": LOOP, "step": STEP}.items():
        (tmp_path / f"tiny/{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    yield tmp_path / "tiny"
    forget_package()


def run_afresh(dtype="float64"):
    """The loop's value after a new import, and whether its code came from the cache."""
    forget_package()
    loop = importlib.import_module("tiny.loop").loop
    return loop(np.arange(4, dtype=dtype)), bool(loop.stats.cache_hits)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_processes_that_start_cold_together_each_leave_their_code(package):
    dtypes = ["float64", "int64", "float32"]
    command = [sys.executable, cold_start.__file__, *dtypes]
    subprocess.run(command, cwd=package.parent, check=True, timeout=200)
    assert [run_afresh(dtype) for dtype in dtypes] == [(12, True)] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's cache folder")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_installation(package, has_home):
    # Permissions don't stop root. A file in the folder's place stops everyone.
    (package / "__pycache__").touch()
    if not has_home:
        (package.parent / "home").touch()
    assert [run_afresh(), run_afresh()] == [(12, False), (12, has_home)]
    assert any(package.parent.glob("home/**/*.nbc")) == has_home


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_rebuilt(package, pattern):
    run_afresh()
    (file,) = package.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])
    assert [run_afresh(), run_afresh()] == [(12, False), (12, True)]


@pytest.mark.parametrize("name", ["_cache_file", "cache_path", "flush", "save_overload"])
def test_a_cache_that_cannot_be_guarded_is_not_used(package, monkeypatch, name):
    def gone(cache):
        if sys._getframe(1).f_globals["__name__"] == compiling.__name__:
            raise AttributeError(name)
        return cache.__dict__[name]

    missing = property(gone, lambda cache, value: cache.__dict__.update({name: value}))
    monkeypatch.setattr(numba.core.caching.FunctionCache, name, missing, raising=False)
    with pytest.warns(RuntimeWarning, match="can't guard the cache"):
        assert [run_afresh(), run_afresh()] == [(12, False)] * 2
    assert not any(package.rglob("*.nbc"))


def test_an_upgrade_of_a_called_function_is_noticed(package):
    assert run_afresh() == (12, False)
    (package / "step.py").write_text(STEP.replace("2 * value", "10 * value"))
    assert [run_afresh(), run_afresh()] == [(60, False), (60, True)]


@pytest.mark.parametrize("is_moved", [False, True])
def test_users_who_cannot_write_read_what_the_installer_compiled(package, monkeypatch, is_moved):
    if is_moved:
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.parent / "shared"))
    assert run_afresh() == (12, False)
    os.utime(package / "loop.py", (1e9, 1e9))  # an image's layers round the times of files
    temporary = tempfile.TemporaryFile

    def only_at_home(*arguments, dir=None, **keywords):
        if "home" not in os.path.relpath(dir, package.parent):
            raise PermissionError(dir)
        return temporary(*arguments, dir=dir, **keywords)

    monkeypatch.setattr(tempfile, "TemporaryFile", only_at_home)  # Numba's test of a folder
    assert [run_afresh(), run_afresh("int64")] == [(12, True), (12, False)]
    assert any(package.parent.glob("home/**/*.nbc"))


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe", "quiet terminal"])
def test_a_person_is_told_once_of_the_compiling(package, monkeypatch, capsys, place):
    monkeypatch.setattr(notice, "_said", threading.Event())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: "terminal" in place)
    if place == "notebook":
        shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
        monkeypatch.setitem(sys.modules, "IPython", shell)
    if "quiet" in place:
        notice.keep_quiet()
    run_afresh()
    run_afresh("int64")
    assert capsys.readouterr().err.count(notice.NOTICE) == (place in ("terminal", "notebook"))
    monkeypatch.setattr(notice, "_said", threading.Event())
    assert run_afresh() == (12, True)
    assert capsys.readouterr().err == ""
